package mesh

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"ficus/api"
	"ficus/volume"
)

func hang(ctx context.Context, _ api.Member) error {
	<-ctx.Done()
	return ctx.Err()
}

// unscheduled is never restless, so that only notices and new links cause pulls.
type unscheduled struct{ *replica }

func (unscheduled) Restless() bool { return false }

func withoutSchedule(nodes ...node) {
	for _, n := range nodes {
		n.Add(unscheduled{n.replica})
	}
	for _, n := range nodes {
		n.sync(0)
	}
}

func TestNoticesAloneCarryChangesBothWays(t *testing.T) {
	t.Parallel()
	a := found(t)
	b := a.admit("b")
	withoutSchedule(a, b)
	for range 10 {
		b.awaitStamp(a.write())
		a.awaitStamp(b.write())
	}
}

func TestNewsIsRelayedAndCollectedAlongAChain(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	a.block(c)
	c.block(a)
	eventually(t, "a and c are apart", func() bool {
		for _, link := range must(a.volume(a.Volume())).linksTo(c.opts.Identity.Key()) {
			link.Close()
		}
		time.Sleep(100 * time.Millisecond) // for a dial that was under way
		return !a.status(c).Connected && !c.status(a).Connected
	})
	c.awaitStamp(a.write())
	a.awaitStamp(c.write())
	eventually(t, "both phases are over", func() bool { return !a.Restless() && !b.Restless() && !c.Restless() })
	if a.status(c).Connected {
		t.Error("a reached c directly")
	}
}

func TestConvergedMembersStayQuiet(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	a.write()
	eventually(t, "both phases are over", func() bool { return !a.Restless() && !b.Restless() && !c.Restless() })
	pulls := func() int32 { return a.pulls.Load() + b.pulls.Load() + c.pulls.Load() }
	eventually(t, "two rounds pass without a pull", func() bool {
		before := pulls()
		time.Sleep(2100 * time.Millisecond)
		return pulls() == before
	})
}

func TestSameNewsIsNotPulledTwiceAtOnce(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	withoutSchedule(a, b, c)
	c.SetOnline(false)
	stamp := a.write()
	b.awaitStamp(stamp)
	var early atomic.Int32
	c.onPull(func(context.Context, api.Member) error {
		if !c.Knowledge().Has(stamp) {
			early.Add(1)
			time.Sleep(50 * time.Millisecond)
		}
		return nil
	})
	c.SetOnline(true)
	c.sync(0)
	if early.Load() != 1 {
		t.Errorf("%d pulls went for the news", early.Load())
	}
}

func TestHungPeerStallsNoOther(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	c.onPull(func(ctx context.Context, from api.Member) error {
		if from.ID == a.Self() {
			return hang(ctx, from)
		}
		return nil
	})
	c.awaitStamp(a.write())
	c.awaitStamp(b.write())
}

func TestFailedPullIsRetriedAndShown(t *testing.T) {
	t.Parallel()
	a := found(t)
	b := a.admit("b")
	withoutSchedule(a, b)
	b.onPull(func(context.Context, api.Member) error { return api.ErrNoSpace })
	stamp := a.write()
	wantErr(t, "sync with a full peer", a.sync(0)[0].Err, api.ErrNoSpace)
	if shown := b.status(a).LastError; shown != api.ErrNoSpace.Error() {
		t.Errorf("the last error is %q", shown)
	}
	b.onPull(nil)
	b.awaitStamp(stamp)
	eventually(t, "the error is cleared", func() bool { return b.status(a).LastError == "" })
}

func TestArrivedContentIsNoticed(t *testing.T) {
	t.Parallel()
	a := found(t)
	b := a.admit("b")
	// With its rounds marked as running, b's schedule makes no pull.
	s := must(b.volume(b.Volume()))
	withoutSchedule(a)
	b.sync(0)
	b.missing.Store(true)
	eventually(t, "b's schedule is held", func() bool {
		sessions := s.current()
		s.mu.Lock()
		defer s.mu.Unlock()
		busy := sessions[0].inRound
		sessions[0].inRound = true
		return !busy
	})
	for range 3 {
		before := b.pulls.Load()
		a.changed.signal()
		eventually(t, "b pulls", func() bool { return b.pulls.Load() > before })
	}
}

func TestSustainedWritingIsCoalesced(t *testing.T) {
	var pace pacer
	now, notices := time.Now(), 0
	for end := now.Add(30 * time.Second); now.Before(end); notices++ {
		pause := pace.pause(now)
		if notices < noticeBurst && pause > 0 || pause > noticeEvery {
			t.Fatalf("notice %d is followed by a pause of %v", notices, pause)
		}
		now = now.Add(max(pause, time.Millisecond))
	}
	if notices > noticeBurst+102 {
		t.Errorf("%d notices in 30 s", notices)
	}
	if pause := pace.pause(now.Add(noticeIdle)); pause != 0 {
		t.Errorf("after a rest the pause is %v", pause)
	}
}

func TestCopiesOfANodeWorkWithOthersAndEachOther(t *testing.T) {
	t.Parallel()
	a := found(t)
	b := a.admit("b")
	copied := newReplica(a.Volume(), a.Self())
	must(copied.merge(a.snapshot()))
	clone := startNode(t, Options{Name: "a", Identity: a.opts.Identity}).with(copied)
	b.awaitStamp(clone.write())
	clone.awaitStamp(b.write())
	a.awaitStamp(b.write())

	b.SetOnline(false)
	stamp := a.writeOpen()
	clone.sync(0)
	clone.awaitStamp(stamp)
	a.awaitStamp(clone.write())
	for range 10 {
		a.sync(a.Self())
	}
	// Founding, admitting and the open file; its own two writes; and one address each.
	if known := a.Knowledge(); known.Get(a.writer) > 4 || known.Get(clone.writer) > 3 {
		t.Errorf("the copies keep rewriting their addresses: %v", known)
	}
}

func TestMovedMemberIsFoundAndRemembered(t *testing.T) {
	t.Parallel()
	a := found(t)
	b := a.admit("b")
	wantErr(t, "close", b.Close(), nil)
	b = startNode(t, Options{Name: "b", Identity: b.opts.Identity}).with(b.replica)
	eventually(t, "a has b's new address", func() bool {
		record, _ := volume.Lookup(a.replica, b.Self())
		return record.Addresses[0] == b.Addresses()[0]
	})
	wantErr(t, "close", a.Close(), nil)
	a = startNode(t, Options{Name: "a", Identity: a.opts.Identity, Offline: true}).with(a.replica)
	if status := a.status(b); status.Connected || status.Address != b.Addresses()[0] || time.Since(status.LastContact) > time.Minute {
		t.Errorf("after a restart b is %+v", status)
	}
}

func TestFetchAsksPeersInTurn(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	one, two, nowhere := api.BlobID{Hash: api.Hash{1}}, api.BlobID{Hash: api.Hash{2}}, api.BlobID{Hash: api.Hash{3}}
	b.store(one, "good")
	b.store(two, "bad")
	c.store(one, "bad")
	c.store(two, "good")
	healed := map[api.BlobID]int{}
	fetch := func(blobs ...api.BlobID) error {
		return a.Mesh.Fetch(t.Context(), a.Volume(), blobs, func(blob api.BlobID, data []byte) error {
			if string(data) != "good" {
				return errors.New("wrong hash")
			}
			healed[blob]++
			return nil
		})
	}
	if err := fetch(one, two); err != nil || healed[one] != 1 || healed[two] != 1 {
		t.Errorf("healed %v, %v", healed, err)
	}
	wantErr(t, "a blob that nobody has", fetch(nowhere), api.ErrAbsent)
	b.SetOnline(false)
	c.SetOnline(false)
	eventually(t, "a is alone", func() bool { return !a.status(b).Connected && !a.status(c).Connected })
	wantErr(t, "with no peer", fetch(one), api.ErrUnreachable)
}

func BenchmarkWriteUntilVisible(b *testing.B) {
	writer := found(b)
	reader := writer.admit("b")
	for i := 0; b.Loop(); i++ {
		if i%(noticeBurst/2) == 0 {
			b.StopTimer()
			time.Sleep(noticeIdle)
			b.StartTimer()
		}
		for stamp := writer.write(); !reader.Knowledge().Has(stamp); {
			time.Sleep(20 * time.Microsecond)
		}
	}
}
