package mesh

import (
	"context"
	"math"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"ficus/api"
	"ficus/volume"
	"ficus/vv"
)

func TestSyncSealsBothSidesAndTellsEveryone(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	for range 20 {
		for _, n := range []node{a, b, c} {
			n.SetOnline(false)
		}
		var stamps []vv.Stamp
		for _, n := range []node{b, c, a} {
			n.write()
			stamps = append(stamps, n.writeOpen())
			n.SetOnline(true)
		}
		results := a.sync(0)
		if len(results) != 2 || results[0].Err != nil || results[1].Err != nil {
			t.Fatalf("results are %+v", results)
		}
		for _, n := range []node{a, b, c} {
			for _, stamp := range stamps {
				if !n.Knowledge().Has(stamp) {
					t.Fatalf("%s lacks %v", n.opts.Name, stamp)
				}
			}
		}
	}
}

func TestSyncCountsThePullsThatDidTheWork(t *testing.T) {
	t.Parallel()
	a := found(t)
	b := a.admit("b")
	slow := func(context.Context, api.Member) error {
		time.Sleep(300 * time.Millisecond)
		return nil
	}
	a.onPull(slow)
	b.onPull(slow)
	a.writeOpen()
	b.writeOpen()
	var shown api.Progress
	result := must(a.Sync(t.Context(), a.Volume(), b.Self(), func(p api.Progress) { shown = p }))[0]
	if result.Err != nil || result.Pulled.Objects != 1 || result.Pushed.Objects != 1 || shown.Objects != 2 {
		t.Errorf("the result is %+v, after progress %+v", result, shown)
	}
}

func TestSyncReportsWhoIsOutOfReach(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	address := c.Addresses()[0]
	wantErr(t, "close", c.Close(), nil)
	wantErr(t, "a stopped peer", a.sync(c.Self())[0].Err, api.ErrUnreachable)
	silent := must(net.Listen("tcp", address))
	defer func() { _ = silent.Close() }()
	for _, result := range a.sync(0) {
		wantErr(t, result.Member.Name, result.Err, map[string]error{"c": api.ErrUnreachable}[result.Member.Name])
	}
	wantErr(t, "retire", volume.Retire(a.replica, c.Self()), nil)
	_, err := a.Sync(t.Context(), a.Volume(), c.Self(), nil)
	wantErr(t, "a retired peer", err, api.ErrRetired)
	a.SetOnline(false)
	wantErr(t, "offline", a.sync(b.Self())[0].Err, api.ErrUnreachable)
}

func TestSyncOutlastsACutLinkButNotEndlessCuts(t *testing.T) {
	t.Parallel()
	for cuts, want := range map[int32]error{1: nil, math.MaxInt32: api.ErrUnreachable} {
		a := found(t)
		b := a.admit("b")
		stamp := b.writeOpen()
		var rushes atomic.Int32
		b.onRush.Store(new(func() {
			if rushes.Add(1) <= cuts {
				for _, link := range b.node.Links() {
					link.Close()
				}
			}
		}))
		wantErr(t, "sync", a.sync(0)[0].Err, want)
		if want == nil && !a.Knowledge().Has(stamp) {
			t.Errorf("a lacks %v", stamp)
		}
	}
}

func TestSyncNeedsOnlyThePeerToDial(t *testing.T) {
	t.Parallel()
	a := found(t)
	b := a.admit("b")
	// a does not dial, as if b were behind NAT.
	b.SetOnline(false)
	a.block(b)
	b.SetOnline(true)
	eventually(t, "b has dialled", func() bool { return a.status(b).Connected && b.status(a).Connected })
	stamp := b.writeOpen()
	wantErr(t, "sync", a.sync(0)[0].Err, nil)
	if !a.Knowledge().Has(stamp) || len(a.node.Links()) != 1 {
		t.Errorf("a knows %v, over %d links", a.Knowledge(), len(a.node.Links()))
	}
}

func TestGoingOfflineOrRemovingWaitsForPulls(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]func(node){
		"offline": func(n node) { n.SetOnline(false) },
		"remove":  func(n node) { n.Remove(n.Volume()) },
	} {
		a := found(t)
		b := a.admit("b")
		var running atomic.Int32
		b.onPull(func(ctx context.Context, from api.Member) error {
			running.Add(1)
			defer running.Add(-1)
			defer time.Sleep(20 * time.Millisecond)
			return hang(ctx, from)
		})
		a.write()
		eventually(t, "b pulls", func() bool { return running.Load() == 1 })
		if stop(b); running.Load() != 0 {
			t.Errorf("%s returned during a pull", name)
		}
		stamp, pulls := b.write(), b.pulls.Load()
		if err := a.sync(0)[0].Err; err == nil || a.Knowledge().Has(stamp) || b.pulls.Load() != pulls {
			t.Errorf("after %s there was traffic; sync gave %v", name, err)
		}
	}
}

func BenchmarkOnlineThenSync(b *testing.B) {
	n := found(b).admit("b")
	for b.Loop() {
		b.StopTimer()
		n.SetOnline(false)
		time.Sleep(5 * time.Millisecond)
		b.StartTimer()
		n.SetOnline(true)
		wantErr(b, "sync", n.sync(0)[0].Err, nil)
	}
}
