package sim

import (
	"maps"

	"ficus/api"
	"ficus/vv"
)

// The model knows nothing of records. It keeps a list of what users did, and for
// each node the set of those events that have reached it.

// events is a set of indexes into the judge's list.
type events [8]uint64

func (s events) has(i int) bool { return s[i/64]>>(i%64)&1 == 1 }

func (s events) with(i int) events {
	s[i/64] |= 1 << (i % 64)
	return s
}

func (s events) or(other events) events {
	for i := range s {
		s[i] |= other[i]
	}
	return s
}

func (s events) and(other events) events {
	for i := range s {
		s[i] &= other[i]
	}
	return s
}

// event is one thing that a node did.
type event struct {
	index  int
	node   *node
	step   string
	heard  events    // what had reached the node
	seen   events    // what it was certainly showing
	stamps vv.Vector // all that had been minted anywhere, after it

	admits, retires api.MemberID
	writes          []write
	// destroys lists the tokens that its user had in front of them and gave up,
	// and gone those of them that the node then showed nowhere.
	destroys, gone []string
	unlinks        []string // tokens that lost one of several names
	makes, removes api.ObjectID
	moves          api.ObjectID
	// touches lists what it moved or worked in, which may outlive a removal.
	touches []api.ObjectID
	trashes []string // the tokens that it put in the trash
	creates bool     // it made the file that it wrote
	rescues bool     // it wrote by itself while bytes were missing
}

// write puts a token in the volume. Equal resolutions have one key.
type write struct{ token, key string }

func (e *event) concurrent(other *event) bool {
	return e != other && !e.seen.has(other.index) && !other.seen.has(e.index)
}

// awareness is what a node can know. Its maps are shared, and never changed.
type awareness struct {
	heard, seen events
	// has is what each member is known to have heard, and floor what each member
	// is known to know that all have heard.
	has, floor map[api.MemberID]events
}

// others returns the active members that a node knows of, but for itself.
func (m awareness) others(n *node) map[api.MemberID]bool {
	others := map[api.MemberID]bool{}
	for _, e := range n.world.judge.events {
		if m.heard.has(e.index) && e.admits != 0 {
			others[e.admits] = true
		}
	}
	for _, e := range n.world.judge.events {
		if m.heard.has(e.index) {
			delete(others, e.retires)
		}
	}
	delete(others, n.Self())
	return others
}

// everywhere is what a node knows that every member has.
func (m awareness) everywhere(n *node) events {
	all := m.heard
	for member := range m.others(n) {
		all = all.and(m.has[member])
	}
	return all
}

// stable is what a node knows that every member knows every member to have.
func (m awareness) stable(n *node) events {
	all := m.everywhere(n)
	for member := range m.others(n) {
		all = all.and(m.floor[member])
	}
	return all
}

// reporting is all that a node could tell a peer.
func (m awareness) reporting(n *node) awareness {
	return m.hearing(&awareness{has: map[api.MemberID]events{n.Self(): m.heard}, floor: map[api.MemberID]events{n.Self(): m.everywhere(n)}})
}

func (m awareness) hearing(sender *awareness) awareness {
	join := func(mine, theirs map[api.MemberID]events) map[api.MemberID]events {
		joined := make(map[api.MemberID]events, len(mine)+1)
		maps.Copy(joined, mine)
		for member, set := range theirs {
			joined[member] = joined[member].or(set)
		}
		return joined
	}
	return awareness{heard: m.heard.or(sender.heard), seen: m.seen, has: join(m.has, sender.has), floor: join(m.floor, sender.floor)}
}

// act adds an event that a node has just caused.
func (n *node) act(e *event) {
	j := &n.world.judge
	j.stamps = j.stamps.Join(n.Status().Knowledge)
	e.index, e.node, e.heard, e.seen, e.stamps = len(j.events), n, n.awareness.heard, n.awareness.seen, j.stamps
	e.step = n.world.script[len(n.world.script)-1]
	j.events = append(j.events, e)
	n.awareness.heard, n.awareness.seen = n.awareness.heard.with(e.index), n.awareness.seen.with(e.index)
}

// equivalence groups the ids that users cannot tell apart: folders that were ever
// under one name, and files that ever held one token.
type equivalence struct {
	parent  map[api.ObjectID]api.ObjectID
	folders map[placed]bool
	holders map[string]api.ObjectID
	closed  int // how many folders there were at the last closure
}

type placed struct {
	id api.ObjectID
	at api.Place
}

func (k *equivalence) find(id api.ObjectID) api.ObjectID {
	for next, found := k.parent[id]; found; next, found = k.parent[id] {
		id = next
	}
	return id
}

func (k *equivalence) unite(a, b api.ObjectID) bool {
	if a, b = k.find(a), k.find(b); a != b {
		k.parent[a] = b
	}
	return a != b
}

func (k *equivalence) related(a, b api.ObjectID) bool { return k.find(a) == k.find(b) }

func (k *equivalence) learn(v *view) {
	if k.parent == nil {
		k.parent, k.folders, k.holders = map[api.ObjectID]api.ObjectID{}, map[placed]bool{}, map[string]api.ObjectID{}
	}
	for _, e := range v.entries[1:] {
		if e.isDir() {
			k.folders[placed{e.ID, e.at}] = true
		}
		for _, s := range e.siblings {
			if _, found := k.holders[s.token]; !found {
				k.holders[s.token] = s.object
			}
			if k.unite(k.holders[s.token], s.object); s.token == e.token {
				k.unite(s.object, e.ID)
			}
		}
	}
	for grew := len(k.folders) > k.closed; grew; {
		grew, k.closed = false, len(k.folders)
		first := map[api.Place]api.ObjectID{}
		for folder := range k.folders {
			at := api.Place{Parent: k.find(folder.at.Parent), Name: folder.at.Name}
			if other, found := first[at]; found {
				grew = k.unite(other, folder.id) || grew
			}
			first[at] = folder.id
		}
	}
}
