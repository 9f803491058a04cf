// Package sim is a deterministic simulator of a volume. It runs scripts, written
// or random, on the real replica and exchange code, while a naive model judges
// every step. It is all test code; docs/internals/simulator.md explains it.
package sim

import (
	"fmt"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/volume/policy"
)

// failureKind is a kind of failure. Shrinking keeps the charge the same.
type failureKind string

const (
	lostUpdate     failureKind = "lost update"
	resurrection   failureKind = "resurrection"
	divergence     failureKind = "divergence"
	malformed      failureKind = "malformed tree"
	jump           failureKind = "something jumped"
	falseConflict  failureKind = "false conflict"
	collectedEarly failureKind = "collected early"
	neverCollected failureKind = "never collected"
	restless       failureKind = "never settles"
	failed         failureKind = "error"
	unexpected     failureKind = "not as the script expects"
)

type failure struct {
	failureKind failureKind
	detail      string
}

func (f *failure) Error() string { return string(f.failureKind) + ": " + f.detail }

func fail(c failureKind, format string, args ...any) {
	panic(&failure{c, fmt.Sprintf(format, args...)})
}

func check(err error) {
	if err != nil {
		fail(failed, "%v", err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// attempt turns a failure, or a panic of the real code, into a value.
func attempt(run func()) (f *failure) {
	defer func() {
		switch caught := recover().(type) {
		case nil:
		case *failure:
			f = caught
		default:
			f = &failure{failed, fmt.Sprintf("panic: %v\n%s", caught, debug.Stack())}
		}
	}()
	run()
	return nil
}

// sabotage lets a test break the rules from outside, to see the judge notice.
type sabotage struct {
	collect   func(*node)
	afterPull func(*node)
	safe      physical.Safe
	leaves    bool // whatever the verdict
	random    func(name string) io.Reader
}

// world is one volume and its nodes.
type world struct {
	sabotage
	seed           uint64
	batch, message int
	onDemand       string // the names of the nodes that are
	now            time.Time
	nodes          []*node
	members        []api.Member          // all that were ever admitted
	retired        map[api.MemberID]bool // by anybody
	tokens         map[api.Ref]string
	judge          judge
	script         []string
	left           []string // the names of the nodes that have
	asking         sync.Mutex
}

// node is one machine. Clones are two nodes that are one member.
type node struct {
	*physical.Replica
	world      *world
	name       string
	replicator *reconcile.Replicator
	skew       time.Duration
	spare      *int64           // the room on its disk
	diskClock  func() time.Time // which a clone shares with its original
	handles    map[string]*handle
	pulling    *transfer // suspended
	backup     *image
	mark       *mark
	paused     bool // a removal may be hiding spared sides
	view       *view
	awareness  awareness
	durable    awareness
	last       traffic // of its latest pull
}

// options reads the key=value words of a line.
type options []string

func (o options) text(key string) string {
	for _, word := range o {
		if value, found := strings.CutPrefix(word, key+"="); found {
			return value
		}
	}
	return ""
}

func (o options) number(key string) int {
	if o.text(key) == "" {
		return 0
	}
	return must(strconv.Atoi(o.text(key)))
}

// found carries out a script's first line. Node A has admitted the others, and
// all have heard so.
func (w *world) found(o options) {
	w.seed, w.batch, w.message = uint64(o.number("seed")), o.number("batch"), o.number("message")
	w.now, w.retired, w.tokens = time.Unix(1_800_000_000, 0), map[api.MemberID]bool{}, map[api.Ref]string{{}: "empty"}
	w.judge.hosts = map[*node]bool{}
	w.onDemand, w.judge.lost, w.judge.cloned = o.text("on-demand"), map[string]bool{}, map[api.MemberID]bool{}
	for _, name := range strings.Split(o.text("nodes"), "") {
		w.addNode(name, w.newMember(name, false))
	}
	founder := w.nodes[0]
	for _, member := range w.members {
		founder.admit(member)
	}
	for _, n := range w.nodes[1:] {
		n.pull(founder, nil)
	}
}

// stream gives each use of randomness its own, so that a script keeps its ids
// while it is shrunk.
func (w *world) stream(use string) *rand.ChaCha8 {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(w.seed, " ", use))
	return rand.NewChaCha8(seed)
}

func (w *world) newMember(name string, readOnly bool) api.Member {
	id := api.MemberID(w.stream(fmt.Sprint("member", len(w.members))).Uint64() | 1)
	w.members = append(w.members, api.Member{ID: id, Name: name, ReadOnly: readOnly, Admission: []byte(name)})
	return w.members[len(w.members)-1]
}

func (w *world) addNode(name string, member api.Member) {
	n := &node{world: w, name: name, spare: new(int64(ample))}
	options := physical.Options{Now: n.clock, Rand: w.stream(name), Batch: w.batch, Placer: policy.Place, Spare: func() int64 { return *n.spare }}
	if n.diskClock = n.clock; w.random != nil {
		options.Rand = w.random(name)
	}
	w.nodes = append(w.nodes, n)
	disk := must(physical.NewMemory(api.VolumeID{1}, member.ID, options))
	if strings.Contains(w.onDemand, name) {
		check(disk.BecomeOnDemand())
	}
	n.boot(&image{disk: disk})
}

func (w *world) node(name string) *node {
	if i := slices.IndexFunc(w.nodes, func(n *node) bool { return n.name == name }); i >= 0 {
		return w.nodes[i]
	}
	return nil
}

// live returns the nodes that nobody has retired.
func (w *world) live() []*node {
	return slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool { return w.retired[n.Self()] })
}

func (n *node) clock() time.Time { return n.world.now.Add(n.skew) }

func (n *node) record(id api.MemberID) (api.Member, bool) {
	if i := slices.IndexFunc(n.Members(), func(m api.Member) bool { return m.ID == id }); i >= 0 {
		return n.Members()[i], true
	}
	return api.Member{}, false
}

func (n *node) writable() bool {
	self, known := n.record(n.Self())
	return known && !self.ReadOnly
}

// showsAll reports whether the node shows all that it has heard.
func (n *node) showsAll() bool {
	status := n.Status()
	return !n.paused && !status.Waiting && len(status.Missing)+len(status.InUse) == 0 && (n.pulling == nil || !n.pulling.merging)
}

// hasPlaceholders reports whether a node that cannot write has stand-ins to pass on. They are
// an update that no one has heard yet.
func (n *node) hasPlaceholders() bool {
	if n.writable() || n.pulling != nil && n.pulling.merging {
		return false
	}
	snapshot := must(n.Snapshot())
	defer snapshot.Close()
	n.durable = n.awareness
	return len(must(snapshot.ChangedSince(snapshot.Knowledge))) > 0
}

// do carries out one line of a script. A line that makes no sense where it stands
// does nothing, so any line can be left out while a script is shrunk.
func (w *world) do(line string) {
	w.script = append(w.script, line)
	w.now = w.now.Add(10 * time.Millisecond)
	words := strings.Fields(line)
	switch who := words[0]; {
	case who == "world":
		w.found(words[1:])
	case who == "level" || who == "gossip":
		w.converge(who == "gossip")
	case who == "settle":
		w.quiesce()
	case who == "all":
		for _, n := range w.live() {
			n.do(words[1], words[2:])
		}
	case w.node(who) != nil:
		w.node(who).do(words[1], words[2:])
	}
}

func (n *node) do(verb string, args []string) {
	if !n.fileStep(verb, args) && !n.desktopStep(verb, args) && !n.handleStep(verb, args) && !n.lifeStep(verb, args) && !n.demandStep(verb, args) && !n.policyStep(verb, args) && !n.historyStep(verb, args) && !n.expectStep(verb, args) {
		fail(unexpected, "there is no step %q", verb)
	}
}

// play runs a script, then heals the volume and judges the end.
func play(script []string, s sabotage) *failure {
	w := &world{sabotage: s}
	return w.run(func() {
		for _, line := range script {
			w.do(line)
		}
	})
}

func (w *world) run(steps func()) *failure {
	if f := attempt(steps); f != nil {
		f.detail += fmt.Sprintf("\nat step %d: %s", len(w.script), w.script[len(w.script)-1])
		return f
	}
	return attempt(w.finish)
}
