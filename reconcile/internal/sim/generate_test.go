package sim

import (
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
)

// generator writes a random script, a line at a time, for the world as it stands.
// Each history uses only some kinds of step, which makes their meetings likelier.
type generator struct {
	*rand.Rand
	world   *world
	verbs   []string // with repeats, by weight
	edits   []string // those of them that are file operations
	names   []string
	faults  []string
	lone    bool
	locals  bool
	blocked map[[2]*node]bool // the first cannot pull from the second
	written int
	queue   []string
}

var weights = []struct {
	verb           string
	weight, chance int // the chance, in percent, that a history uses it
}{
	{"write", 10, 100}, {"mkdir", 6, 90}, {"mv", 8, 85}, {"rm", 5, 85}, {"rm-r", 4, 75}, {"rmdir", 1, 50},
	{"ln", 4, 40}, {"graft", 2, 20}, {"swap", 2, 30}, {"symlink", 1, 30}, {"chmod", 2, 40}, {"xattr", 2, 30}, {"save", 3, 40}, {"vim", 3, 40},
	{"twin", 4, 30}, {"resolve", 8, 60}, {"open", 4, 40},
	{"pull", 18, 100}, {"late", 3, 45}, {"race", 3, 50}, {"tangle", 4, 25}, {"strand", 2, 20},
	{"collect", 2, 90}, {"settle", 1, 60}, {"level", 2, 60},
	{"partition", 2, 50}, {"crash", 2, 50}, {"restart", 1, 50}, {"backup", 3, 35}, {"clone", 1, 15}, {"clock", 1, 40},
	{"invite", 2, 40}, {"retire", 2, 30}, {"undo", 4, 30}, {"regret", 3, 30}, {"forget", 1, 20}, {"leave", 4, 30}, {"disk", 2, 25}, {"sweep", 1, 40}, {"seal", 2, 100},
}

func pick[T any](g *generator, options ...T) T { return options[g.IntN(len(options))] }

// history runs the random script of a seed, which it leaves in the world.
func history(seed int, s sabotage) (*world, *failure) {
	w := &world{sabotage: s}
	g := &generator{Rand: rand.New(rand.NewPCG(uint64(seed), 0)), world: w, blocked: map[[2]*node]bool{}}
	for _, use := range weights {
		if g.IntN(100) < use.chance {
			g.verbs = append(g.verbs, slices.Repeat([]string{use.verb}, use.weight*pick(g, 1, 1, 1, 4))...)
		}
		if use.verb == "open" { // the last file operation
			g.edits = slices.Clone(g.verbs)
		}
	}
	g.names, g.lone = []string{"a", "b", "c", "d", "e"}[:2+g.IntN(4)], g.IntN(12) == 0
	if g.locals = g.IntN(5) == 0; g.locals {
		g.names, g.verbs = append(g.names, "a.o", "b.o"), append(slices.DeleteFunc(g.verbs, func(verb string) bool { return verb == "twin" }), "local")
		g.edits = slices.DeleteFunc(g.edits, func(verb string) bool { return verb == "twin" })
	}
	for _, fault := range []string{"cut", "omit", "pause", "step"} {
		if g.IntN(5) < 2 {
			g.faults = append(g.faults, fault)
		}
	}
	return w, w.run(func() {
		w.do(fmt.Sprintf("world seed=%d nodes=%s batch=%d message=%d",
			seed, "ABCDEFGH"[:pick(g, 2, 2, 2, 2, 3, 3, 3, 3, 4, 5+g.IntN(4))], pick(g, 0, 1, 2, 3), pick(g, 0, 1, 300)) + g.demand(seed))
		// Most start from a small shared tree, which every node has a backup of.
		for range g.IntN(9) {
			g.work(w.nodes[0], pick(g, "mkdir", "write"))
			g.play()
		}
		if g.locals {
			w.do("A local on")
		}
		if w.do("level"); slices.Contains(g.verbs, "backup") {
			w.do("all backup")
		}
		for end := 25 + g.IntN(pick(g, 30, 30, 90)); len(w.script) < end; g.play() {
			g.compose()
		}
	})
}

func (g *generator) play() {
	for _, line := range g.queue {
		g.world.do(line)
	}
	g.queue = nil
}

func (g *generator) say(n *node, words ...string) {
	if !slices.Contains(words, "") && !slices.Contains(words, ".") {
		g.queue = append(g.queue, n.name+" "+strings.Join(words, " "))
	}
}

func (g *generator) compose() {
	w := g.world
	n, other, verb := pick(g, w.nodes...), pick(g, w.nodes...), pick(g, g.verbs...)
	newcomer := string(rune('A' + min(len(w.nodes)+len(w.left), 7)))
	switch verb {
	case "pull":
		g.pull(n, other)
	case "level", "settle":
		g.queue = append(g.queue, verb)
	case "late":
		g.lateWork(n, other)
	case "tangle":
		g.moveCycle(n, other)
	case "strand":
		g.burst(other, g.edits...)
		g.say(n, "pull", other.name, "omit="+pick(g, "all", "large"))
		g.say(n, pick(g, "retire", "invite"), other.name)
	case "race":
		g.queue = append(g.queue, "level")
		for _, rival := range []*node{n, other, pick(g, w.nodes...)} {
			g.burst(rival, g.edits...)
		}
	case "partition":
		clear(g.blocked)
		for range g.IntN(len(w.nodes) * len(w.nodes)) {
			g.blocked[[2]*node{pick(g, w.nodes...), pick(g, w.nodes...)}] = true
		}
	case "collect", "crash", "restart", "sweep", "seal", "forget":
		g.say(n, verb)
	case "backup":
		if n.backup != nil && g.IntN(4) > 0 {
			verb = "restore"
		}
		g.say(n, verb)
	case "pin", "unpin", "evict", "trim":
		g.demandStep(n, verb)
	case "policy", "unpolicy", "quota", "deliver", "watch":
		g.policyStep(n, verb)
	case "undo":
		g.undo(n)
	case "regret":
		g.undoStep(n, other)
	case "leave":
		g.safetyStep(n, verb)
	case "disk":
		g.say(n, verb, pick(g, "0", "5", "20", "ample", "ample"))
	case "local":
		g.say(n, verb, pick(g, "on", "on", "off"))
	case "clone":
		g.say(n, verb, newcomer)
	case "clock":
		g.say(n, verb, pick(g, "-800h", "-3s", "0s", "3s", "800h"))
	case "invite":
		g.say(n, verb, pick(g, newcomer, other.name), pick(g, "writer", "writer", "read-only"))
	case "retire":
		g.say(n, verb, other.name)
	default:
		g.work(n, verb)
	}
}

// burst does a few operations on one node.
func (g *generator) burst(n *node, verbs ...string) {
	for range 1 + g.IntN(3) {
		g.play()
		g.work(n, pick(g, verbs...))
	}
	g.play()
}

// moveCycle has two nodes move two folders into each other.
func (g *generator) moveCycle(n, other *node) {
	g.burst(n, "mkdir")
	g.world.do("level")
	x, y := g.existing(n, (*entry).isDir), g.existing(n, (*entry).isDir)
	if x == "" || y == "" {
		return
	}
	g.say(n, "mv", x, path.Join(y, pick(g, g.names...)))
	g.say(other, "mv", y, path.Join(x, pick(g, g.names...)))
	g.say(n, pick(g, "rmdir", "rm-r", ""), path.Dir(pick(g, x, y)))
	g.say(other, pick(g, "rmdir", "rm-r", ""), pick(g, path.Dir(y), path.Dir(x), x))
}

// lateWork has n work on things that only some of the nodes have collected.
func (g *generator) lateWork(n, remover *node) {
	held := g.IntN(3) == 0
	if g.queue = append(g.queue, "level"); held {
		g.burst(n, "open")
	} else {
		g.say(n, "backup")
	}
	g.burst(remover, "rm", "rm-r", "rm-r", "mv", "save")
	g.queue = append(g.queue, "gossip")
	for _, collector := range g.world.nodes {
		g.say(collector, pick(g, "collect", "collect", ""))
	}
	if held {
		g.burst(n, "open")
	} else {
		g.say(n, "restore")
		g.burst(n, g.edits...)
		g.burst(n, "chmod", "write", "mv")
	}
}

func (g *generator) pull(n, from *node) {
	if n == from || g.blocked[[2]*node{n, from}] {
		return
	}
	if n.pulling != nil && g.IntN(2) == 0 {
		g.say(n, pick(g, "resume", "crash"))
		return
	}
	words := []string{"pull", from.name}
	for _, fault := range g.faults {
		switch {
		case g.IntN(3) > 0:
		case fault == "omit":
			words = append(words, "omit="+pick(g, "all", "large"))
		default:
			words = append(words, fmt.Sprint(fault, "=", 1+g.IntN(5)))
		}
	}
	g.say(n, words...)
}

// existing picks a path that a node shows, or "".
func (g *generator) existing(n *node, fits func(*entry) bool) string {
	entries := slices.DeleteFunc(slices.Clone(n.view.entries[1:]), func(e *entry) bool { return !fits(e) })
	if len(entries) == 0 {
		return ""
	}
	return pick(g, entries...).path
}

func (g *generator) token() string {
	g.written++
	return fmt.Sprint(pick(g, "v", "v", "v", "big"), g.written)
}

func (g *generator) work(n *node, verb string) {
	if g.lone {
		n = g.world.nodes[0]
	}
	anything := g.existing(n, func(*entry) bool { return true })
	file := g.existing(n, func(e *entry) bool { return !e.isDir() })
	dir := g.existing(n, (*entry).isDir)
	fresh := path.Join(pick(g, ".", dir, dir), pick(g, g.names...))
	switch verb {
	case "write", "save":
		g.say(n, verb, pick(g, file, fresh), g.token())
	case "twin":
		g.say(n, "write", pick(g, file, fresh), pick(g, "same", "equal"))
	case "vim":
		g.say(n, verb, file, g.token())
	case "mkdir":
		g.say(n, verb, fresh)
	case "graft":
		g.written++
		g.say(n, verb, fresh, fmt.Sprintf("%032x", g.written))
	case "symlink":
		g.say(n, verb, fresh, "to-"+g.token())
	case "mv":
		g.say(n, verb, pick(g, anything, dir), pick(g, fresh, fresh, fresh, file))
	case "swap":
		g.say(n, verb, anything, pick(g, file, dir))
	case "ln":
		g.say(n, verb, file, fresh)
	case "rm":
		g.say(n, verb, file)
	case "rmdir", "rm-r":
		g.say(n, verb, dir)
	case "chmod":
		g.say(n, verb, anything, pick(g, "700", "750", "711"))
	case "xattr":
		g.say(n, verb, anything, pick(g, "red", "blue", "-"))
	case "resolve":
		if p := g.existing(n, func(e *entry) bool { return e.conflict != "" }); p != "" {
			g.say(n, verb, p, pick(g, "take "+pick(g, n.view.byPath[p].tokens()...), "both", "delete", "replace "+pick(g, "merged", g.token())))
		}
	case "open":
		if h := pick(g, "h1", "h2"); n.handles[h] == nil {
			g.say(n, verb, h, file)
		} else {
			g.say(n, pick(g, "put "+h+" "+g.token(), "scribble "+h+" "+g.token(), "close "+h))
		}
	}
}
