package e2e

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"ficus/api"
	"ficus/cmd/ficus/internal/rig"
	"ficus/physical"
	"ficus/vv"
)

// saveScripts are the ways in which editors put the line $2 in the file $1.
var saveScripts = map[string]string{
	"in-place":    `echo "$2" > "$1"`,
	"rename-over": `echo "$2" > "$1.tmp"; mv "$1.tmp" "$1"`,
	"rename-away": `mv "$1" "$1~"; echo "$2" > "$1"; rm "$1~"`,
	"unlink":      `rm "$1"; echo "$2" > "$1"`,
	"sed":         `sed -i "s/.*/$2/" "$1"`,
}

func TestEveryPairOfSavesGivesOneConflictWithABase(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	var paths, conflicts []string
	scripts := map[*rig.Node]string{}
	for _, onA := range slices.Sorted(maps.Keys(saveScripts)) {
		for _, onB := range slices.Sorted(maps.Keys(saveScripts)) {
			path := onA + "," + onB
			paths, conflicts = append(paths, path), append(conflicts, path+" update/update")
			scripts[a] += fmt.Sprintf("set -- %s $text; %s\n", path, saveScripts[onA])
			scripts[b] += fmt.Sprintf("set -- %s $text; %s\n", path, saveScripts[onB])
			a.Write(path, "first\n")
		}
	}
	saveAll := func(n *rig.Node, text string) { n.Sh("text=" + text + "\n" + scripts[n]) }
	expectSides := func(round string) {
		t.Helper()
		for n, other := range map[*rig.Node]*rig.Node{a: b, b: a} {
			n.ExpectConflicts(conflicts...)
			rig.Equal(t, n.Name+"'s files", n.Sh("LC_ALL=C ls -A"), strings.Join(paths, "\n"))
			for _, conflict := range n.Conflicts() {
				n.Expect(conflict.Path, n.Name+round+"\n")
				rig.Equal(t, conflict.Path+"'s versions", len(conflict.Versions), 2)
				for _, version := range conflict.Versions {
					rig.Equal(t, conflict.Path+"'s hidden side", !version.Shown, version.Node == other.Name)
					rig.Equal(t, conflict.Path+"'s size", version.Size, int64(len(round)+2))
				}
			}
		}
	}

	// Saves in turn are no conflict.
	for _, n := range []*rig.Node{a, b, a} {
		saveAll(n, "base-"+n.Name)
		n.Sync()
	}
	b.ExpectConflicts()
	a.SameTree(b.Dir)

	b.Stop()
	bases := map[string]vv.Stamp{}
	inStore(b, func(replica *physical.Replica) {
		for _, path := range paths {
			bases[path] = versionsAt(t, replica, path)[0].Content.Stamp
		}
	})
	b.Start()
	b.Apart(func() {
		saveAll(a, "a")
		saveAll(b, "b")
	})
	expectSides("")

	// Saving in a conflict continues one's own side.
	for _, n := range []*rig.Node{a, b} {
		saveAll(n, n.Name+"-again")
		n.Sync()
	}
	expectSides("-again")

	b.Stop()
	inStore(b, func(replica *physical.Replica) {
		for _, path := range paths {
			for _, version := range versionsAt(t, replica, path) {
				if !version.Content.Ancestry.Has(bases[path]) {
					t.Errorf("%s: the version of %s does not descend from the base", path, version.Node)
				}
			}
		}
	})
}

// inStore looks at the replica of a node that is stopped.
func inStore(n *rig.Node, look func(*physical.Replica)) {
	n.T.Helper()
	store, err := physical.Open(n.Home, physical.Options{})
	rig.Check(n.T, err)
	defer func() { rig.Check(n.T, store.Close()) }()
	look(store.Replicas()[0])
}

func versionsAt(t *testing.T, replica *physical.Replica, name string) []api.Version {
	t.Helper()
	versions, err := replica.Versions(api.Place{Parent: api.Root, Name: name})
	rig.Check(t, err)
	return versions
}

func TestAReaderAlwaysFindsAWholeFile(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	const saves, lines = 25, 30_000
	text := func(i int) string { return strings.Repeat(fmt.Sprintf("%04d\n", i), lines-i%2*1000) }
	a.Write("f", text(0))
	a.Sync()
	for i := 1; i <= saves; i++ {
		if i%5 == 0 {
			a.Write("f", text(i))
		} else {
			a.Write("f.tmp", text(i))
			rig.Check(t, os.Rename(a.Path("f.tmp"), a.Path("f")))
		}
		for seen := i - 1; seen < i; {
			data, err := os.ReadFile(b.Path("f"))
			rig.Check(t, err)
			now, _ := strconv.Atoi(string(data[:min(4, len(data))]))
			if now < seen || string(data) != text(now) {
				t.Fatalf("after version %d came %d bytes that start %.10q", seen, len(data), data)
			}
			seen = now
		}
	}
	a.Sync()
	b.ExpectConflicts()
	a.SameTree(b.Dir)
}

func TestMaildirAndHardLinks(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh(`mkdir tmp new cur; for m in 1 2 3; do echo "mail $m" > tmp/$m; ln tmp/$m new/$m; rm tmp/$m; done; echo old > a`)
	b.Apart(func() {
		a.Sh(`echo "mail 4" > tmp/4; mv tmp/4 new/4; rm new/2; ln new/3 cur/3:2,; rm new/3; ln a b`)
		b.Sh(`mv new/1 cur/1:2,S; rm new/2; echo written > a`)
	})
	b.Sh(`mv new/4 cur/4:2,S`)
	b.Sync()
	for _, n := range []*rig.Node{a, b} {
		n.ExpectConflicts()
		rig.Equal(t, n.Name+"'s files", n.Sh("grep -r . | LC_ALL=C sort | xargs"),
			"a:written b:written cur/1:2,S:mail 1 cur/3:2,:mail 3 cur/4:2,S:mail 4")
		rig.Equal(t, n.Name+"'s links", n.Sh("test a -ef b; stat -c %h a b cur/* | xargs"), "2 2 1 1 1")
	}
}

func TestCommitsToOneRepositoryWhileApart(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "git")
	a, b := rig.Pair(t)
	a.Sh(`git init -qb main; echo base > f; git add f; git commit -qm base`)
	heads := map[*rig.Node]string{}
	b.Apart(func() {
		for _, n := range []*rig.Node{a, b} {
			heads[n] = n.Sh(`echo $FICUS_NAME | tee f > $FICUS_NAME; git add .; git commit -qm $FICUS_NAME; git rev-parse HEAD`)
		}
		a.Sh("git repack -adq")
	})
	for n, head := range heads {
		n.Sh("git fsck --strict")
		rig.Equal(t, n.Name+"'s branch", n.Sh("git rev-parse main"), head)
	}
	a.Must("resolve", "--merge", a.Dir)
	a.Sync()
	for n, other := range map[*rig.Node]*rig.Node{a: b, b: a} {
		n.Sh("git fsck --strict")
		rig.Equal(t, "the other's commit", n.Sh("git show "+heads[other]+":f"), other.Name)
	}
}

func TestRemovingAFolderSparesTheOtherSideOfAConflict(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Write("d/e/plain", "text")
	editOnBoth(a, b, "d/e/f")
	a.Sh("rm -r d; test ! -e d")
	a.Await("d/e/f", "b")
	a.Sync()
	for _, n := range []*rig.Node{a, b} {
		n.ExpectConflicts("d/e/f remove/update")
		rig.Equal(t, n.Name+"'s files", n.Sh("grep -r ."), "d/e/f:b")
	}
	a.Sh("rm -r d")
	a.Sync()
	rig.Equal(t, "what is left", b.Sh("ls -A"), "")
}
