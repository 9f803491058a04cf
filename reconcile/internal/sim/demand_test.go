package sim

import (
	"context"
	"slices"
	"strings"
	"testing"

	"ficus/api"
	"ficus/physical"
)

// This file has the steps of on-demand nodes, and what the judge asks of them.

const lastCopyDropped charge = "last copy dropped"

// demandStep takes "pin PATH", "unpin PATH", "evict PATH" and "trim". The last two
// go by whatever reports the node has, however old.
func (n *node) demandStep(verb string, args []string) bool {
	if !slices.Contains([]string{"pin", "unpin", "evict", "trim"}, verb) {
		return false
	}
	n.leaveMerge()
	n.flush()
	e := n.view.entries[0]
	if len(args) > 0 {
		e = n.view.byPath[args[0]]
	}
	if e == nil || !n.OnDemand() {
		return true
	}
	stored, assigned := n.storedSides(), n.assigned()
	switch safe := n.safety(); {
	case verb == "pin":
		check(n.Pin(e.ID))
	case verb == "unpin":
		must(n.Unpin(e.at))
	case safe != nil && verb == "evict":
		must(n.Evict(context.Background(), e.ID, safe))
	case safe != nil:
		check(n.Trim(context.Background(), -2, safe)) // a store in memory has no size, and must still be over
	}
	if n.judgeEviction(stored); len(n.assigned()) < len(assigned) {
		fail(lastCopyDropped, "%s evicted one of %q, which its policies keep on it", n.name, assigned)
	}
	n.review()
	n.sync()
	return true
}

func (n *node) safety() physical.Safe {
	if n.world.safe != nil {
		return n.world.safe
	}
	var all []api.MemberID
	for _, member := range n.world.members {
		all = append(all, member.ID)
	}
	return n.replicator.SafeWith(all)
}

func (n *node) storedSides() (stored []side) {
	for _, e := range n.view.entries {
		stored = append(stored, slices.DeleteFunc(slices.Clone(e.sides), func(s side) bool { return !n.stores(s.Data) })...)
	}
	return stored
}

// judgeEviction lets bytes go only if a full node has them, or someone has given
// them up. A disk that was rewound may have lost what it had promised to keep.
func (n *node) judgeEviction(before []side) {
	w := n.world
	for _, s := range before {
		if !n.stores(s.Data) && !w.judge.rewound &&
			!slices.ContainsFunc(w.nodes, func(other *node) bool { return !other.OnDemand() && other.stores(s.Data) }) &&
			!slices.ContainsFunc(w.judge.events, func(e *event) bool {
				return slices.Contains(e.destroys, s.token) || slices.Contains(e.unlinks, s.token)
			}) {
			fail(lastCopyDropped, "%s evicted %s, which no full node has", n.name, s.token)
		}
	}
}

// judgeStorage is for a volume at rest. Each node has what it is to keep, and
// nothing is missing unless a disk was rewound or its member retired.
func (n *node) judgeStorage() {
	missing := n.Standing().Missing
	if len(missing) > 0 && !n.world.judge.rewound && len(n.world.retired) == 0 {
		fail(lastCopyDropped, "nobody has the bytes of %s for %s", n.world.tokenOf(missing[0]), n.name)
	}
	for _, pin := range must(n.Pins()) {
		for _, e := range n.view.entries {
			if e.absent && len(missing) == 0 && (pin == "" || within(e.path, pin)) {
				fail(malformed, "%s has pinned %q, and is not looking for the bytes of %s", n.name, pin, e.path)
			}
		}
	}
}

// demand makes some nodes of every fourth history on-demand ones, and gives half of
// those histories policies. It returns the option that names the nodes.
func (g *generator) demand(seed int) string {
	if seed%4 != 3 {
		return ""
	}
	g.verbs = append(g.verbs, strings.Fields("pin pin pin unpin evict evict evict evict evict trim")...)
	if seed%8 == 7 {
		g.verbs = append(g.verbs, strings.Fields("policy policy policy policy unpolicy quota deliver deliver deliver deliver watch watch watch")...)
	}
	return " on-demand=" + pick(g, "B", "BC", "BCDEFGH", "BDF")
}

func (g *generator) demandStep(n *node, verb string) {
	if target := g.existing(n, func(*entry) bool { return true }); verb == "trim" || g.IntN(5) == 0 {
		g.say(n, verb)
	} else {
		g.say(n, verb, target)
	}
}

func TestTheJudgeSeesALastCopyDropped(t *testing.T) {
	script := parse("world nodes=AB on-demand=B\nB write f v1\nB evict f")
	if f := play(script, sabotage{}); f != nil {
		t.Fatal(f)
	}
	if f := play(script, sabotage{safe: func(*api.Object) bool { return true }}); f == nil || f.charge != lastCopyDropped {
		t.Fatalf("got %v, want %q", f, lastCopyDropped)
	}
}

func TestOnDemandNodesComeToRest(t *testing.T) {
	w := &world{}
	f := w.run(func() {
		for _, line := range parse("world nodes=ABC on-demand=BC\nA write f big1\nC write g v1\nlevel\nB pin g\nsettle\nB shows f=big1? g=v1") {
			w.do(line)
		}
		for _, n := range w.nodes {
			if n.replicator.Restless() {
				fail(restless, "%s would go on exchanging", n.name)
			}
		}
	})
	if f != nil {
		t.Fatal(f)
	}
}
