package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// gitWorld is three nodes that do random work in one repository.
type gitWorld struct {
	t      *testing.T
	random *rand.Rand
	nodes  []*rig.Node
	steps  int
	// commits are all that were made, and blobs what was uncommitted when nodes met.
	commits, blobs []string
}

// FICUS_SOAK=1 runs 60 seeds of 12 rounds.
func TestRandomGitWork(t *testing.T) {
	t.Parallel()
	seeds, rounds := 2, 4
	if os.Getenv("FICUS_SOAK") != "" {
		seeds, rounds = 60, 12
	}
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			w := &gitWorld{t: t, random: rand.New(rand.NewPCG(seed, 0)), nodes: rig.Volume(t, "a", "b", "c")}
			newRepo(w.nodes[0], "repo")
			for range rounds {
				w.round()
			}
		})
	}
}

// round has all work apart. Then two may meet and work on, before all meet.
func (w *gitWorld) round() {
	apart(w.nodes, func() {
		w.work(w.nodes)
		if w.random.IntN(2) == 0 {
			first := w.random.IntN(len(w.nodes))
			pair := []*rig.Node{w.nodes[first], w.nodes[(first+1)%len(w.nodes)]}
			w.meet(pair)
			w.work(pair)
		}
		for _, n := range w.nodes {
			w.blobs = append(w.blobs, strings.Fields(inRepo(n, "repo", "git diff-index --name-only --diff-filter=d HEAD | git hash-object --stdin-paths"))...)
		}
	})
	w.merge(w.nodes)
	for _, n := range w.nodes {
		w.judge(n)
	}
	w.blobs = nil
	// Looking must not have made a conflict.
	syncAll(w.nodes...)
	w.nodes[0].ExpectConflicts()
}

func (w *gitWorld) meet(pair []*rig.Node) {
	w.t.Logf("%s meets %s", pair[0].Name, pair[1].Name)
	for _, n := range pair {
		n.Must("online")
	}
	for range 3 {
		pair[0].Must("sync", pair[0].Dir, "--with", pair[1].Name)
	}
	// Half of the time, they work on in conflict.
	if n := pair[0]; w.random.IntN(2) == 0 {
		w.resolve(n)
		n.Must("sync", n.Dir, "--with", pair[1].Name)
	}
	for _, n := range pair {
		n.Must("offline")
	}
}

func (w *gitWorld) merge(nodes []*rig.Node) {
	w.resolve(nodes[w.random.IntN(len(nodes))])
	syncAll(nodes...)
}

// resolve keeps both versions of a file that only edits have brought into conflict.
func (w *gitWorld) resolve(n *rig.Node) {
	for _, c := range n.Conflicts() {
		flag := "--both"
		if c.Kind == "unit" {
			flag = "--merge"
		}
		w.t.Logf("%s: resolve %s %s\n%s", n.Name, flag, c.Path, n.Must("resolve", flag, n.Path(c.Path)))
	}
}

func (w *gitWorld) work(nodes []*rig.Node) {
	for _, n := range nodes {
		for range w.random.IntN(4) {
			w.steps++
			file, branch := []string{"one", "two", "dir/three", "four"}[w.random.IntN(4)], fmt.Sprint("b", w.random.IntN(3))
			edit := fmt.Sprintf("mkdir -p dir; echo %d >> %s; ", w.steps, file)
			commit := edit + fmt.Sprintf("git add %s; git commit -qam %d; git rev-parse HEAD", file, w.steps)
			scripts := []string{
				commit, commit, commit, edit, edit + "git add " + file,
				edit + "git add " + file + "; git stash -q; git rev-parse stash",
				"git branch " + branch + " || true",
				fmt.Sprintf("git tag t%d || true", w.random.IntN(4)),
				"git switch -q " + branch + " || git switch -qc " + branch + " || true",
				"git switch -q main || true",
				"git gc -q --prune=now",
				"git status > /dev/null",
			}
			script := scripts[w.random.IntN(len(scripts))]
			w.t.Logf("%s: %s", n.Name, script)
			w.commits = append(w.commits, strings.Fields(inRepo(n, "repo", script))...)
		}
	}
}

func (w *gitWorld) judge(n *rig.Node) {
	n.ExpectConflicts()
	inRepo(n, "repo", "git fsck --no-dangling; git status")
	// A stash below the top is no ref, and git keeps it all the same.
	reachable := strings.Fields(inRepo(n, "repo", "git rev-list --objects --no-object-names --all $(git stash list --format=%H)"))
	for _, id := range w.commits {
		if !slices.Contains(reachable, id) {
			w.t.Fatalf("on %s, no ref leads to the commit %s", n.Name, id)
		}
	}
	files := strings.Fields(inRepo(n, "repo", "find . -name .git -prune -o -type f -print | git hash-object --stdin-paths"))
	for _, id := range w.blobs {
		if !slices.Contains(reachable, id) && !slices.Contains(files, id) {
			w.t.Fatalf("on %s, the uncommitted file %s is lost", n.Name, id)
		}
	}
}
