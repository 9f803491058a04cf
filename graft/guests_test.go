package graft_test

import (
	"fmt"
	"testing"

	"ficus/api"
	"ficus/graft/remote"
)

func TestANodeWithoutTheParentJudgesByTheNotes(t *testing.T) {
	top := newMachine(t, "a").found()
	middle := top.create("m")
	bottom := middle.create("b")
	inviter := newMachine(t, "inviter").join(top, false)
	invitee := newMachine(t, "invitee").join(inviter, false)
	top.pull(inviter)
	// Only this node is left to serve the bottom volume, and it has neither above.
	far := newMachine(t, "far").join(bottom, false)
	_, err := bottom.Quiesce()
	check(t, err)
	for _, guest := range []*store{inviter, invitee} {
		guest.pull(top)
		check(t, guest.list("m", "b"))
	}
	at := api.Place{Parent: inviter.folder("m", "b"), Name: "open"}
	file, _, err := inviter.Namespace().CreateFile(at, api.Spec{})
	check(t, err)
	must(file.WriteAt([]byte("acknowledged"), 0))
	// Its admission reaches no other member before the retirement does.
	newcomer := newMachine(t, "late").join(inviter, false)
	top.retire(inviter)
	far.pull(bottom)

	if _, err := file.WriteAt([]byte("x"), 0); err == nil {
		t.Fatal("a retired member wrote through an open file")
	}
	check(t, invitee.list("m", "b"))
	for _, shut := range []*store{inviter, newcomer} {
		h := hosted{child: far, parent: &store{Volume: top.Volume, machine: far.machine}, guest: shut}
		if _, err := h.visit(); err == nil {
			t.Fatalf("%s was let in", shut.machine.name)
		}
	}
	eventually(t, "the host has sealed the file", func() bool {
		versions, err := far.Replica().Versions(api.Place{Parent: api.Root, Name: "open"})
		return err == nil && len(versions) == 1 && versions[0].Content.Data.Size == int64(len("acknowledged"))
	})
}

func TestAPointAloneOpensNothing(t *testing.T) {
	host := newMachine(t, "host")
	parent, secret := host.found(), host.found()
	guest := newMachine(t, "guest").join(parent, false)
	point := must(guest.Replica().Create(api.Place{Parent: api.Root, Name: "g"}, api.Spec{Kind: api.KindGraft, Target: secret.ID().String()}))
	parent.pull(guest)
	if names := must(parent.Replica().ListXattrs(point.ID)); len(names) > 0 {
		t.Fatalf("the table gives away %q", names)
	}
	fails(t, "a visit", second(hosted{secret, parent, guest}.visit()), api.ErrDenied)
}

func TestAPrivateGraftStopsThoseAboveToo(t *testing.T) {
	top := newMachine(t, "a").found()
	middle := top.create("m")
	h := hosted{middle.create("b"), top, newMachine(t, "guest").join(top, false)}
	files := must(h.visit())
	check(t, top.Trace("again").Graft(middle.Volume, true))
	eventually(t, "the visit is over", func() bool { return second(files.Stat(api.Root)) != nil })
	fails(t, "another visit", second(h.visit()), api.ErrDenied)
}

func TestAWritableHostIsPreferred(t *testing.T) {
	h := newHosted(t)
	reader := newMachine(t, "reader").join(h.child, true)
	h.guest.pull(h.parent)
	at := func(name string) api.Place { return api.Place{Parent: h.guest.folder("g"), Name: name} }
	must(h.guest.Namespace().Create(at("one"), folderSpec))
	reader.pull(h.child)
	h.parent.machine.links.SetOnline(false)
	must(h.guest.Namespace().Lookup(at("one")))
	fails(t, "a change on a read-only host", second(h.guest.Namespace().Create(at("two"), folderSpec)), api.ErrReadOnly)
}

func TestAHostLimitsItsGuests(t *testing.T) {
	h := newHosted(t)
	files := must(h.visit())
	stat := must(files.Create(api.Place{Parent: api.Root, Name: "f"}, api.Spec{Kind: api.KindFile}))
	var last api.File
	for range remote.MaxOpen {
		last = must(files.Open(stat.ID, stat.Generation, api.ReadWrite))
	}
	fails(t, "one file more", second(files.Open(stat.ID, stat.Generation, api.ReadOnly)), api.ErrTooManyOpen)
	fails(t, "a negative offset", second(last.WriteAt([]byte{1}, -2)), api.ErrInvalid)
	fails(t, "a graft point", second(files.Create(api.Place{Parent: api.Root, Name: "g"}, api.Spec{Kind: api.KindGraft, Target: h.parent.ID().String()})), api.ErrInvalid)
	check(t, last.Close())
	must(files.Open(stat.ID, stat.Generation, api.ReadOnly))
	fails(t, "giving up the replica meanwhile", second(h.child.Quiesce()), api.ErrBusy)
	for range remote.MaxVisits - 1 {
		must(h.visit())
	}
	fails(t, "one visit more", second(h.visit()), api.ErrTooManyOpen)
	files.Close()
	eventually(t, "the host has closed the guest's files", func() bool { return second(h.child.Quiesce()) == nil })
}

func TestAWalkOverManyGraftsStaysWithinTheLimit(t *testing.T) {
	h := newHosted(t)
	for i := range remote.MaxVisits + 10 {
		h.parent.create(fmt.Sprint(i))
	}
	h.guest.pull(h.parent)
	for i := range remote.MaxVisits + 10 {
		check(t, h.guest.list(fmt.Sprint(i)))
	}
}
