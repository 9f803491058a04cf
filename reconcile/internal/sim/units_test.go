package sim

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/volume/policy"
)

// The judge's model merges file by file, so units have a judge of their own. It keeps every
// state of the unit that some node has made by hand, or by a resolution. No node may ever show
// another, which would be a mixture.

const mixture failureKind = "mixture"

const lockName = "index.lock"

// state is a unit's entries, by their paths inside it. It is empty if the unit is gone.
type state string

// unitWorld is a volume with one unit, which is found by a name that begins with "unit".
type unitWorld struct {
	*cluster
	*generator
	// repository makes the unit a bare git repository, in which a lock file is only a look.
	repository bool
	// successors has every state that was made, and those that were made of it.
	successors map[state][]state
	// shows has what each node showed after the last step.
	shows map[*replica]state
	said  []string
	texts int
	// made counts the folders that were made as the unit, and moved says that one has left its name.
	made  int
	moved bool
	// removed says that the unit has been, and restored that a node has gone back to a backup.
	removed, restored bool
}

func TestUnitsUnderRandomHistories(t *testing.T) {
	first, count := 0, scale(150, 10_000)
	if seed, err := strconv.Atoi(os.Getenv("FICUS_UNIT_SEED")); err == nil {
		first, count = seed, 1
	}
	for seed := first; seed < first+count; seed++ {
		w := &unitWorld{generator: &generator{Rand: rand.New(rand.NewPCG(uint64(seed), 2))}}
		if f := attempt(func() { w.play(true) }); f != nil {
			t.Fatalf("FICUS_UNIT_SEED=%d: %v\n%s", seed, f, strings.Join(w.said, "\n"))
		}
	}
}

// In this history a node goes back to a backup, and then hears of its own lost side.
func TestARestoredNodeMakesNoSideOfWhatItHears(t *testing.T) {
	w := &unitWorld{generator: &generator{Rand: rand.New(rand.NewPCG(3408, 2))}}
	if f := attempt(func() { w.play(true) }); f != nil {
		t.Fatalf("%v\n%s", f, strings.Join(w.said, "\n"))
	}
}

func TestTheJudgeCatchesAMixture(t *testing.T) {
	for seed := range 20 {
		w := &unitWorld{generator: &generator{Rand: rand.New(rand.NewPCG(uint64(seed), 2))}}
		if f := attempt(func() { w.play(false) }); f != nil && f.failureKind == mixture {
			return
		}
	}
	t.Error("a folder that is no unit never showed a mixture")
}

func (w *unitWorld) play(declared bool) {
	w.cluster, w.shows = newCluster(2+w.IntN(3), w.IntN(2), w.IntN(3)), map[*replica]state{}
	w.successors, w.repository = map[state][]state{"": nil}, declared && w.IntN(3) == 0
	founder := w.replicas[0]
	rules := []policy.Policy{{Folder: api.Root, Name: "unit*/", Unit: true}, {Folder: api.Root, Name: "b/", Unit: true}}
	for i := 0; declared && !w.repository && i < len(rules); i++ {
		check(founder.replicator.SetPolicy(context.Background(), rules[i]))
	}
	must(founder.Create(top("elsewhere"), api.Spec{Kind: api.KindDir, Mode: 0o755}))
	w.stabilize()

	if w.IntN(4) > 0 {
		for range 8 {
			w.work(founder, "write", "mkdir")
		}
		for _, r := range w.replicas[1 : len(w.replicas)-w.IntN(2)] {
			w.pull(r, founder)
		}
	}
	// Bytes that only a lost disk had could not be read, so a history has one of these two faults.
	backups, fault := map[*replica]*physical.Replica{}, pick(w.generator, "cut", "backup")
	for range 60 {
		w.now = w.now.Add(pick(w.generator, time.Millisecond, time.Minute))
		r, other := pick(w.generator, w.replicas...), pick(w.generator, w.replicas...)
		switch verb := pick(w.generator, "work", "work", "work", "work", "pull", "pull", "pull", "pull", "pull", fault, fault, "level", "restart", "resolve"); {
		case verb == "work":
			w.work(r, "write", "write", "write", "save", "mkdir", "mv", "mv", "rm", "rm-r", "chmod", "ln", "look", "look", "move-unit", "rm-unit")
		case verb == "pull" && r != other:
			w.pull(r, other)
		case verb == "cut" && r != other:
			w.say(r, "pulls, without bytes, from", w.name(other))
			_, _ = r.pullThrough(other, &link{to: other.replicator, omit: "all", cut: w.IntN(4)}) // it may be cut
			w.judge(r)
		case verb == "level" && w.IntN(2) == 0:
			w.level()
		case verb == "restart":
			w.say(r, "restarts")
			r.restart()
			w.judge(r)
		case verb == "backup" && backups[r] == nil:
			w.say(r, "makes a backup")
			check(r.Sync())
			backups[r] = must(r.Restart())
			// Late work in a unit whose removal was collected comes back alone, as it does in any folder.
		case verb == "backup" && w.IntN(2) == 0 && w.made == 1 && !w.removed:
			w.say(r, "goes back to its backup")
			w.restored = true
			r.start(must(backups[r].Restart()))
			_, w.shows[r] = unitIn(r.walk())
		case verb == "resolve":
			w.resolve(r)
		}
	}
	w.finish()
}

func (w *unitWorld) name(r *replica) string { return fmt.Sprint("n", slices.Index(w.replicas, r)) }

func (w *unitWorld) say(r *replica, words ...string) {
	w.said = append(w.said, w.name(r)+" "+strings.Join(words, " "))
}

func (w *unitWorld) pull(r, from *replica) {
	w.say(r, "pulls from", w.name(from))
	r.pull(from)
	w.judge(r)
}

// level pulls until nothing is news, and collects.
func (w *unitWorld) level() {
	for round := 0; ; round++ {
		before := w.replicas[0].Status().Knowledge
		for i, r := range w.replicas {
			w.pull(r, w.replicas[(i+len(w.replicas)-1)%len(w.replicas)])
		}
		if !slices.ContainsFunc(w.replicas, func(r *replica) bool { return !r.Status().Knowledge.Equal(before) || len(r.Status().Missing) > 0 }) {
			break
		} else if round > 20 {
			fail(restless, "the nodes go on writing")
		}
	}
	w.said = append(w.said, "all collect")
	w.stabilize()
	w.judge(w.replicas...)
	for _, r := range w.replicas {
		if problems := must(r.Check(context.Background(), func(api.Progress) {})).Problems; len(problems) > 0 {
			fail(malformed, "%s: %v", w.name(r), problems)
		}
	}
}

// unitIn returns the unit's path in a tree, and its state.
func unitIn(tree map[string]found) (dir string, shown state) {
	for _, p := range slices.Sorted(maps.Keys(tree)) {
		name := path.Base(p)
		if strings.HasPrefix(name, "unit") && !strings.Contains(name, ".conflict-") && !strings.Contains(path.Dir(p), ".conflict-") {
			if dir != "" {
				fail(malformed, "the unit is both %s and %s", dir, p)
			}
			dir = p
		}
	}
	return dir, stateOf(tree, dir)
}

func stateOf(tree map[string]found, dir string) (shown state) {
	for _, p := range slices.Sorted(maps.Keys(tree)) {
		if inside, found := strings.CutPrefix(p, dir+"/"); found && inside != lockName {
			shown += state(fmt.Sprintf("%s:%o:%s ", inside, tree[p].stat.Mode, tree[p].text))
		}
	}
	return shown
}

func isReadOnly(r *replica) bool {
	return slices.ContainsFunc(r.Members(), func(m api.Member) bool { return m.ID == r.Self() && m.ReadOnly })
}

// work does one operation in the unit, which it makes first if need be.
func (w *unitWorld) work(r *replica, verbs ...string) {
	if isReadOnly(r) {
		return
	}
	tree := r.walk()
	dir, _ := unitIn(tree)
	verb := pick(w.generator, verbs...)
	if dir == "" {
		if w.moved || w.restored {
			return // another under the first name would be a second unit
		}
		w.say(r, "makes the unit")
		must(r.Create(top("unit"), api.Spec{Kind: api.KindDir, Mode: 0o755}))
		w.made++
		tree, dir, verb = r.walk(), "unit", "write"
	}
	// A folder that was moved while it was removed is left empty.
	if id := tree[dir].stat.ID; w.repository && tree[dir+"/HEAD"].text == "" {
		must(r.Create(api.Place{Parent: id, Name: "objects"}, api.Spec{Kind: api.KindDir}))
		must(r.Create(api.Place{Parent: id, Name: "refs"}, api.Spec{Kind: api.KindDir}))
		r.write(api.Place{Parent: id, Name: "HEAD"}, "main")
		tree, verb = r.walk(), "write"
	}
	paths := slices.DeleteFunc(slices.Sorted(maps.Keys(tree)), func(p string) bool { return !within(p, dir) })
	plain := slices.DeleteFunc(slices.Clone(paths), func(p string) bool { return len(path.Base(p)) > 1 && p != dir })
	old, parent, name := pick(w.generator, plain...), pick(w.generator, plain...), pick(w.generator, "a", "b", "c")
	if tree[parent].stat.Kind != api.KindDir {
		parent = path.Dir(parent)
	}
	to := api.Place{Parent: tree[parent].stat.ID, Name: name}
	w.texts++
	text := fmt.Sprintf("t%03d", w.texts)
	w.say(r, verb, old, path.Join(parent, name), text)
	if verb == "rm-unit" && w.IntN(2) == 0 && !w.restored {
		verb, old, w.removed = "rm-all", dir, true
	}
	// The tree refuses what makes no sense.
	switch isDir := tree[path.Join(parent, name)].stat.Kind == api.KindDir; {
	case verb == "write" && !isDir:

		r.write(to, text)
	case verb == "save" && !isDir:
		r.write(api.Place{Parent: to.Parent, Name: "tmp"}, text)
		check(r.Rename(api.Place{Parent: to.Parent, Name: "tmp"}, to, api.RenameReplace))
	case verb == "look" && w.repository:
		if lock := (api.Place{Parent: tree[dir].stat.ID, Name: lockName}); r.Unlink(lock) != nil {
			r.write(lock, text)
		}
	case verb == "mkdir":
		_, _ = r.Create(to, api.Spec{Kind: api.KindDir, Mode: 0o755})
	case verb == "move-unit" && w.made == 1:
		w.moved = true
		_ = r.Rename(tree[dir].at, api.Place{Parent: pick(w.generator, api.Root, tree["elsewhere"].stat.ID), Name: "unit" + name}, api.RenameNoReplace)
	case verb == "rm-all" || old != dir && (verb == "rm" || verb == "rm-r"):
		for _, p := range slices.Backward(paths) {
			if p == old || verb != "rm" && within(p, old) {
				_, _ = r.Unlink(tree[p].at), r.Rmdir(tree[p].at)
			}
		}
	case old == dir:
	case verb == "mv":
		_ = r.Rename(tree[old].at, to, api.RenameReplace)
	case verb == "ln":
		_, _ = r.Link(tree[old].stat.ID, to)
	case verb == "chmod":
		must(r.SetAttr(tree[old].stat.ID, api.AttrChange{Mode: new(pick(w.generator, api.Mode(0o700), 0o750, 0o755))}))
	}
	w.record(r)
	check(r.Seal())
	w.judge(r)
}

// record notes what a node shows as made by it.
func (w *unitWorld) record(r *replica) {
	_, now := unitIn(r.walk())
	w.successors[w.shows[r]] = append(w.successors[w.shows[r]], now)
	w.successors[now] = slices.Clip(w.successors[now])
	w.shows[r] = now
}

func (w *unitWorld) isMade(shown state) bool {
	_, made := w.successors[shown]
	return made
}

// leadsTo reports whether work and resolutions have made one state of another.
func (w *unitWorld) leadsTo(from, to state) bool {
	seen := map[state]bool{from: true}
	for next := []state{from}; len(next) > 0; next = next[1:] {
		for _, successor := range w.successors[next[0]] {
			if !seen[successor] {
				seen[successor], next = true, append(next, successor)
			}
		}
	}
	return seen[to]
}

// judge looks at the nodes that a step has changed.
func (w *unitWorld) judge(changed ...*replica) {
	for _, r := range changed {
		_, now := unitIn(r.walk())
		if !w.isMade(now) {
			fail(mixture, "%s shows [%s], after [%s]", w.name(r), now, w.shows[r])
		}

		if !w.leadsTo(w.shows[r], now) {
			fail(lostUpdate, "%s went from [%s] to [%s], which nobody chose", w.name(r), w.shows[r], now)
		}
		for _, conflict := range must(r.Conflicts()) {
			// A read-only member waits for another to drop what two looks left.
			if conflict.Kind != api.UnitConflict && (!isReadOnly(r) || conflict.Place.Name != lockName) {
				fail(falseConflict, "%s has a conflict at %s", w.name(r), conflict.Path)
			}
		}
		w.shows[r] = now
	}
}

// resolve takes any side of a conflict, or keeps all. What it gets must be what was listed.
func (w *unitWorld) resolve(r *replica) (resolved bool) {
	conflicts := must(r.Conflicts())
	if len(conflicts) == 0 {
		return false
	}
	conflict := pick(w.generator, conflicts...)
	side := pick(w.generator, conflict.Versions...)
	if !slices.ContainsFunc(conflict.Versions, func(v api.Version) bool { return v.Shown }) && w.IntN(3) == 0 {
		side = api.Version{Node: "what it shows"}
	}
	resolution := api.Resolution{Seen: conflict.IDs(), Action: pick(w.generator, api.Take, api.Take, api.KeepBoth), Version: side.Content.Stamp}
	w.say(r, "resolves", conflict.Path, fmt.Sprint(resolution.Action, " for ", side.Node, " of ", len(conflict.Versions)))
	listed, _ := r.UnitSide(conflict.Place, side.Content.Stamp, true) // Resolve says what is wrong
	switch err := r.Resolve(conflict.Place, resolution); {
	case errors.Is(err, api.ErrUnreachable), errors.Is(err, api.ErrAbsent), errors.Is(err, api.ErrReadOnly):
		w.say(r, "is refused:", err.Error())
		w.judge(r)
		return false
	default:
		check(err)
	}
	tree := r.walk()
	// The judge does not know which states the other sides are in, so it lets the choice follow any.
	_, chosen := unitIn(tree)
	for old := range w.successors {
		w.successors[old] = append(w.successors[old], chosen)
	}
	w.judge(r)
	for p := range tree {
		if strings.Contains(path.Base(p), ".conflict-") {
			if copied := stateOf(tree, p); !w.isMade(copied) {
				fail(mixture, "%s holds [%s]", p, copied)
			}
			for _, inside := range slices.Backward(slices.Sorted(maps.Keys(tree))) {
				if within(inside, p) {
					_, _ = r.Unlink(tree[inside].at), r.Rmdir(tree[inside].at)
				}
			}
		}
	}
	taken := map[string]found{}
	for _, entry := range listed {
		taken[entry.Path] = found{stat: api.Stat{Mode: entry.Mode}}

		if resolution.Action == api.Take && entry.Content.Data.Size > 0 {
			taken[entry.Path] = found{stat: api.Stat{Mode: entry.Mode}, text: r.text(entry.Content.Data)}
		}
	}
	if _, want := unitIn(taken); resolution.Action == api.Take && w.shows[r] != want {
		fail(lostUpdate, "%s took [%s], and shows [%s]", w.name(r), want, w.shows[r])
	}
	return true
}

// finish resolves what is left. Then all must show the same, and keep nothing back.
func (w *unitWorld) finish() {
	w.level()
	for len(must(w.replicas[0].Conflicts())) > 0 {
		// A side whose holder went back to a backup stays incomplete, so another must be taken.
		for tries := 0; !w.resolve(w.replicas[0]); tries++ {
			if !w.restored || tries > 100 {
				fail(unexpected, "a side cannot be taken, though all nodes are level")
			}
		}
		w.level()
	}
	for _, r := range w.replicas {
		if w.shows[r] != w.shows[w.replicas[0]] || len(must(r.Conflicts())) > 0 || len(must(r.Unshown())) > 0 {
			fail(divergence, "%s shows [%s], and n0 [%s]; it holds back %v", w.name(r), w.shows[r], w.shows[w.replicas[0]], must(r.Unshown()))
		}
		if status := r.Status(); status.Tombstones > 0 {
			fail(neverCollected, "%s has %d tombstones", w.name(r), status.Tombstones)
		}
	}
}
