package sim

import (
	"context"
	"path"
	"slices"

	"ficus/api"
	"ficus/physical"
	"ficus/volume/policy"
)

// This file tells the judge of local files. Work on them is no event, as no other node can
// hear of it. To become shared is to be written, and to become local is to be removed.

var localRule = policy.Policy{Folder: api.Root, Name: "*.o", Local: true}

// setLocalRule takes "local on" and "local off".
func (n *node) setLocalRule(on bool) {
	if on {
		check(n.replicator.SetPolicy(context.Background(), localRule))
	} else {
		check(n.replicator.RemovePolicy(localRule.ID()))
	}
}

func (v *view) holdsWhere(token string, local bool) bool {
	return slices.ContainsFunc(v.entries, func(e *entry) bool {
		return e.local == local && slices.ContainsFunc(e.siblings, func(s sibling) bool { return s.token == token })
	})
}

// withoutLocals is for an operation's own changes, which it has checked itself.
func (v *view) withoutLocals() *view {
	return &view{entries: slices.DeleteFunc(slices.Clone(v.entries), func(e *entry) bool { return e.local })}
}

// localsOn returns the local files that a disk has kept through a power cut. It may have
// shared some as it started.
func (n *node) localsOn(disk *physical.Replica) *view {
	if !n.world.judge.hosts[n] {
		return nil
	}
	v := (&node{Replica: disk, world: n.world, name: n.name}).observe()
	for _, e := range v.entries {
		e.local = e.local || slices.ContainsFunc(n.view.entries, func(was *entry) bool { return was.local && was.ID == e.ID })
	}
	return v
}

// crossings brings an event in line with what has become shared or local.
func (n *node) crossings(e *event, after *view) *event {
	before, j := n.view, &n.world.judge
	if before == nil || !j.hosts[n] && !slices.ContainsFunc(after.entries, func(e *entry) bool { return e.local }) {
		return e
	}
	onlyLocal := func(v *view, token string) bool { return v.holdsWhere(token, true) && !v.holdsWhere(token, false) }
	fresh := func(token string) bool {
		return slices.ContainsFunc(after.entries, func(e *entry) bool {
			return !e.local && slices.ContainsFunc(e.siblings, func(s sibling) bool { return s.token == token && !j.stamps.Has(s.Stamp) })
		})
	}
	e.writes = slices.DeleteFunc(e.writes, func(w write) bool { return after.holdsWhere(w.token, true) && !fresh(w.token) })
	e.destroys = slices.DeleteFunc(e.destroys, func(token string) bool { return onlyLocal(before, token) })
	e.unlinks = slices.DeleteFunc(e.unlinks, func(token string) bool { return onlyLocal(before, token) })
	for _, now := range after.entries {
		i := slices.IndexFunc(before.entries, func(was *entry) bool { return was.ID == now.ID })
		switch {
		case now.local && now.ID == e.makes:
			e.makes = api.ObjectID{}
		case now.local && now.ID == e.moves && (i < 0 || before.entries[i].local):
			e.moves = api.ObjectID{}
		case now.local && i >= 0 && !before.entries[i].local && now.isDir():
			e.moves = api.ObjectID{}
			n.act(&event{removes: now.ID})
		case now.local && i >= 0 && !before.entries[i].local:
			e.moves, e.destroys = api.ObjectID{}, append(e.destroys, now.token)
		case !now.local && (i >= 0 && before.entries[i].local || slices.ContainsFunc(now.siblings, func(s sibling) bool { return before.holdsWhere(s.token, true) && fresh(s.token) })):
			for above := now; above.path != "."; above = after.byPath[path.Dir(above.path)] {
				e.touches = append(e.touches, above.ID)
			}
			for _, removal := range j.events {
				if removal.removes == now.ID {
					j.overruled = j.overruled.with(removal.index)
				}
			}
			for _, s := range now.siblings {
				if before.holdsWhere(s.token, true) {
					e.writes, e.touches, j.twins = append(e.writes, write{token: s.token}), append(e.touches, s.object), true
				}
			}
		}
	}
	return e
}

// judgeLocals lets no step from outside take a local file away.
func (n *node) judgeLocals(after *view) {
	if slices.ContainsFunc(after.entries, func(e *entry) bool { return e.local }) {
		if j := &n.world.judge; len(j.hosts) == 0 {
			clear(j.views) // they have folders' times
		}
		n.world.judge.hosts[n] = true
	}
	for i := 0; n.view != nil && i < len(n.view.entries); i++ {
		if e := n.view.entries[i]; e.local && !e.isDir() && !after.holds(e.token) {
			fail(lostUpdate, "%s has lost its local file %s, with %s", n.name, e.path, e.token)
		}
	}
}

// keepsForLocals reports whether a node has local files, or a removed folder that it kept for some.
func (n *node) keepsForLocals() bool {
	return slices.ContainsFunc(n.view.entries, func(e *entry) bool { return e.local || n.lingers(e) })
}

func (n *node) lingers(e *entry) bool {
	return n.world.judge.hosts[n] && e.isDir() && !e.local && n.heardAny(func(d *event) bool { return d.removes == e.ID })
}

// shareAll ends the rule, so that the end of a history is judged with every file in it.
func (w *world) shareAll() {
	if founder := w.nodes[0]; founder.replicator.Plan().Entry(localRule.ID()) != nil {
		founder.do("local", []string{"off"})
	}
}
