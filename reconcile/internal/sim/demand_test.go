package sim

import (
	"slices"
	"strings"
	"testing"

	"ficus/api"
)

// This file has the steps of on-demand nodes, and what the judge asks of them.

// demandStep takes "pin PATH", "unpin PATH", "evict PATH" and "trim". The last two
// take the options of an inquiry.
func (n *node) demandStep(verb string, args []string) bool {
	if !slices.Contains([]string{"pin", "unpin", "evict", "trim"}, verb) {
		return false
	}
	n.leaveMerge()
	n.flush()
	e := n.view.entries[0]
	if verb != "trim" && len(args) > 0 && args[0] != "/" {
		e = n.view.byPath[args[0]]
	}
	if e == nil || !n.OnDemand() {
		return true
	}
	switch verb {
	case "pin":
		check(n.Pin(e.ID))
	case "unpin":
		must(n.Unpin(e.at))
	default:
		n.drop(e, verb, args)
	}
	n.review()
	n.sync()
	return true
}

func (n *node) storedSiblings() (stored []sibling) {
	for _, e := range n.view.entries {
		stored = append(stored, slices.DeleteFunc(slices.Clone(e.siblings), func(s sibling) bool { return !n.stores(s.Data) })...)
	}
	return stored
}

// judgeStorage is for a volume at rest. Each node has what it is to keep, and
// nothing is missing but what a lost disk held.
func (n *node) judgeStorage() {
	missing := n.Status().Missing
	for _, version := range missing {
		if token := n.world.tokenOf(version); !n.world.excused(token) {
			fail(lastCopyDropped, "nobody has the bytes of %s for %s", token, n.name)
		}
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
	switch target := g.existing(n, func(*entry) bool { return true }); verb {
	case "trim":
		g.safetyStep(n, verb)
	case "evict":
		g.safetyStep(n, verb, pick(g, target, target, target, "/"))
	default:
		g.say(n, verb, pick(g, target, target, target, "/"))
	}
}

func TestTheJudgeSeesALastCopyDropped(t *testing.T) {
	script := parse("world nodes=AB on-demand=B\nB write f v1\nB evict f")
	if f := play(script, sabotage{}); f != nil {
		t.Fatal(f)
	}
	if f := play(script, sabotage{safe: func(*api.Object) bool { return true }}); f == nil || f.failureKind != lastCopyDropped {
		t.Fatalf("got %v, want %q", f, lastCopyDropped)
	}
}

func TestTheJudgeSeesALeaveWithoutProof(t *testing.T) {
	script := parse("world nodes=AB\nB write f v1\nB write f v2\nA pull B\nB leave")
	if f := play(script, sabotage{}); f != nil {
		t.Fatal(f)
	}
	if f := play(script, sabotage{leaves: true}); f == nil || f.failureKind != lastCopyDropped {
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
