package mesh

import (
	"context"
	"errors"
	"testing"
	"time"

	"ficus/api"
	"ficus/api/pb"
	"ficus/api/transport"
	"ficus/volume"
)

// everyCall makes each of a member's calls from n to target, and returns the errors.
func everyCall(n, target node, route transport.Route, chain volume.Chain) map[string]error {
	ctx := n.t.Context()
	link := must(n.node.Dial(ctx, target.opts.Identity.Key(), target.Addresses(), func(string, error) {}))
	defer link.Close()
	remote := transport.Remote{Link: link, Route: route, Patience: transport.LongTimeout}
	leaked := errors.New("data was served")
	_, helloErr := link.Hello(ctx, transport.Greeting{Volume: route.Volume, Chain: chain})
	_, pushErr := remote.Push(ctx, func(api.Progress) {})
	return map[string]error{
		"hello":  helloErr,
		"push":   pushErr,
		"pull":   remote.Pull(ctx, &pb.PullRequest{}, func(*pb.PullReply) error { return leaked }),
		"fetch":  remote.Fetch(ctx, []api.BlobID{{}}, func(api.BlobID, []byte) error { return leaked }),
		"notify": remote.Notify(ctx, transport.Notice{}),
		"leave":  remote.Leave(ctx),
	}
}

func TestOutsidersAllGetOneAnswer(t *testing.T) {
	t.Parallel()
	a := found(t)
	a.store(api.BlobID{}, "secret")
	b := a.admit("b")
	neighbour := a.found().admit("neighbour") // in another volume of the same node
	stranger := found(t)
	chainOf := func(n node) volume.Chain { return must(volume.Credentials(n.replica)) }
	route := func(id api.VolumeID, caller node) transport.Route {
		return transport.Route{Volume: id, Caller: caller.Self(), Callee: a.Self()}
	}
	for who, errs := range map[string]map[string]error{
		"a stranger":                   everyCall(stranger, a, route(a.Volume(), stranger), chainOf(stranger)),
		"a stranger posing as b":       everyCall(stranger, a, route(a.Volume(), b), chainOf(b)),
		"a member of another volume":   everyCall(neighbour, a, route(a.Volume(), neighbour), chainOf(neighbour)),
		"that member posing as b":      everyCall(neighbour, a, route(a.Volume(), b), chainOf(b)),
		"b, naming a volume not there": everyCall(b, a, route(stranger.Volume(), b), chainOf(b)),
	} {
		for call, err := range errs {
			if !errors.Is(err, api.ErrDenied) || err.Error() != errNotMember.Error() {
				t.Errorf("%s, %s: %v", who, call, err)
			}
		}
	}
}

func TestRetiredMemberIsCutOffBothWays(t *testing.T) {
	t.Parallel()
	a := found(t)
	b := a.admit("b")
	wantErr(t, "retire", volume.Retire(a.replica, b.Self()), nil)
	secret, late := a.write(), b.write()
	eventually(t, "b learns of it", func() bool { return b.Retired(b.Volume()) })
	wantErr(t, "sync", b.sync(0)[0].Err, api.ErrRetired)
	route := transport.Route{Volume: a.Volume(), Caller: b.Self(), Callee: a.Self()}
	for call, err := range everyCall(b, a, route, must(volume.Credentials(b.replica))) {
		wantErr(t, call, err, api.ErrRetired)
	}
	if results := a.sync(0); len(results) > 0 || a.Knowledge().Has(late) || b.Knowledge().Has(secret) || a.Retired(a.Volume()) {
		t.Errorf("a and b still deal with each other: %+v", results)
	}

	b = b.join(a.token(false))
	if b.Retired(b.Volume()) || !a.Knowledge().Has(late) || !b.Knowledge().Has(secret) {
		t.Error("joining again did not restore the exchange")
	}
}

func TestRetirementCutsARunningPull(t *testing.T) {
	t.Parallel()
	a := found(t)
	b := a.admit("b")
	began, ended := newWakeup(), newWakeup()
	a.onPull(func(ctx context.Context, from api.Member) error {
		began.signal()
		defer ended.signal()
		return hang(ctx, from)
	})
	b.write()
	<-began
	wantErr(t, "retire", volume.Retire(a.replica, b.Self()), nil)
	eventually(t, "the pull ends", func() bool { return len(ended) == 1 })
}

func TestActiveMemberJoinsAgain(t *testing.T) {
	t.Parallel()
	a, old, c := trio(t)
	b := old.join(a.token(false))
	c.awaitStamp(b.write())
	a.SetOnline(false)
	wantErr(t, "sync with a third member", b.sync(c.Self())[0].Err, nil)
	if record, _ := volume.Lookup(c.replica, old.Self()); !record.Retired || b.Retired(b.Volume()) || len(b.Peers(b.Volume())) != 2 {
		t.Errorf("the old member is %+v, and the peers are %+v", record, b.Peers(b.Volume()))
	}
}

func TestNewcomerIsAcceptedByAMemberThatNeverHeardOfIt(t *testing.T) {
	t.Parallel()
	a := found(t)
	b := a.admit("b")
	a.SetOnline(false)
	c := b.admit("c")
	b.SetOnline(false)
	a.SetOnline(true)
	stamp := c.write()
	wantErr(t, "sync", c.sync(a.Self())[0].Err, nil)
	if !a.Knowledge().Has(stamp) {
		t.Error("a lacks the newcomer's write")
	}
}

func TestJoinErrorsNameTheCause(t *testing.T) {
	t.Parallel()
	a := found(t)
	used, unknown, elsewhere, good := a.token(false), a.token(false), a.token(false), a.token(false)
	startNode(t, Options{Name: "b"}).join(used)
	unknown.Secret[0]++
	elsewhere.Volume[0]++
	past := volume.InviteOptions{Addresses: a.Addresses(), Now: time.Now().Add(-time.Hour), Lifetime: time.Minute}
	expired := must(volume.ParseToken(must(volume.Invite(a.replica, a.opts.Identity, past))))
	c := startNode(t, Options{Name: "c"})
	join := func(n node, token volume.Token) error {
		_, err := n.Join(t.Context(), token)
		return err
	}
	for token, want := range map[*volume.Token]error{
		&used: volume.ErrUsedToken, &unknown: volume.ErrUnknownToken, &elsewhere: volume.ErrUnknownToken, &expired: volume.ErrExpiredToken,
	} {
		if err := join(c, *token); !errors.Is(err, api.ErrDenied) || err.Error() != want.Error() {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	wantErr(t, "one's own token", join(a, good), api.ErrInvalid)
	c.SetOnline(false)
	wantErr(t, "offline", join(c, good), api.ErrUnreachable)
	c.SetOnline(true)
	a.SetOnline(false)
	wantErr(t, "the inviter offline", join(c, good), api.ErrUnreachable)
	a.SetOnline(true)
	wantErr(t, "after all those", join(c, good), nil)
}

func TestLeave(t *testing.T) {
	t.Parallel()
	for _, readOnly := range []bool{false, true} {
		a := found(t)
		b := startNode(t, Options{Name: "b"}).join(a.token(readOnly))
		b.SetOnline(false)
		wantErr(t, "leaving with no peer in reach", a.Leave(t.Context(), a.Volume()), api.ErrUnreachable)
		if a.Retired(a.Volume()) {
			t.Error("a failed leave retired the member")
		}
		b.SetOnline(true)
		for range 2 {
			wantErr(t, "leave", a.Leave(t.Context(), a.Volume()), nil)
		}
		if record, _ := volume.Lookup(b.replica, a.Self()); !record.Retired || b.Retired(b.Volume()) {
			t.Errorf("b has %+v", record)
		}
	}
}

func TestTheLastTwoCannotBothLeave(t *testing.T) {
	t.Parallel()
	for range 10 {
		a := found(t)
		b := a.admit("b")
		wantErr(t, "sync", a.sync(0)[0].Err, nil)
		first := make(chan error)
		go func() { first <- a.Leave(t.Context(), a.Volume()) }()
		if second := b.Leave(t.Context(), b.Volume()); <-first == nil && second == nil {
			t.Fatal("both left")
		}
	}
}
