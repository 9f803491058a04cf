package sim

import (
	"slices"

	"ficus/api"
	"ficus/vv"
)

// judge holds the history of a world, and checks the promises against it.
type judge struct {
	events []*event
	stamps vv.Vector
	kin    equivalence
	// views has the first tree that any node showed for a set of events.
	views map[events]witness
	// overruled has the removals of folders that were seen to return with reason.
	overruled events
	twins     bool // some token was written twice
	rewound   bool // some disk was restored or cloned
	// lost has the tokens that were on a disk when it was lost. Only those may go missing.
	lost   map[string]bool
	cloned map[api.MemberID]bool
	// hosts has the nodes that have had local files.
	hosts map[*node]bool
}

type witness struct{ node, shared string }

// review observes a node after a step, and judges what it shows.
func (n *node) review() { n.judgeView(n.observe()) }

func (n *node) judgeView(v *view) {
	j, status := &n.world.judge, n.Status()
	if !j.stamps.Covers(status.Knowledge) {
		n.act(n.crossings(&event{rescues: len(status.Missing) > 0}, v))
	}
	n.judgeLocals(v)
	n.view = v
	j.kin.learn(v)
	n.judgeReadable()
	n.judgeLoneWriter()
	if calm := n.showsAll(); calm {
		n.awareness.seen = n.awareness.heard
		n.judgePromises()
	} else {
		n.judgeFolders(false)
	}
}

// judgePromises is for a node that shows all that it has heard.
func (n *node) judgePromises() {
	n.judgeSurvival()
	n.judgeFiles()
	n.judgeTrash()
	n.judgeFolders(true)
	// An open file goes on being shown in place of its twin, and local files keep names and folders.
	if len(n.handles) > 0 || n.hasPlaceholders() || n.keepsForLocals() {
		return
	}
	j := &n.world.judge
	shared := n.view.shared(len(j.hosts) == 0)
	if first, found := j.views[n.awareness.heard]; found && first.shared != shared {
		fail(divergence, "%s (-) and %s (+) heard the same, and differ:%s", first.node, n.name, difference(first.shared, shared))
	} else if !found {
		if j.views == nil {
			j.views = map[events]witness{}
		}
		j.views[n.awareness.heard] = witness{n.name, shared}
	}
}

// heard yields the events that have reached a node.
func (n *node) heard(yield func(*event) bool) {
	for _, e := range n.world.judge.events {
		if n.awareness.heard.has(e.index) && !yield(e) {
			return
		}
	}
}

func (n *node) heardAny(matches func(*event) bool) bool {
	for e := range n.heard {
		if matches(e) {
			return true
		}
	}
	return false
}

// includes reports whether a set has an event that made the given write.
func (j *judge) includes(set events, e *event, w write) bool {
	return set.has(e.index) || w.key != "" && slices.ContainsFunc(j.events, func(other *event) bool {
		return set.has(other.index) && slices.Contains(other.writes, w)
	})
}

// judgeSurvival demands every write that nobody gave up, and every folder that
// nobody removed.
func (n *node) judgeSurvival() {
	j := &n.world.judge
	for e := range n.heard {
		for _, w := range e.writes {
			unlinks := 0
			if !n.view.holds(w.token) && !n.gaveWay(e, w) && !n.heardAny(func(d *event) bool {
				if slices.Contains(d.unlinks, w.token) && j.includes(d.heard, e, w) {
					unlinks++
				}
				return unlinks > 1 || slices.Contains(d.destroys, w.token) && j.includes(d.heard, e, w)
			}) {
				fail(lostUpdate, "%s lacks %s, from %q", n.name, w.token, e.step)
			}
		}
		if !e.makes.IsZero() && !slices.ContainsFunc(n.view.entries, func(dir *entry) bool { return j.kin.related(dir.ID, e.makes) }) &&
			!n.heardAny(func(d *event) bool { return d.heard.has(e.index) && j.kin.related(d.removes, e.makes) }) {
			fail(lostUpdate, "%s lacks the folder from %q", n.name, e.step)
		}
	}
}

// contested reports whether someone worked on an object while it was removed.
func (n *node) contested(removal *event, id api.ObjectID) bool {
	return n.heardAny(func(e *event) bool {
		return e.concurrent(removal) && (e.rescues || slices.ContainsFunc(e.touches, func(other api.ObjectID) bool {
			return n.world.judge.kin.related(id, other)
		}))
	})
}

// judgeFiles allows only versions with a write that is not certainly gone.
func (n *node) judgeFiles() {
	for _, file := range n.view.entries {
		for _, s := range file.siblings {
			if !file.local && !n.heardAny(func(e *event) bool {
				return slices.ContainsFunc(e.writes, func(w write) bool { return w.token == s.token }) && !n.heardAny(func(d *event) bool {
					return slices.Contains(d.gone, s.token) && d.seen.has(e.index) && !n.contested(d, s.object)
				})
			}) {
				fail(resurrection, "%s has %s at %s", n.name, s.token, file.path)
			}
		}
	}
}

// judgeFolders allows a removed folder only for its entries, or if it was contested.
func (n *node) judgeFolders(strictly bool) {
	j := &n.world.judge
	for d := range n.heard {
		if d.removes.IsZero() || j.overruled.has(d.index) {
			continue
		}
		for _, dir := range n.view.entries {
			switch {
			case dir.local:
			case dir.ID != d.removes:
				// A spared side may have brought it back as part of a new one of its name.
				if j.kin.related(dir.ID, d.removes) && slices.ContainsFunc(n.view.entries, func(e *entry) bool {
					return e.conflict != "" && within(e.path, dir.path)
				}) {
					j.overruled = j.overruled.with(d.index)
				}
			case len(n.view.children(dir)) > 0 || n.contested(d, dir.ID):
				j.overruled = j.overruled.with(d.index)
			case strictly && !j.hosts[n]:
				fail(resurrection, "%s has the empty folder %s, despite %q", n.name, dir.path, d.step)
			}
		}
	}
}

// judgeReadable allows a file without bytes only if a lost disk held them.
func (n *node) judgeReadable() {
	for _, e := range n.view.entries {
		if e.absent && !n.OnDemand() && !n.world.excused(e.token) && !n.world.onClone(e.token) {
			fail(malformed, "%s shows %s without its bytes", n.name, e.path)
		}
	}
}

func (n *node) judgeLoneWriter() {
	i := slices.IndexFunc(n.view.entries, func(e *entry) bool { return e.conflict != "" })
	if i < 0 || n.world.judge.rewound || len(n.world.judge.hosts) > 0 || !n.showsAll() {
		return
	}
	writers := map[*node]bool{}
	for e := range n.heard {
		if e.admits == 0 && e.retires == 0 {
			writers[e.node] = true
		}
	}
	if len(writers) < 2 {
		fail(falseConflict, "%s has one at %s, from a lone writer", n.name, n.view.entries[i].path)
	}
}

func (n *node) judgeCollected(stamp vv.Stamp, name string) {
	j := &n.world.judge
	e := j.events[slices.IndexFunc(j.events, func(e *event) bool { return e.stamps.Has(stamp) })]
	if !n.awareness.stable(n).has(e.index) {
		fail(collectedEarly, "%s dropped the name %s, but cannot know that all know that all have %q", n.name, name, e.step)
	}
}

// judgeEnd is for a volume that has come to rest.
func (w *world) judgeEnd() {
	for _, n := range w.live() {
		status := n.Status()
		if n.awareness.heard != w.nodes[0].awareness.heard || status.Waiting || n.hasPlaceholders() {
			fail(divergence, "%s is not level, or holds back %v", n.name, status.InUse)
		}
		for _, version := range status.Missing {
			if slices.ContainsFunc(w.live(), func(other *node) bool { return other.stores(version.Data) }) {
				fail(lostUpdate, "%s never got the bytes of %s", n.name, w.tokenOf(version))
			}
		}
		// A read-only member cannot write again what it shows in place of lost bytes,
		// so it holds that back until somebody deals with the lost version.
		if n.review(); n.writable() || n.showsAll() {
			n.judgePromises()
			n.judgeRecords()
		}
		n.judgeStorage()
	}
}

// judgeRecords allows no record that the tree does not need.
func (n *node) judgeRecords() {
	status := n.Status()
	if status.Tombstones != 0 || !status.Collected.Equal(status.Knowledge) {
		fail(neverCollected, "%s has %d tombstones, and has collected %v of %v", n.name, status.Tombstones, status.Collected, status.Knowledge)
	}
	snapshot := must(n.Snapshot())
	defer snapshot.Close()
	check(snapshot.Each(func(object *api.Object) error {
		if object.ID.Writer < api.FirstWriter {
			return nil
		}
		if stat := must(n.Stat(object.ID)); stat.Links == 0 {
			fail(neverCollected, "%s keeps an object that it does not show: %+v", n.name, object)
		}
		if !slices.ContainsFunc(n.view.entries, func(e *entry) bool {
			// What is local may get a new id just as it is shared, and merged with a namesake.
			merged := len(n.world.judge.hosts) > 0 && e.Kind == object.Kind && e.at.Name == object.Links()[0].Place.Name
			return merged || n.world.judge.kin.related(e.ID, object.ID) || slices.ContainsFunc(e.siblings, func(s sibling) bool { return n.world.judge.kin.related(s.object, object.ID) })
		}) {
			fail(malformed, "%s has an object that no path leads to: %+v", n.name, object)
		}
		return object.Validate()
	}))
}
