package handlers

import (
	"testing"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/handlers/ondemand"
	"ficus/cmd/ficus/internal/daemon/nodeconfig"
	"ficus/cmd/ficus/internal/daemon/tasks"
)

func (n *node) evict(name string) (*control.Evicted, error) {
	return ondemand.EvictHandler{Volumes: n.set, Mesh: n}.Evict(n.t.Context(), target(name))
}

// expectKeeps fails unless an eviction leaves a file's content here, and says so.
func (n *node) expectKeeps(name string) *control.Evicted {
	n.t.Helper()
	reply := must(n.evict(name))
	if !n.stores(name) || reply.GetFiles() != 0 || reply.GetStayed() != 1 {
		n.t.Fatalf("the content is still here: %t; the reply is %v", n.stores(name), reply)
	}
	return reply
}

func TestEvictSendsAFileAndDropsOnlyThat(t *testing.T) {
	a := founder(t)
	b := a.addOnDemand("b")
	b.write("f")
	b.write("g")
	if reply := must(b.evict("f")); reply.GetFiles() != 1 || !a.stores("f") || b.stores("f") || !b.stores("g") {
		t.Fatalf("the reply is %v; a stores f: %t; b stores f: %t, and g: %t", reply, a.stores("f"), b.stores("f"), b.stores("g"))
	}
}

func TestEvictDoesNotTrustAnEarlierSync(t *testing.T) {
	a := founder(t)
	b := a.addOnDemand("b")
	b.write("f")
	b.sync()
	a.down = true
	if !b.expectKeeps("f").GetAlone() {
		t.Fatal("the reply does not say that no full replica answered")
	}
	a.down, a.failsVerify = false, true
	b.expectKeeps("f")
}

func TestEvictDoesNotCountAnOnDemandPeer(t *testing.T) {
	a := founder(t)
	b, c := a.addOnDemand("b"), a.addOnDemand("c")
	check(t, c.Replica.Pin(api.Root))
	a.down = true
	b.write("f")
	b.expectKeeps("f")
	if !c.stores("f") {
		t.Fatal("the test needs the on-demand peer to store the file")
	}
}

func TestEvictRefusesOnAFullReplica(t *testing.T) {
	a := founder(t)
	a.write("f")
	a.addFull("b")
	_, err := a.evict("f")
	expectRefusal(t, err, "a node that joins with --on-demand")
}

func TestTheQuotaDropsAFileOnlyWithProof(t *testing.T) {
	a := founder(t)
	b := a.addOnDemand("b")
	b.write("f")
	b.sync()
	check(t, b.set.Store.SetQuota(1))
	periodic := tasks.New(b.Volume, b, &nodeconfig.Settings{Volumes: b.set}, b.set.Logger)
	for _, proof := range []bool{false, true} {
		a.failsVerify = !proof
		if check(t, periodic.Trim(t.Context())); b.stores("f") == proof {
			t.Fatalf("with proof: %t; the file is still stored: %t", proof, b.stores("f"))
		}
	}
}
