package e2e

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

func openIn(n *rig.Node, path string, flags int) *os.File {
	n.T.Helper()
	file, err := os.OpenFile(n.Path(path), flags, 0o644)
	rig.Check(n.T, err)
	n.T.Cleanup(func() { _ = file.Close() }) // most tests have closed it
	return file
}

func writeTo(t *testing.T, file *os.File, text string) {
	t.Helper()
	_, err := file.WriteString(text)
	rig.Check(t, err)
}

func allOf(t *testing.T, file *os.File) string {
	t.Helper()
	data, err := io.ReadAll(io.NewSectionReader(file, 0, 1<<30))
	rig.Check(t, err)
	return string(data)
}

func mapShared(t *testing.T, file *os.File, size, protection int) []byte {
	t.Helper()
	data, err := unix.Mmap(int(file.Fd()), 0, size, protection, unix.MAP_SHARED)
	rig.Check(t, err)
	return data
}

// conflictTexts returns the text of each version in the conflict at a path, by node.
func conflictTexts(n *rig.Node, path string) string {
	n.T.Helper()
	var sides []string
	for _, conflict := range rig.JSON[[]rig.Conflict](n, "conflicts", n.Path(path)) {
		for _, version := range conflict.Versions {
			text := "(removed)"
			if !version.Deleted {
				text = n.Must("cat", n.Path(path), "--version", version.ID)
			}
			sides = append(sides, version.Node+":"+text)
		}
	}
	slices.Sort(sides)
	return strings.Join(sides, " ")
}

func TestOldHandlesAndMappingsKeepTheirVersion(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	old, next := strings.Repeat("old ", 100_000), strings.Repeat("new", 1000)
	for _, path := range []string{"edited", "removed"} {
		a.Write(path, old)
	}
	a.Sync()
	edited, removed := openIn(b, "edited", os.O_RDONLY), openIn(b, "removed", os.O_RDONLY)
	mapping := mapShared(t, edited, len(old), unix.PROT_READ)
	defer func() { rig.Check(t, unix.Munmap(mapping)) }()

	// Nothing has been read yet, so the kernel's cache cannot stand in for the store.
	a.Write("edited", next)
	a.Sh("rm removed")
	a.Sync()
	b.Must("gc", "--keep-history", "0s")
	b.Expect("edited", next)
	absent(t, b.Path("removed"))
	rig.Equal(t, "whether the mapping is the old version", string(mapping) == old, true)
	for _, file := range []*os.File{edited, removed} {
		rig.Equal(t, "whether "+file.Name()+" is the old version", allOf(t, file) == old, true)
	}
	var byHandle, byName syscall.Stat_t
	rig.Check(t, syscall.Fstat(int(edited.Fd()), &byHandle))
	rig.Check(t, syscall.Stat(b.Path("edited"), &byName))
	rig.Equal(t, "the inode number", byHandle.Ino, byName.Ino)
	rig.Equal(t, "the sizes", [2]int64{byHandle.Size, byName.Size}, [2]int64{int64(len(old)), int64(len(next))})
}

func TestWritesThroughAnOutdatedHandleAreKept(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	handles := map[string]*os.File{}
	paths := []string{"collected/deep/f", "edited", "removed", "replaced"}
	for _, path := range paths {
		a.Write(path, "base")
	}
	a.Sync()
	for _, path := range paths {
		handles[path] = openIn(b, path, os.O_RDWR|os.O_APPEND)
	}
	a.Sh("rm -r collected")
	a.Must("gc", "--keep-history", "0s")
	b.Must("gc", "--keep-history", "0s")
	rig.AwaitCollection(a, b)
	a.Sh("printf theirs > edited; printf theirs > new; mv new replaced; rm removed")
	a.Sync()
	rig.Equal(t, "b's files", b.Sh("grep -r . | sort | xargs"), "edited:theirs replaced:theirs")

	for _, file := range handles {
		writeTo(t, file, "+late")
		rig.Equal(t, "what the handle reads", allOf(t, file), "base+late")
		rig.Check(t, file.Close())
	}
	b.Sync()
	for _, n := range []*rig.Node{a, b} {
		n.ExpectConflicts("collected/deep/f remove/update", "edited update/update", "removed remove/update", "replaced update/update")
		for _, path := range []string{"collected/deep/f", "removed"} {
			n.Expect(path, "base+late")
		}
		for _, path := range []string{"edited", "replaced"} {
			n.Expect(path, "theirs")
			rig.Equal(t, path, conflictTexts(n, path), "a:theirs b:base+late")
		}
	}
}

func TestALockedOrMappedFileStaysOnItsVersion(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("printf old | tee fcntl flock mapped removed replaced written > free")
	a.Sync()
	files := map[string]*os.File{}
	for _, path := range []string{"fcntl", "flock", "mapped", "removed", "replaced", "written"} {
		files[path] = openIn(b, path, os.O_RDWR)
	}
	// This kind of fcntl lock outlasts the test's closing of other descriptors.
	rig.Check(t, unix.FcntlFlock(files["fcntl"].Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK}))
	for _, path := range []string{"flock", "removed", "replaced"} {
		rig.Check(t, unix.Flock(int(files[path].Fd()), unix.LOCK_EX))
	}
	mapped, written := mapShared(t, files["mapped"], 3, unix.PROT_WRITE), mapShared(t, files["written"], 3, unix.PROT_WRITE)
	rig.Check(t, files["written"].Close())

	a.Sh("printf new | tee fcntl flock mapped written free > tmp; mv tmp replaced; rm removed")
	for n, where := range map[*rig.Node]string{a: "on b", b: "here"} {
		said := n.Sync()
		for path := range files {
			if !strings.Contains(said, path+" is open or locked "+where) {
				t.Fatalf("%s's sync says nothing of %s:\n%s", n.Name, path, said)
			}
			b.Expect(path, "old")
		}
	}
	b.Expect("free", "new")
	rig.Equal(t, "files held", len(b.Status().Held), len(files))
	rig.Equal(t, "another's try for the lock", b.Try("flock -n flock true").Status, 1)

	// The files stay open: letting go of the lock or the mapping is enough.
	copy(written, "map")
	rig.Check(t, unix.Munmap(written))
	rig.Check(t, unix.Munmap(mapped))
	rig.Check(t, unix.FcntlFlock(files["fcntl"].Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK}))
	for _, path := range []string{"flock", "removed", "replaced"} {
		rig.Check(t, unix.Flock(int(files[path].Fd()), unix.LOCK_UN))
	}
	for _, path := range []string{"fcntl", "flock", "mapped", "replaced"} {
		b.Await(path, "new")
	}
	b.Sync()
	absent(t, b.Path("removed"))
	rig.Equal(t, "files held", len(b.Status().Held), 0)
	a.ExpectConflicts("written update/update")
	rig.Equal(t, "the sides", conflictTexts(a, "written"), "a:new b:map")
}

func TestAnEmptiedFileIsNotPublishedBeforeItIsFilled(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Write("f", "old")
	a.Sync()
	slow := a.Launch("sh", "-c", `exec 3>&1; { echo emptied >&3; read -r text; printf %s "$text"; } > f`)
	slow.Line()
	// A file that stays open goes out by the timer, which has then seen f too.
	writeTo(t, openIn(a, "later", os.O_WRONLY|os.O_CREATE), "sealed")
	b.Await("later", "sealed")
	b.Expect("f", "old")
	a.Sync()
	b.Expect("f", "old")
	rig.Equal(t, "unsent", a.Status().Unsent, 1)
	slow.Say("new")
	slow.End()
	b.Await("f", "new")

	a.Sh(": > f")
	b.Await("f", "")
}

func TestTailFollowsALogThatIsNeverClosed(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	log := openIn(a, "log", os.O_WRONLY|os.O_CREATE|os.O_APPEND)
	a.Sync()
	tail := b.Launch("tail", "-n", "+1", "-s", "0.02", "-f", "log")
	for round, lines := range []int{1, 1, 700, 3, 20_000, 1} {
		var text strings.Builder
		for i := range lines {
			fmt.Fprintf(&text, "round %d, line %d\n", round, i)
		}
		writeTo(t, log, text.String())
		if round > 1 { // the first travel by themselves
			a.Sync()
		}
		for line := range strings.Lines(text.String()) {
			rig.Equal(t, "the next line", tail.Line()+"\n", line)
		}
	}
	b.ExpectConflicts()
}
