package policy

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"ficus/api"
)

// servers are on demand, have the ids 1 and up, and stand at the given sites.
func servers(sites ...string) (members []api.Member) {
	for i, site := range sites {
		members = append(members, api.Member{ID: api.MemberID(i + 1), Name: fmt.Sprint("s", i+1), Profile: api.Profile{Class: "server", Site: site, OnDemand: true}})
	}
	return members
}

func onServers(name string, n int) Policy {
	return Policy{Folder: api.Root, Name: name, Copies: []Copies{{"server", n}}}
}

func holders(members []api.Member, ledger api.Ledger) []api.MemberID {
	return slices.Sorted(slices.Values(NewPlan(1, members, ledger).Entries[0].Holders))
}

func TestCopiesGoToDistinctSites(t *testing.T) {
	for i := range 20 {
		if got := holders(servers("x", "x", "x", "y"), ledgerOf(onServers(fmt.Sprint(i), 2))); len(got) != 2 || got[1] != 4 {
			t.Fatalf("got %v, without the only server at y", got)
		}
	}
}

func TestFullAndRefusingNodesArePassedOver(t *testing.T) {
	members, p := servers("", "", "", ""), onServers("*", 3)
	members[0].Limited, members[0].Quota, members[1].Refuses = true, 99, []api.PolicyID{p.ID()}
	ledger := ledgerOf(p)
	members[0].Retired = true // until the size is known
	apply(ledger, NewPlan(3, members, ledger).Assign(p.ID(), 100))
	members[0].Retired = false
	e := NewPlan(3, members, ledger).Entries[0]
	if unmet := strings.Join(e.Unmet, ""); !slices.Equal(holders(members, ledger), []api.MemberID{3, 4}) ||
		!strings.Contains(unmet, `1 more of the class "server"`) || !strings.Contains(unmet, `"s1" has too small a quota`) || !strings.Contains(unmet, `"s2" has no room`) {
		t.Errorf("got %v, and %q", e.Holders, e.Unmet)
	}
}

func TestCliquesStaySmall(t *testing.T) {
	members, ledger := servers(make([]string, 40)...), api.Ledger{}
	for i := range 100 {
		p := onServers(fmt.Sprint(i), 3)
		apply(ledger, p.Set())
		apply(ledger, NewPlan(1, members, ledger).Assign(p.ID(), 1))
	}
	neighbours := map[api.MemberID]map[api.MemberID]bool{}
	for i, e := range NewPlan(1, members, ledger).Entries {
		if other := NewPlan(7, members, ledger).Entries[i]; len(e.Holders) != 3 || !slices.Equal(e.Holders, other.Holders) {
			t.Fatalf("one node picks %v, and another %v", e.Holders, other.Holders)
		}
		for _, id := range e.Holders {
			if neighbours[id] == nil {
				neighbours[id] = map[api.MemberID]bool{}
			}
			for _, other := range e.Holders {
				neighbours[id][other] = true
			}
		}
	}
	// Picking at random gives each about 13 others.
	for id, clique := range neighbours {
		if len(clique)-1 > 6 {
			t.Errorf("%d depends on %d others", id, len(clique)-1)
		}
	}
}

func TestTheNextLeadsWhenTheLeaderIsLost(t *testing.T) {
	members, p := servers("", "", "", "", ""), onServers("*", 3)
	ledger := ledgerOf(p)
	apply(ledger, NewPlan(1, members, ledger).Assign(p.ID(), 1))
	first := NewPlan(1, members, ledger).Entries[0].Holders
	tend := func(self api.MemberID, away ...api.MemberID) map[string]string {
		return NewPlan(self, members, ledger).Reassign(func(id api.MemberID, _ time.Duration) bool { return slices.Contains(away, id) }, func(*Entry) int64 { return 1 })
	}
	if changes := len(tend(first[0])) + len(tend(first[2], first[0])); changes > 0 {
		t.Fatal("a leader with nothing to do, or a mere holder, changed the holders")
	}
	apply(ledger, tend(first[1], first[0]))
	second := NewPlan(1, members, ledger).Entries[0]
	if len(second.Holders) != 3 || !slices.Equal(second.Holders[:2], first[1:]) || !slices.Equal(second.Lost(), first[:1]) {
		t.Fatalf("%v became %v, with %v lost", first, second.Holders, second.Lost())
	}
	apply(ledger, tend(first[1]))
	if third := NewPlan(1, members, ledger).Entries[0]; !slices.Equal(third.Holders, second.Holders) || len(third.Lost()) > 0 {
		t.Errorf("a return moved data: %v became %v, with %v lost", second.Holders, third.Holders, third.Lost())
	}
}

func TestMalformedRecordsAreLeftOut(t *testing.T) {
	ledger := ledgerOf(onServers("*", 1), onServers("[", 1), onServers("a", 1000))
	apply(ledger, map[string]string{"policy/x": "\xff", "holders/" + new(onServers("*", 1)).ID().String(): "\xff"})
	if entries := NewPlan(1, servers(""), ledger).Entries; len(entries) != 1 || len(entries[0].Holders) != 1 {
		t.Errorf("got %+v", entries)
	}
}
