package handlers

import (
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/handlers/members"
)

// retire fails the test unless the member is retired exactly if the command succeeds.
func (n *node) retire(other *node, force bool) (warnings string, err error) {
	n.t.Helper()
	s, request := &stream{}, &control.RetireRequest{Target: target(""), Node: []byte(other.set.Name), Force: force}
	err = members.RetireHandler{Volumes: n.set, Mesh: n}.Retire(request, s)
	if retired := n.hasRetired(other.Replica.Self()); retired != (err == nil) {
		n.t.Fatalf("got %v, but the member is retired: %t", err, retired)
	}
	return s.warnings, err
}

func TestRetireNeedsNoPeerIfThisReplicaHasEverything(t *testing.T) {
	a := founder(t)
	b := a.addFull("b")
	b.write("f")
	b.sync()
	b.down = true
	_, err := a.retire(b, false)
	check(t, err)
}

func TestRetireKeepsTheLastHolderOfAFileUnlessForced(t *testing.T) {
	a := founder(t)
	a.write("f")
	b := a.addOnDemand("b")
	_, err := b.retire(a, false)
	expectRefusal(t, err, `no other full replica can read 1 file ("f")`)
	if warnings, err := b.retire(a, true); err != nil || !strings.Contains(warnings, `"f"`) {
		t.Fatalf("got %v and the warnings %q, which should name the lost file", err, warnings)
	}
}

func TestRetireNeedsALiveAnswerFromAnotherHolder(t *testing.T) {
	a := founder(t)
	a.write("f")
	c := a.addFull("c")
	b := a.addOnDemand("b")
	a.down, c.down = true, true
	_, err := b.retire(a, false)
	expectRefusal(t, err, "c did not answer")
	c.down = false
	_, err = b.retire(a, false)
	check(t, err)
}

func TestRetireRefusesThisNodeEvenIfForced(t *testing.T) {
	a := founder(t)
	a.addFull("b")
	_, err := a.retire(a, true)
	expectRefusal(t, err, "is this node")
}
