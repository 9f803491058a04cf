package sim

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"ficus/api"
	"ficus/volume/policy"
)

// found is something in a replica's tree.
type found struct {
	at    api.Place
	stat  api.Stat
	text  string
	local bool
}

func (r *replica) walk() map[string]found {
	all := map[string]found{".": {stat: api.Stat{ID: api.Root, Kind: api.KindDir}}}
	for dirs := []string{"."}; len(dirs) > 0; dirs = dirs[1:] {
		for _, e := range must(r.ReadDir(all[dirs[0]].stat.ID, "", 1000)) {
			f := found{at: api.Place{Parent: all[dirs[0]].stat.ID, Name: e.Name}, stat: e.Stat, local: r.IsLocal(e.Stat.ID)}
			if e.Stat.Kind == api.KindDir {
				dirs = append(dirs, path.Join(dirs[0], e.Name))
			} else {
				file, text := must(r.Open(e.Stat.ID, e.Stat.Generation, api.ReadOnly)), make([]byte, e.Stat.Size)
				must(file.ReadAt(text, 0))
				check(file.Close())
				f.text = string(text)
			}
			all[path.Join(dirs[0], e.Name)] = f
		}
	}
	return all
}

// The judge's model has no local files, so these histories have checks of their own:
// nothing from outside takes a local file away or shares it, the store stays sound, and
// once the rule is gone, all nodes have every file.
func TestLocalFilesUnderRandomHistories(t *testing.T) {
	for seed := range scale(200, 5000) {
		var said []string
		if f := attempt(func() { localHistory(rand.New(rand.NewPCG(uint64(seed), 1)), &said) }); f != nil {
			t.Fatalf("seed %d: %v\n%s", seed, f, strings.Join(said, "\n"))
		}
	}
}

func localHistory(random *rand.Rand, said *[]string) {
	c, g := newCluster(2+random.IntN(2), 0, random.IntN(3)), &generator{Rand: random}
	rule := policy.Policy{Folder: api.Root, Name: "*.o", Local: true}
	check(c.replicas[0].replicator.SetPolicy(context.Background(), rule))
	c.stabilize()
	for step := range 60 {
		c.now = c.now.Add(pick(g, 0, time.Minute))
		i, j := g.IntN(len(c.replicas)), g.IntN(len(c.replicas))
		r := c.replicas[i]
		tree := r.walk()
		paths := slices.Sorted(maps.Keys(tree))
		old, dir, name := pick(g, paths...), pick(g, paths...), pick(g, "a", "b", "a.o", "b.o")
		if tree[dir].stat.Kind != api.KindDir {
			dir = path.Dir(dir)
		}
		to, verb := api.Place{Parent: tree[dir].stat.ID, Name: name}, pick(g, "write", "write", "mkdir", "mkdir", "mv", "mv", "mv", "ln", "rm", "rm-r", "pull", "pull", "pull", "settle", "restart")
		*said = append(*said, fmt.Sprintln(i, verb, old, path.Join(dir, name), j))
		// An operation that is refused changes nothing, and does not matter.
		switch {
		case verb == "write" && tree[path.Join(dir, name)].stat.Kind != api.KindDir:
			r.write(to, fmt.Sprintf("text %02d", step))
		case verb == "mkdir":
			_, _ = r.Create(to, api.Spec{Kind: api.KindDir, Mode: 0o755})
		case verb == "mv" && old != ".":
			_ = r.Rename(tree[old].at, to, api.RenameReplace)
		case verb == "ln":
			_, _ = r.Link(tree[old].stat.ID, to)
		case strings.HasPrefix(verb, "rm") && old != ".":
			for _, p := range slices.Backward(paths) {
				if p == old || verb == "rm-r" && within(p, old) {
					_, _ = r.Unlink(tree[p].at), r.Rmdir(tree[p].at)
				}
			}
		case verb == "pull" && i != j:
			keepingLocals(c, func() { r.pull(c.replicas[j]) })
		case verb == "settle":
			keepingLocals(c, c.stabilize)
		case verb == "restart":
			keepingLocals(c, r.restart)
		}
		if problems := must(r.Check(context.Background(), func(api.Progress) {})).Problems; len(problems) > 0 {
			fail(malformed, "%v", problems)
		}
	}
	keepingLocals(c, func() {
		check(c.replicas[0].replicator.RemovePolicy(rule.ID()))
		for range 3 {
			c.now = c.now.Add(time.Minute)
			c.stabilize()
		}
	})
	for i, r := range c.replicas {
		if !r.Status().Knowledge.Equal(c.replicas[0].Status().Knowledge) {
			fail(restless, "node %d is not level", i)
		}
	}
}

// keepingLocals lets a file become shared, as when a peer moves its folder out from under
// the rule, and then be one side of a conflict.
func keepingLocals(c *cluster, step func()) {
	var before []map[string]found
	for _, r := range c.replicas {
		before = append(before, r.walk())
	}
	step()
	for i, r := range c.replicas {
		held := map[string]bool{"": true}
		for _, f := range r.walk() {
			if f.text != "" {
				held[f.text] = true
				for _, version := range must(r.Versions(f.at)) {
					held[r.text(version.Content.Data)] = true
				}
			}
		}
		for name, f := range before[i] {
			if f.local && !held[f.text] {
				fail(lostUpdate, "node %d has lost its local file %s, with %q", i, name, f.text)
			}
		}
	}
}

func TestLocalFilesOfOneNameStayShownWhenTheRuleGoes(t *testing.T) {
	c, rule := newCluster(2, 0, 0), policy.Policy{Folder: api.Root, Name: "*.o", Local: true}
	at := api.Place{Parent: api.Root, Name: "a.o"}
	check(c.replicas[0].replicator.SetPolicy(t.Context(), rule))
	c.stabilize()
	for i, r := range c.replicas {
		r.write(at, fmt.Sprint("of ", i))
	}
	check(c.replicas[0].replicator.RemovePolicy(rule.ID()))
	c.stabilize()
	for i, r := range c.replicas {
		if text, siblings := r.walk()[at.Name].text, len(must(r.Versions(at))); text != fmt.Sprint("of ", i) || siblings != 2 {
			t.Errorf("node %d shows %q, of %d sides", i, text, siblings)
		}
	}
}
