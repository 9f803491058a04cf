package sim

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"ficus/api"
	"ficus/physical"
)

// This file has the steps of history and `ficus restore`, and what the judge asks of them.

const notUndone failureKind = "not undone"

// mark is a moment that a node can go back to.
type mark struct {
	time api.Time
	// looks is what the node showed then. It is nil if no restore could promise just that.
	looks looks
}

// historyStep takes "mark", "forget", and "undo PATH" with the options "marked" and "exact".
// The path "/" is the root.
func (n *node) historyStep(verb string, args []string) bool {
	if !slices.Contains([]string{"mark", "forget", "undo"}, verb) {
		return false
	}
	n.leaveMerge()
	n.do("seal", nil)
	switch w := n.world; {
	case verb == "mark":
		w.now = w.now.Add(time.Second)
		n.mark = &mark{time: api.TimeOf(n.diskClock())}
		// A clock that was set back gives that time a second meaning.
		ambiguous := false
		check(n.Events(0, func(event api.Event) bool {
			ambiguous = event.Time > n.mark.time
			return !ambiguous
		}))
		if n.plain() && !ambiguous {
			n.mark.looks = n.view.looks()
		}
		w.now = w.now.Add(time.Second)
	case verb == "forget":
		check(n.TrimHistory(0))
		n.mark = nil
		n.do("sweep", nil)
	case n.writable() && (n.mark != nil || !slices.Contains(args, "marked")):
		n.undo(strings.TrimPrefix(args[0], "/"), slices.Contains(args, "marked"), slices.Contains(args, "exact"))
	}
	return true
}

// plain reports whether all that a node shows is what a restore can make.
func (n *node) plain() bool {
	return n.showsAll() && len(n.handles) == 0 && n.view.byPath[orphanage] == nil &&
		!slices.ContainsFunc(n.view.entries, func(e *entry) bool { return e.conflict != "" || e.absent })
}

func (n *node) undo(path string, marked, exact bool) {
	before, copies, plain := n.view, n.copies(), n.plain()
	incomplete := false
	restoring := physical.Restoring{Path: path, Exact: marked && exact, Report: func(_ string, err error) { incomplete = incomplete || err != nil }}
	if marked {
		restoring.At = &n.mark.time
	}
	if err := n.Restore(context.Background(), restoring); err != nil {
		if _, refused := errors.AsType[api.Error](err); !refused || errors.Is(err, api.ErrDamaged) {
			check(err)
		}
		incomplete = true
	}
	n.paused = n.paused || !plain
	n.restored(before, n.observe()).commit(nil)
	n.sync()

	for token := range copies {
		if !n.copies()[token] {
			fail(lostUpdate, "%s has lost %s, even from history, by a restore", n.name, token)
		}
	}
	if restoring.Exact && path == "" && plain && n.mark.looks != nil && !incomplete && !maps.Equal(n.view.looks(), n.mark.looks) {
		fail(notUndone, "%s showed (-), and now shows (+):%s", n.name, difference(n.mark.looks.String(), n.view.looks().String()))
	}
}

// restored tells what a restore did from what has changed.
func (n *node) restored(before, after *view) *operation {
	op, j := &operation{node: n}, &n.world.judge
	for _, now := range after.entries {
		for _, s := range now.siblings {
			if !j.stamps.Has(s.Stamp) {
				op.writes, j.twins = append(op.writes, write{token: s.token}), true
			}
		}
		op.touch(now)
	}
	for _, was := range before.entries {
		stays := func(now *entry) bool { return now.ID == was.ID }
		if op.touch(was); was.isDir() && !was.local && !slices.ContainsFunc(after.entries, stays) {
			n.act(&event{removes: was.ID})
		}
		for _, h := range n.handles {
			h.unlinked = h.unlinked || h.on(was) && !slices.ContainsFunc(after.entries, stays)
			// It goes on from the version that it opened, so its next write is concurrent.
			j.rewound = j.rewound || h.on(was)
		}
		for _, s := range was.siblings {
			now := after.byPath[was.path]
			if now == nil || !slices.ContainsFunc(now.siblings, func(kept sibling) bool { return kept.Stamp == s.Stamp }) {
				op.unlinks = append(op.unlinks, s.token)
			}
			if !slices.ContainsFunc(after.entries, func(now *entry) bool {
				return slices.ContainsFunc(now.siblings, func(kept sibling) bool { return kept.Stamp == s.Stamp })
			}) {
				op.destroys = append(op.destroys, s.token)
			}
		}
	}
	return op
}

// undoStep has a node go back to before some changes, its own or another's.
func (g *generator) undoStep(n, other *node) {
	g.say(n, "mark")
	g.burst(pick(g, n, other), g.edits...)
	g.burst(n, "rm", "rm-r", "mv", "write", "chmod")
	g.pull(n, other)
	g.play()
	g.undo(n, "marked")
}

func (g *generator) undo(n *node, options ...string) {
	target := pick(g, "/", "/", pick(g, g.names...), g.existing(n, func(*entry) bool { return true }))
	if len(options) > 0 && g.IntN(3) > 0 {
		options = append(options, "exact")
	}
	g.say(n, append([]string{"undo", target}, options...)...)
}
