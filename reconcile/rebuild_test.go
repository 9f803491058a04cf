package reconcile_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"ficus/api"
	"ficus/physical"
)

func (n *diskNode) replace(at api.Place, text string) {
	stat := must(n.Lookup(at))
	file := must(n.Open(stat.ID, stat.Generation, api.ReadWrite))
	must(file.WriteAt([]byte(text), 0))
	check(n.t, file.Close())
}

// rebuildAfter damages one of a node's tables at random, and rebuilds its store.
func (n *diskNode) rebuildAfter(random *rand.Rand) {
	check(n.t, n.store.Close())
	tables := must(filepath.Glob(filepath.Join(n.dir, "db", "*.sst")))
	path := tables[len(tables)-1-random.IntN(min(2, len(tables)))]
	data := must(os.ReadFile(path))
	for range 3 {
		data[random.IntN(len(data))] ^= 1
	}
	if random.IntN(8) == 0 {
		clear(data)
	}
	check(n.t, os.WriteFile(path, data, 0o600))
	must(physical.Rebuild(n.t.Context(), n.dir, api.NodeKey{2}, physical.Options{}, func(api.Progress) {}))
	n.store = must(physical.Open(n.dir, physical.Options{}))
	n.restart()
}

// Whatever rots at b, nothing that another member has is lost or undone, even if
// the member that mends b has not heard of it.
func TestRebuildLosesNothingThatAnyMemberHas(t *testing.T) {
	const files = 60
	name := func(i int) api.Place { return api.Place{Parent: api.Root, Name: fmt.Sprint("file-", i)} }
	seeds := uint64(4)
	if os.Getenv("FICUS_SOAK") != "" {
		seeds = 200
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			a := newDiskNode(t, 1, api.Member{ID: 1, Name: "a"}, api.Member{ID: 2, Name: "b", Key: api.NodeKey{2}}, api.Member{ID: 3, Name: "c"})
			b, c := newDiskNode(t, 2), newDiskNode(t, 3)
			for i := range files {
				a.put(name(i), fmt.Appendf(nil, "old %0300d", i))
			}
			b.pull(a)
			c.pull(a)
			b.restart()
			// Of each six files: edited at b and sent to c; edited at c, heard of at b, and
			// edited at c again; edited at a; removed at c; edited only at b; untouched.
			for i := 0; i < files; i += 6 {
				b.replace(name(i), "new")
				c.replace(name(i+1), "mid")
				a.replace(name(i+2), "new")
				check(t, c.Unlink(name(i+3)))
			}
			c.pull(b)
			b.pull(c)
			for i := 0; i < files; i += 6 {
				c.replace(name(i+1), "new")
				b.replace(name(i+4), "new")
			}
			b.rebuildAfter(rand.New(rand.NewPCG(seed, 0)))
			if _, err := a.replicator.PullFrom(t.Context(), api.Member{ID: 2}, b.replicator, nil); !errors.Is(err, api.ErrBusy) {
				t.Fatalf("a pull from the rebuilt replica: %v", err)
			}
			survived := map[int]bool{}
			for i := 4; i < files; i += 6 {
				_, err := b.Lookup(name(i))
				survived[i] = err == nil && string(b.read(name(i))[:3]) == "new"
			}
			b.pull(a)
			for range 2 {
				a.pull(b)
				c.pull(a)
				b.pull(c)
			}
			for _, n := range []*diskNode{a, b, c} {
				for i := range files {
					if _, err := n.Lookup(name(i)); errors.Is(err, api.ErrNotFound) != (i%6 == 3) {
						t.Fatalf("member %d, file %d: %v", n.Self(), i, err)
					} else if err == nil && (i%6 < 3 || survived[i]) != (string(n.read(name(i))[:3]) == "new") {
						t.Fatalf("member %d, file %d begins %q", n.Self(), i, n.read(name(i))[:3])
					}
				}
				if found := must(n.Check(t.Context(), func(api.Progress) {})); len(found.Problems) > 0 || must(n.CountConflicts()) > 0 {
					t.Fatalf("member %d has %+v, and the conflicts %+v", n.Self(), found.Problems, must(n.Conflicts()))
				}
			}
		})
	}
}
