package e2e

import (
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// The sides that splitWorld leaves.
const (
	sideOfA = "keep=base new/a=a one=a two=base"
	sideOfB = "gone=base keep=base one=base two=b"
)

// newWorld declares and fills the unit DIR/world.
func newWorld(n *rig.Node, dir string) {
	n.T.Helper()
	n.Must("policy", "set", n.Path(dir), "world/", "--unit")
	n.Sh("cd " + dir + "; mkdir world; cd world; for f in one two keep gone; do echo base > $f; done")
}

// splitWorld changes different files on two nodes, which only a unit makes a conflict of.
func splitWorld(a, b *rig.Node, path string) {
	a.T.Helper()
	apart([]*rig.Node{a, b}, func() {
		a.Sh("cd " + path + "; echo a > one; rm gone; mkdir new; echo a > new/a")
		b.Sh("cd " + path + "; echo b > two")
	})
}

func worldOn(n *rig.Node, path string) string {
	n.T.Helper()
	return n.Sh("cd " + path + "; grep -r . | tr : = | LC_ALL=C sort | xargs")
}

func expectWorld(path, want string, nodes ...*rig.Node) {
	for _, n := range nodes {
		n.T.Helper()
		rig.Equal(n.T, n.Name+"'s "+path, worldOn(n, path), want)
	}
}

func worldInConflict(t *testing.T) (a, b *rig.Node) {
	t.Helper()
	a, b = rig.Pair(t)
	newWorld(a, ".")
	splitWorld(a, b, "world")
	a.ExpectConflicts("world unit")
	return a, b
}

func resolveWorld(n *rig.Node, path, flag string, others ...*rig.Node) {
	n.T.Helper()
	n.Must("resolve", n.Path(path), flag)
	all := append([]*rig.Node{n}, others...)
	syncAll(all...)
	expectNoConflicts(all...)
}

func TestAUnitsSidesLast(t *testing.T) {
	t.Parallel()
	a, b := worldInConflict(t)
	for range 2 {
		for _, n := range []*rig.Node{a, b} {
			n.Must("gc", "--keep-history", "0s")
			n.Restart()
			n.ExpectConflicts("world unit")
		}
		syncAll(a, b)
	}
	expectWorld("world", sideOfA, a)
	expectWorld("world", sideOfB, b)

	a.Sh("cd world; echo later > keep; mv new old")
	b.Sh("cd world; echo later > gone; rm one")
	syncAll(a, b)
	a.Must("gc", "--keep-history", "0s")
	a.Restart()
	resolveWorld(a, "world", "--both", b)
	expectWorld("world", "keep=later old/a=a one=a two=base", a, b)
	expectWorld("world.conflict-b", "gone=later keep=base two=b", a, b)
}

func TestJoiningDuringAUnitsConflict(t *testing.T) {
	t.Parallel()
	a, b := worldInConflict(t)
	c := rig.NewNode(t, "c")
	c.Start()
	c.Join(a)
	syncAll(a, b, c)
	c.ExpectConflicts("world unit")
	other, shown := map[string]string{sideOfA: sideOfB, sideOfB: sideOfA}, worldOn(c, "world")
	if other[shown] == "" {
		t.Fatalf("c shows a mixture: %s", shown)
	}
	resolveWorld(c, "world", "--theirs", a, b)
	expectWorld("world", other[shown], a, b, c)
}

func TestADeclaredUnitOnDemand(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"pinned", "unpinned"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			a, b := rig.Volume(t, "a")[0], rig.NewNode(t, "b")
			b.Start()
			b.JoinOnDemand(a)
			for flag, want := range map[string]string{"mine": sideOfB, "theirs": sideOfA, "both": sideOfB} {
				path := flag + "/world"
				a.Sh("mkdir " + flag)
				newWorld(a, flag)
				// Small files travel with their records.
				a.Sh("cd " + path + "; for f in *; do yes '' | head -c 100000 >> $f || true; done")
				syncAll(a, b)
				if mode == "pinned" {
					b.Must("pin", b.Path(path))
				}
				apart([]*rig.Node{a, b}, func() {
					a.Sh("cd " + path + "; sed -i s/base/a/ one; rm gone; mkdir new; { cat one; echo; } > new/a")
					b.Sh("cd " + path + "; echo b > next; mv next two")
				})
				b.ExpectConflicts(path + " unit")
				a.Must("gc", "--keep-history", "0s")
				expectWorld(path, sideOfB, b)
				resolveWorld(b, path, "--"+flag, a)
				expectWorld(path, want, a, b)
			}
			expectWorld("both/world.conflict-a", sideOfA, a, b)
		})
	}
}

func TestADeclaredUnitInAGraft(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Must("graft", "create", a.Path("g"))
	a.Sync()
	b.Must("pin", b.Path("g"))
	newWorld(a, "g")
	splitWorld(a, b, "g/world")
	b.ExpectConflicts("g/world unit")
	expectWorld("g/world", sideOfA, a)
	expectWorld("g/world", sideOfB, b)
	resolveWorld(a, "g/world", "--theirs", b)
	expectWorld("g/world", sideOfB, a, b)
}

func TestTheSideThatLostCanBeRestored(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--mine", "--theirs"} {
		t.Run(flag, func(t *testing.T) {
			t.Parallel()
			a, b := worldInConflict(t)
			then, resolver := now(), map[string]*rig.Node{"--mine": b, "--theirs": a}[flag]
			resolveWorld(resolver, "world", flag, a, b)
			expectWorld("world", sideOfB, a, b)
			for _, n := range []*rig.Node{a, resolver} {
				expectOutput(t, n.Must("history", n.Path("world")), "new/a", "one")
			}
			a.Must("restore", a.Path("world"), "--at", then, "--exact")
			syncAll(a, b)
			expectNoConflicts(a, b)
			expectWorld("world", sideOfA, a, b)
		})
	}
}

func TestTurningAUnitOff(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{
		"removed":   {"remove", "up", "world/"},
		"replaced":  {"set", "up", "world/", "--no-unit"},
		"overruled": {"set", "up/deep", "*", "--no-unit"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := rig.Pair(t)
			a.Sh("mkdir -p up/deep/world; cd up/deep/world; for f in one two keep gone; do echo base > $f; done")
			a.Must("policy", "set", a.Path("up"), "world/", "--unit")
			a.Write("up/deep/world/keep", "later")
			syncAll(a, b)
			a.Must(append([]string{"policy", args[0], a.Path(args[1])}, args[2:]...)...)
			splitWorld(a, b, "up/deep/world")
			expectNoConflicts(a, b)
			expectWorld("up/deep/world", "keep=later new/a=a one=a two=b", a, b)
		})
	}
}

func TestAUnitLastsAsLongAsItsConflict(t *testing.T) {
	t.Parallel()
	a, b := worldInConflict(t)
	a.Must("policy", "remove", a.Dir, "world/")
	apart([]*rig.Node{a, b}, func() {
		a.Write("world/x", "a")
		b.Write("world/y", "b")
	})
	resolveWorld(a, "world", "--both", b)
	expectWorld("world", sideOfA+" x=a", a, b)
	expectWorld("world.conflict-b", sideOfB+" y=b", a, b)
	apart([]*rig.Node{a, b}, func() {
		a.Write("world/x", "again")
		b.Write("world/z", "b")
	})
	expectNoConflicts(a, b)
}

func TestLeavingKeepsAUnitsSide(t *testing.T) {
	t.Parallel()
	a, b := worldInConflict(t)
	b.Sh("echo later > world/keep")
	b.Must("leave", b.Dir)
	a.Must("gc", "--keep-history", "0s")
	a.Restart()
	a.ExpectConflicts("world unit")
	a.Must("resolve", a.Path("world"), "--both")
	expectWorld("world", sideOfA, a)
	expectWorld("world.conflict-b", "gone=base keep=later one=base two=b", a)
}

func TestLocalFilesInAUnit(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Must("policy", "set", a.Dir, "*.tmp", "--local")
	newWorld(a, ".")
	apart([]*rig.Node{a, b}, func() {
		a.Sh("echo a > world/x.tmp")
		b.Sh("echo b > world/x.tmp")
	})
	expectNoConflicts(a, b)
	splitWorld(a, b, "world")
	a.Sh("echo a > world/new/y.tmp")
	resolveWorld(a, "world", "--theirs", b)
	expectWorld("world", "gone=base keep=base new/y.tmp=a one=base two=b x.tmp=a", a)
	expectWorld("world", sideOfB+" x.tmp=b", b)
}
