package sim

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// This file has the rules for the trash folder and for empty files.

const (
	trashFolder = ".Trash-1000"
	emptyToken  = "empty"
)

// desktopStep takes "trash PATH NAME", which moves PATH to the trash folder as NAME.
func (n *node) desktopStep(verb string, args []string) bool {
	if verb != "trash" {
		return false
	}
	n.do("mkdir", []string{trashFolder})
	n.do("mv", []string{args[0], trashFolder + "/" + args[1]})
	return true
}

func (v *view) inTrash() (tokens []string) {
	for _, e := range v.entries {
		if within(e.path, trashFolder) {
			tokens = append(tokens, e.tokens()...)
		}
	}
	return tokens
}

func newInTrash(before, after *view) []string {
	was := before.inTrash()
	return slices.DeleteFunc(after.inTrash(), func(token string) bool { return slices.Contains(was, token) })
}

// judgeTrash allows in the trash only what somebody saw go there.
func (n *node) judgeTrash() {
	for _, token := range n.view.inTrash() {
		if n.writable() && !n.heardAny(func(e *event) bool { return slices.Contains(e.trashes, token) }) {
			fail(lostUpdate, "%s has %s in the trash, where nobody put it", n.name, token)
		}
	}
}

// gaveWay reports whether a write only made an empty file, which another write may have met.
func (n *node) gaveWay(e *event, w write) bool {
	return e.creates && w.token == emptyToken && n.heardAny(func(other *event) bool { return len(other.writes) > 0 && other.concurrent(e) })
}

// TestRandomTrash mixes moves to the trash, and its emptying, with other work.
func TestRandomTrash(t *testing.T) {
	t.Parallel()
	for i := range cmp.Or(*histories, scale(150, 10_000)) {
		seed := *firstSeed + i
		w := &world{}
		g := &generator{Rand: rand.New(rand.NewPCG(uint64(seed), 1)), world: w, names: []string{"a", "b", "c"}}
		f := w.run(func() {
			w.do(fmt.Sprintf("world seed=%d nodes=ABC batch=%d", seed, seed%3))
			for range 8 {
				g.burst(w.nodes[0], "mkdir", "write")
			}
			for w.do("level"); len(w.script) < 60; g.play() {
				g.trashStep(pick(g, w.nodes...))
			}
		})
		if f != nil {
			script, f := shrink(w.script, sabotage{}, f)
			t.Fatalf("seed %d: %v\n\n%s\n", seed, f, strings.Join(script, "\n"))
		}
	}
}

func (g *generator) trashStep(n *node) {
	outside := func(e *entry) bool { return !within(e.path, trashFolder) && e.path != orphanage }
	switch verb := pick(g, "trash", "trash", "empty", "pull", "pull", "pull", "settle", "write", "write", "write", "save", "mkdir", "mv", "rm", "resolve"); verb {
	case "trash":
		g.say(n, verb, g.existing(n, outside), fmt.Sprint("t", len(g.world.script)))
	case "empty":
		g.say(n, "rm-r", g.existing(n, func(e *entry) bool { return strings.HasPrefix(e.path, trashFolder+"/") }))
	case "pull":
		g.pull(n, pick(g, g.world.nodes...))
	case "settle":
		g.queue = append(g.queue, verb)
	default:
		// The trash folder itself stays where it is.
		g.work(n, verb)
		g.queue = slices.DeleteFunc(g.queue, func(line string) bool { return slices.Contains(strings.Fields(line), trashFolder) })
	}
}
