package e2e

import (
	"fmt"
	"os"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

func TestAHomeRestoredFromAnOldCopy(t *testing.T) {
	t.Parallel()
	for _, collected := range []bool{false, true} {
		t.Run(fmt.Sprint("collected=", collected), func(t *testing.T) {
			t.Parallel()
			a, b := rig.Pair(t)
			a.Sh("mkdir d; echo base | tee d/removed d/edited clash later > same")
			a.Sync()
			a.Must("offline")
			a.Stop()
			backup := a.CopyHome()
			a.Start()
			a.Must("online")
			if !collected {
				holder := rig.NewNode(t, "absent")
				holder.Join(a)
				holder.Must("stop")
			}
			a.Sh("rm -r d; echo later | tee clash later > made-later")
			a.Sync()
			if collected {
				rig.AwaitCollection(a, b)
			}
			a.Stop()
			rig.Check(t, os.RemoveAll(a.Home))
			rig.Check(t, os.Rename(backup.Home, a.Home))

			a.Start()
			a.Sh("test -e d/removed; echo restored | tee clash d/edited > made-restored")
			a.Must("online")
			a.Await("made-later", "later\n")
			b.Await("made-restored", "restored\n")
			a.Sync()
			for _, n := range []*rig.Node{a, b} {
				rig.Equal(t, n.Name+"'s files", n.Sh("grep -r . --exclude clash | sort | xargs"),
					"d/edited:restored later:later made-later:later made-restored:restored same:base")
				n.ExpectConflicts("clash update/update", "d/edited remove/update")
				rig.Equal(t, "the sides", conflictTexts(n, "clash"), "a:later a:restored")
				rig.Equal(t, "unsent", n.Status().Unsent, 0)
			}
		})
	}
}

func TestACloneRunsBesideItsOriginal(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("mkdir d; echo base | tee d/removed d/edited > clash")
	a.Sync()
	clone := a.Clone()
	all := []*rig.Node{a, b, clone}
	for i, writer := range all {
		writer.Write("turns", fmt.Sprint(i))
		for _, n := range all {
			n.Await("turns", fmt.Sprint(i))
		}
	}

	// The two count as one member, so collection does not wait for the clone.
	clone.Must("offline")
	clone.Sh("echo clone | tee clash d/edited > made-by-clone")
	a.Sh("rm -r d; echo original | tee clash > made-by-original")
	a.Sync()
	rig.AwaitCollection(a, b)
	clone.Must("online")
	clone.Await("made-by-original", "original\n")
	a.Await("made-by-clone", "clone\n")
	clone.Sync()
	b.Sync()
	for _, n := range all {
		rig.Equal(t, "the files", n.Sh("find * -type f | sort | xargs"), "clash d/edited made-by-clone made-by-original turns")
		n.ExpectConflicts("clash update/update", "d/edited remove/update")
		rig.Equal(t, "the sides", conflictTexts(n, "clash"), "a:clone a:original")
	}

	// They also find each other with no third node.
	b.Stop()
	clone.Sh("ficus resolve clash --mine")
	a.Await("clash", "clone\n")
}
