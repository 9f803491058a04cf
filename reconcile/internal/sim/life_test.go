package sim

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/vv"
)

// This file has the steps that befall a whole node.

// ample is the room on a disk that is not full.
const ample = 1 << 50

// image is a node's disk at one moment, and what the judge knows it to hold.
type image struct {
	disk      *physical.Replica
	awareness awareness
	merging   *transfer // which starting up may finish
	view      *view     // as it was last made durable, as far as local files go
}

func (n *node) lifeStep(verb string, args []string) bool {
	w := n.world
	switch verb {
	case "pull":
		n.pull(w.node(args[0]), args[1:])
	case "resume":
		n.resume()
	case "collect":
		n.collect()
	case "seal":
		n.flush()
		check(n.Seal())
		n.paused = false
		n.review()
	case "sweep":
		if w.retired[n.Self()] {
			n.loseDisk(nil)
		}
		must(n.Sweep(context.Background()))
		n.durable = n.awareness
		n.review()
	case "disk":
		// Two copies of a home that lack different files would contradict each other's reports for ever.
		if *n.spare = ample; args[0] != "ample" && !w.judge.cloned[n.Self()] {
			*n.spare = int64(must(strconv.Atoi(args[0])))
		}
	case "leave":
		n.leave(args)
	case "clock":
		n.skew = must(time.ParseDuration(args[0]))
		for _, other := range w.nodes {
			other.mark = nil
		}
	case "crash":
		n.boot(n.image())
	case "restart":
		n.sync()
		n.boot(n.image())
	case "backup":
		n.sync()
		n.backup = n.image()
	case "restore":
		if n.backup != nil {
			w.judge.rewound = true
			n.loseDisk(&node{Replica: n.backup.disk, world: w})
			n.boot(&image{must(n.backup.disk.Restart()), n.backup.awareness, n.backup.merging, n.backup.view})
		}
	case "clone":
		if w.node(args[0]) == nil && !slices.Contains(w.left, args[0]) {
			w.judge.rewound, w.judge.cloned[n.Self()], *n.spare = true, true, ample
			n.sync()
			w.nodes = append(w.nodes, &node{world: w, name: args[0], spare: n.spare, diskClock: n.diskClock})
			w.node(args[0]).boot(n.image())
		}
	case "invite":
		n.invite(args[0], slices.Contains(args, "read-only"))
	case "retire":
		if other := w.node(args[0]); other != nil {
			n.retire(other.Self())
		}
	default:
		return false
	}
	return true
}

func (n *node) sync() {
	check(n.Sync())
	n.durable = n.awareness
}

// image is the disk after a power cut. In the middle of a pull, that comes just
// after a group commit.
func (n *node) image() *image {
	if n.pulling != nil {
		n.sync()
	}
	disk := must(n.Restart())
	return &image{disk, n.durable, n.pulling, n.localsOn(disk)}
}

func (n *node) boot(from *image) {
	if n.pulling != nil {
		n.pulling.abandon()
	}
	n.Replica, n.awareness, n.handles, n.pulling, n.paused, n.view, n.mark = from.disk, from.awareness, map[string]*handle{}, nil, false, from.view, nil
	n.replicator = must(reconcile.New(n.Replica, reconcile.Options{Now: n.clock, MessageBytes: n.world.message}))
	if from.merging != nil {
		n.absorb(from.merging)
	}
	n.review()
	n.sync()
}

// mayAdminister leaves out retired nodes, which could retire all the others.
func (n *node) mayAdminister() bool { return n.writable() && !n.world.retired[n.Self()] }

func (n *node) admit(member api.Member) {
	check(n.PutMember(member))
	n.act(&event{admits: member.ID})
	n.review()
	n.sync()
}

// invite admits a new node, or a known one as a new member.
func (n *node) invite(name string, readOnly bool) {
	w := n.world
	guest := w.node(name)
	switch {
	case !n.mayAdminister() || slices.Contains(w.left, name):
	case guest == nil:
		member := w.newMember(name, readOnly)
		n.admit(member)
		w.addNode(name, member)
	case guest.Self() != n.Self() && guest.Self() != w.members[0].ID:
		n.retire(guest.Self())
		member := w.newMember(name, readOnly)
		n.admit(member)
		guest.resume()
		guest.closeAll()
		check(guest.SetSelf(member.ID))
		guest.sync()
	}
}

// retire spares the founder, so that some node is left to heal the volume.
func (n *node) retire(id api.MemberID) {
	if !n.mayAdminister() || id == n.Self() || id == n.world.members[0].ID {
		return
	}
	n.world.retired[id] = true
	for _, other := range n.world.nodes {
		if other.Self() == id {
			other.loseDisk(nil)
		}
	}
	if member, known := n.record(id); known && !member.Retired {
		member.Retired = true
		check(n.PutMember(member))
		n.act(&event{retires: id})
		n.review()
	}
}

// names returns the stored versions of names, by their stamps.
func (n *node) names() map[vv.Stamp]string {
	snapshot := must(n.Snapshot())
	defer snapshot.Close()
	names := map[vv.Stamp]string{}
	check(snapshot.Each(func(object *api.Object) error {
		for _, name := range object.WithoutPlaceholders().Names {
			names[name.Stamp] = name.Place.Name
		}
		return nil
	}))
	return names
}

func (n *node) collect() {
	n.leaveMerge()
	var names map[vv.Stamp]string
	before := n.Status()
	if before.Tombstones > 0 {
		names = n.names()
	}
	if n.world.collect != nil {
		n.world.collect(n)
	} else {
		must(n.replicator.Collect())
	}
	if after := n.Status(); after.Tombstones != before.Tombstones || after.Objects != before.Objects || !after.Knowledge.Equal(before.Knowledge) {
		kept := n.names()
		for _, stamp := range slices.SortedFunc(maps.Keys(names), vv.Stamp.Compare) {
			if _, found := kept[stamp]; !found {
				n.judgeCollected(stamp, names[stamp])
			}
		}
		n.review()
	}
	n.sync()
}

// converge has the live nodes meet the founder until all have heard everything, or
// with gossip until both phases are over.
func (w *world) converge(gossip bool) {
	const enough = 20
	hub, others := w.nodes[0], w.live()[1:]
	lacks := func(n, from *node) bool {
		mine := n.Status()
		return gossip && n.replicator.Restless() || len(mine.Missing) > 0 || len(from.Status().Missing) > 0 ||
			n.awareness.heard.or(from.awareness.heard) != n.awareness.heard || !mine.Knowledge.Covers(from.Status().Knowledge) || from.hasPlaceholders()
	}
	for round, news := 0, true; news; round++ {
		if round == enough {
			fail(restless, "there is still news after %d rounds", enough)
		}
		news = false
		for _, n := range others {
			news = (lacks(hub, n) || gossip && n.replicator.Restless()) && hub.pull(n, nil) || news
			news = hub.rush(n) || news
		}
		for _, n := range others {
			news = lacks(n, hub) && n.pull(hub, nil) || news
			news = n.rush(hub) || news
		}
		news = w.wait() || news
	}
}

// wait lets the pauses run out, and reports whether that changed anything.
func (w *world) wait() (waited bool) {
	for _, n := range w.live() {
		if n.pulling == nil && !n.showsAll() {
			before := n.Status()
			w.now = w.now.Add(7 * time.Second)
			check(n.Publish())
			n.paused = false
			n.review()
			waited = waited || before.Waiting != n.Status().Waiting || !before.Knowledge.Equal(n.Status().Knowledge)
		}
	}
	return waited
}

func (w *world) quiesce() {
	w.converge(true)
	for _, n := range w.live() {
		n.collect()
	}
}

// finish ends all faults, lets the volume come to rest, and judges it.
func (w *world) finish() {
	for _, n := range w.nodes {
		*n.spare = ample
		n.resume()
		n.closeAll()
		n.do("seal", nil)
	}
	// A restore can have undone an admission or a retirement, or left a member
	// without a node. Its owner would see to that.
	founder := w.nodes[0]
	for _, n := range w.live()[1:] {
		founder.pull(n, nil)
	}
	for _, member := range w.members {
		if !slices.ContainsFunc(w.live(), func(n *node) bool { return n.Self() == member.ID }) {
			founder.retire(member.ID)
		} else if _, known := founder.record(member.ID); !known {
			founder.admit(member)
		}
	}
	w.shareAll()
	// A newcomer shows what the records alone mean, with no history.
	founder.invite("new", false)
	w.quiesce()
	if slices.ContainsFunc(w.live(), func(n *node) bool { return !n.Status().Collected.Covers(n.Status().Knowledge) }) {
		w.quiesce() // collecting can write down a folder's place
	}
	w.judgeEnd()
}
