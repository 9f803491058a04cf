package handlers

import (
	"errors"
	"strings"
	"testing"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/handlers/members"
	"ficus/volume/policy"
)

func (n *node) leave(request *control.LeaveRequest) (warnings string, err error) {
	request.Target = target("")
	s := &stream{}
	err = members.LeaveHandler{Volumes: n.set, Mesh: n}.Leave(request, s)
	return s.warnings, err
}

// expectStays fails unless a leave is refused for a reason, and drops nothing.
func (n *node) expectStays(reason string) error {
	n.t.Helper()
	_, err := n.leave(&control.LeaveRequest{})
	expectRefusal(n.t, err, reason)
	if !n.hasVolume() {
		n.t.Fatal("the leave was refused, but the replica is gone")
	}
	return err
}

func (n *node) expectLeaves(request *control.LeaveRequest, warning string) {
	n.t.Helper()
	warnings, err := n.leave(request)
	if err != nil || n.hasVolume() || !strings.Contains(warnings, warning) {
		n.t.Fatalf("got %v and the warnings %q, want %q; the replica stays: %t", err, warnings, warning, n.hasVolume())
	}
}

func TestLeaveSendsUnsentWorkFirst(t *testing.T) {
	a := founder(t)
	b, self := a.addFull("b"), a.Replica.Self()
	a.write("f")
	a.expectLeaves(&control.LeaveRequest{}, "")
	if !b.stores("f") || !b.hasRetired(self) {
		t.Fatalf("b stores the file: %t; b has retired a: %t", b.stores("f"), b.hasRetired(self))
	}
}

func TestLeaveKeepsTheOnlyCopyUnlessForced(t *testing.T) {
	a := founder(t)
	a.write("f")
	_ = a.expectStays("only copy")
	a.expectLeaves(&control.LeaveRequest{Force: true}, "only copy")
}

func TestLeaveDoesNotTrustAnEarlierSync(t *testing.T) {
	a := founder(t)
	a.write("f")
	b := a.addFull("b")
	b.down = true
	if err := a.expectStays("b did not answer"); !errors.Is(err, api.ErrUnreachable) {
		t.Fatalf("the exit status would not say that a peer is unreachable: %v", err)
	}
	b.down, b.failsVerify = false, true
	_ = a.expectStays("no other full replica can read 1 file")
}

func TestLeaveDoesNotCountAnOnDemandPeer(t *testing.T) {
	a := founder(t)
	b := a.addOnDemand("b")
	b.write("f")
	_ = a.expectStays("last full replica")
}

func TestLeaveKeepsLocalFilesUnlessToldToDropThem(t *testing.T) {
	a := founder(t)
	a.addFull("b")
	check(t, a.Replicator.SetPolicy(t.Context(), policy.Policy{Folder: api.Root, Name: "*.o", Local: true}))
	a.write("main.o")
	_ = a.expectStays("--drop-local")
	a.expectLeaves(&control.LeaveRequest{DropLocal: true}, "")
}

func TestLeaveKeepsHistoryThatNoPeerTakesUnlessToldToDropIt(t *testing.T) {
	a := founder(t)
	b := a.addFull("b")
	a.write("f")
	check(t, errors.Join(a.Replica.Seal(), a.Replica.Unlink(api.Place{Parent: api.Root, Name: "f"})))
	b.refusesHistory = true
	_ = a.expectStays("--drop-history")
	a.expectLeaves(&control.LeaveRequest{DropHistory: true}, "")
}

func TestTwoThatLeaveAtOnceCannotRelyOnEachOther(t *testing.T) {
	a := founder(t)
	a.write("f")
	b := a.addFull("b")
	a.beforeLeave = func() error {
		_ = b.expectStays("it is leaving the volume too")
		return nil
	}
	a.expectLeaves(&control.LeaveRequest{}, "")
}

func TestLeaveKeepsTheReplicaIfNoPeerRecordsIt(t *testing.T) {
	a := founder(t)
	b := a.addFull("b")
	a.beforeLeave = func() error { return api.ErrUnreachable }
	_ = a.expectStays("it was not dropped")
	// After the refusal it must answer requests for proof again.
	b.expectLeaves(&control.LeaveRequest{}, "")
}

func TestLeaveResignsOnlyToAPeerThatGaveProof(t *testing.T) {
	a := founder(t)
	b, c := a.addFull("b"), a.addFull("c")
	b.failsVerify = true
	a.beforeLeave = func() error {
		c.down = true
		return nil
	}
	_ = a.expectStays("it was not dropped")
}

func TestLeaveOnACopiedHomeRetiresNobody(t *testing.T) {
	a := founder(t)
	b, self := a.addFull("b"), a.Replica.Self()
	a.metCopy = true
	a.expectLeaves(&control.LeaveRequest{}, "stays a member")
	if b.hasRetired(self) {
		t.Fatal("the other copy of the home was retired too")
	}
}
