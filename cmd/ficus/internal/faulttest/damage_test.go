package faulttest

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// corrupt flips a byte at the last place where some bytes are, in each of a node's
// files that match a pattern. It fails the test if there is none.
func corrupt(n *rig.Node, pattern string, bytesThere []byte) {
	n.T.Helper()
	paths, err := filepath.Glob(filepath.Join(n.Home, pattern))
	rig.Check(n.T, err)
	hit := false
	for _, path := range paths {
		data, err := os.ReadFile(path)
		rig.Check(n.T, err)
		if at := bytes.LastIndex(data, bytesThere); at >= 0 {
			file, err := os.OpenFile(path, os.O_WRONLY, 0)
			rig.Check(n.T, err)
			_, err = file.WriteAt([]byte{data[at] ^ 1}, int64(at))
			rig.Check(n.T, errors.Join(err, file.Close()))
			hit = true
		}
	}
	if !hit {
		n.T.Fatalf("no %s of %s has %.40q", pattern, n.Name, bytesThere)
	}
}

const rotSize = 300_000

// corruptFile damages the middle of a file that writeNoise made.
func corruptFile(n *rig.Node, path string) {
	n.T.Helper()
	corrupt(n, "volumes/*/packs/*.pack", noise(path, rotSize)[rotSize/2:][:12])
}

func expectEIO(n *rig.Node, path string) {
	n.T.Helper()
	if data, err := os.ReadFile(n.Path(path)); !errors.Is(err, syscall.EIO) || !bytes.HasPrefix(noise(path, rotSize), data) {
		n.T.Fatalf("%s: reading %s gave %d bytes and %v", n.Name, path, len(data), err)
	}
}

func TestDamageIsHealedFromAPeer(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	names := []string{"read", "dir/\x1b[2Jrepaired", "sound"}
	for _, name := range names {
		writeNoise(a, name, rotSize)
	}
	a.Sync()
	corruptFile(b, names[0])
	corruptFile(b, names[1])
	b.Must("offline")
	expectEIO(b, "read")
	expectNoise(b, "sound", rotSize)
	const both = "read: its content is damaged, repaired=false\ndir/\x1b[2Jrepaired: its content is damaged, repaired=false"
	rig.Equal(t, "a repair without a peer", fsck(b, "--repair").problems(), both)
	if result := b.Run("fsck"); result.Status != 1 || !strings.Contains(result.Out, `dir/\x1b[2Jrepaired`) {
		t.Fatalf("fsck: %+v", result)
	}

	b.Must("online")
	b.Restart() // so that it is the read that finds the damage
	b.Sync()
	expectNoise(b, "read", rotSize)
	b.Stop()
	const left = "dir/\x1b[2Jrepaired: its content is damaged, repaired="
	rig.Equal(t, "fsck with the daemon stopped", fsck(b).problems(), left+"false")
	rig.Equal(t, "a repair", fsck(b, "--repair").problems(), left+"true")
	a.Stop()
	for _, name := range names {
		expectNoise(b, name, rotSize)
	}
	expectClean(b)
}

func TestDamageWithNoGoodCopyStallsNothingElse(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	writeNoise(a, "edited", 1000)
	a.Sync()
	a.Must("offline")
	for _, name := range []string{"new", "edited", "later"} {
		writeNoise(a, name, rotSize)
	}
	corruptFile(a, "new")
	corruptFile(a, "edited")
	a.Restart()
	a.Must("online")
	rig.Eventually(t, "the later file in that folder arrives", func() bool { return hasNoise(b, "later", rotSize) })
	expectEIO(a, "new")
	expectEIO(b, "new")
	expectNoise(b, "edited", 1000) // the last good version stays, as a conflict
	b.ExpectConflicts("edited update/update")
	if found := fsck(b).problems(); !strings.Contains(found, "new: its content is missing") {
		t.Fatalf("b's fsck: %s", found)
	}

	// Writing the same bytes again, as from a backup, heals both nodes.
	writeNoise(a, "new", rotSize)
	rig.Eventually(t, "the restored file arrives", func() bool { return hasNoise(b, "new", rotSize) })
	a.Sh("rm edited")
	a.Sync()
	a.Must("resolve", "--delete", a.Path("edited"))
	a.Sync()
	rig.AwaitCollection(a)
	a.Must("gc", "--keep-history", "0s")
	expectClean(a)
}
