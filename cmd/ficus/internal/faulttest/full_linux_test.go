package faulttest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

const (
	smallDisk  = 500_000_000
	everything = smallDisk
)

// onSmallDisk starts a node with a new volume, and leaves it only so much room.
func onSmallDisk(t *testing.T, room int64) (*rig.Node, *disk) {
	n, d := nodeOnDisk(t, "small", smallDisk)
	n.Start()
	n.Must("init", n.Dir)
	d.takeSpace(free(t, n.Dir) - room)
	return n, d
}

// fill writes files until the disk refuses, and returns those that were closed without error.
func fill(n *rig.Node, prefix string, size int) (written []string) {
	n.T.Helper()
	for i := 0; i*size < smallDisk; i++ {
		path := fmt.Sprint(prefix, i)
		err := os.WriteFile(n.Path(path), noise(path, size), 0o644)
		if errors.Is(err, syscall.ENOSPC) {
			return written
		}
		rig.Check(n.T, err)
		written = append(written, path)
	}
	n.T.Fatal("the disk never filled")
	return nil
}

func expectFull(n *rig.Node) {
	n.T.Helper()
	if err := os.WriteFile(n.Path("too-much"), noise("too-much", 8*mib), 0o644); !errors.Is(err, syscall.ENOSPC) {
		n.T.Fatalf("a write to the full disk: %v", err)
	}
}

func expectAbout(t *testing.T, what string, got, least, most int64) {
	t.Helper()
	if got < least || got > most {
		t.Fatalf("%s: %d MiB, want %d to %d", what, got/mib, least/mib, most/mib)
	}
}

func TestFullFromOwnWrites(t *testing.T) {
	t.Parallel()
	const size = 3 * mib
	n, d := nodeOnDisk(t, "small", smallDisk)
	empty := free(t, d.dir)
	n.Start()
	n.Must("init", n.Dir)
	// A member that is away keeps removed names from being collected.
	away := rig.NewNode(t, "away")
	away.Start()
	away.Join(n)
	away.Stop()
	expectAbout(t, "the reserve", empty-free(t, n.Dir), 70*mib, 80*mib)
	d.takeSpace(free(t, n.Dir) - int64(soakOr(smallDisk, 60*mib)))
	room := free(t, n.Dir)
	written := fill(n, "first-", size)
	expectAbout(t, "what fitted", int64(len(written))*size, room-2*size, room)
	expectAbout(t, "df when full", free(t, n.Dir), 0, size)
	n.Restart()
	expectFull(n)

	// Every other file goes, so space comes back only by compaction, and out of history.
	var kept []string
	for i, path := range written {
		if i%2 == 0 {
			rig.Check(t, os.Remove(n.Path(path)))
		} else {
			kept = append(kept, path)
		}
	}
	removed := int64(len(written)-len(kept)) * size
	expectAbout(t, "df after rm", free(t, n.Dir), removed*9/10-size, removed+size)
	again := fill(n, "second-", size)
	expectAbout(t, "what fitted again", int64(len(again))*size, removed-2*size, removed+size)
	n.Sh("sync " + again[0])
	n.Kill()
	n.Start()
	for _, path := range append(kept, again...) {
		expectNoise(n, path, size)
	}
	expectClean(n)
}

func TestFullFromAnotherProgram(t *testing.T) {
	t.Parallel()
	const size = 4 * mib
	n, d := onSmallDisk(t, 40*mib)
	written := fill(n, "file-", size)
	n.Sh("sync " + written[0])

	// It takes whatever the daemon frees too, until the ballast is spent.
	for i, path := range written[:4] {
		d.takeSpace(everything)
		expectFull(n)
		rig.Check(t, os.Remove(n.Path(path)))
		n.Sh("sync .")
		expectNoise(n, written[4], size)
		d.takeSpace(everything)
		switch i {
		case 1:
			n.Kill()
			n.Start()
		case 2:
			n.Restart()
		}
	}
	expectClean(n)
	n.Restart()
	rig.Equal(t, "the removed files", n.Sh("ls "+strings.Join(written[:4], " ")+" 2>/dev/null || true"), "")

	for d.hogs > 1 {
		d.releaseSpace()
	}
	writeNoise(n, "after", 2*size)
	n.Restart()
	expectNoise(n, "after", 2*size)
	for _, path := range written[4:] {
		expectNoise(n, path, size)
	}
	expectClean(n)
}

func TestFullKeepsAWriteThatWasAccepted(t *testing.T) {
	t.Parallel()
	n, d := onSmallDisk(t, 20*mib)
	file, err := os.Create(n.Path("open"))
	rig.Check(t, err)
	_, err = file.Write(noise("open", 3*mib))
	rig.Check(t, err)
	d.takeSpace(everything)
	rig.Check(t, errors.Join(file.Sync(), file.Close()))
	d.cutPower(n)
	n.Start()
	expectNoise(n, "open", 3*mib)
}

func TestFullInATransfer(t *testing.T) {
	t.Parallel()
	small, d := onSmallDisk(t, 20*mib)
	big := rig.NewNode(t, "big")
	big.Start()
	big.Join(small)
	writeNoise(big, "old", 8*mib)
	writeNoise(big, "other/kept", mib)
	big.Sync()
	big.Must("offline")
	writeNoise(big, "huge/file", 30*mib)
	big.Must("online")
	if result := small.Run("sync"); result.Status != 1 || !strings.Contains(result.Err, "the disk is full") {
		t.Fatalf("sync on a full disk: %+v", result)
	}
	if data, err := os.ReadFile(small.Path("huge/file")); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("a file that did not fit shows %d bytes: %v", len(data), err)
	}
	expectNoise(small, "other/kept", mib)

	// Removals still travel both ways, and the user's writes come before the transfer's.
	big.Sh("rm old")
	rig.Eventually(t, "the removal arrives", func() bool { return !exists(small.Path("old")) })
	small.Sh("rm other/kept")
	rig.Eventually(t, "the removal leaves", func() bool { return !exists(big.Path("other/kept")) })
	small.Restart()
	rig.Eventually(t, "a write finds room", func() bool { return os.WriteFile(small.Path("own"), noise("own", mib), 0o644) == nil })

	d.releaseSpace()
	rig.Eventually(t, "the transfer ends by itself", func() bool { return hasNoise(small, "huge/file", 30*mib) })
	rig.Eventually(t, "the write arrives", func() bool { return hasNoise(big, "own", mib) })
	expectClean(small)
}

func TestAFileThatDoesNotFitHoldsNothingBack(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "git")
	small, d := onSmallDisk(t, 20*mib)
	big := rig.NewNode(t, "big")
	big.Start()
	big.Join(small)
	writeNoise(big, "image", 12*mib)
	big.Sh(": > begun; echo 1 > todo; echo old > replaced; git init -q repo; cd repo; echo 1 > f; git add f; git commit -qm 1; ficus sync")

	big.Must("offline")
	for _, path := range []string{"new", "begun", "replaced", "repo/untracked"} {
		writeNoise(big, path, 25*mib)
	}
	// These are larger than the room too, but bring little.
	big.Sh(`printf X | dd of=image bs=1 seek=99 conv=notrunc; truncate -s 1G sparse; echo end >> sparse
		echo 2 > todo; cd repo; echo 2 > f; git commit -qam 2; ficus online`)
	for _, n := range []*rig.Node{small, big} {
		result := n.Run("sync")
		if result.Status != 1 || strings.Contains(result.Out, "in sync") || !strings.Contains(result.Err, "the disk is full") || !strings.Contains(result.Out, "repo/untracked does not fit") {
			t.Fatalf("%s's sync gave %+v", n.Name, result)
		}
	}
	const arrived = "cat todo; tail -c 4 sparse; sha256sum image; git -C repo log --format=%s; git -C repo fsck"
	rig.Equal(t, "what else arrived", small.Sh(arrived), big.Sh(arrived))
	rig.Equal(t, "big's unsent changes", big.Status().Unsent, 4)
	expectAbout(t, "what small stores", small.Status().Stored, 12*mib, 13*mib)
	expectNoise(small, "begun", 25*mib)

	small.Must("offline")
	small.Restart()
	noRoom := rig.JSON[struct {
		Volumes []struct {
			NoRoom []string `json:"no_room"`
		}
	}](small, "status").Volumes[0].NoRoom
	slices.Sort(noRoom)
	rig.Equal(t, "what status names", fmt.Sprint(noRoom), "[begun new replaced repo/untracked]")
	small.Expect("replaced", "old\n")
	if data, err := os.ReadFile(small.Path("begun")); err == nil {
		t.Fatalf("offline, a file that did not fit reads as %d bytes", len(data))
	}

	// A commit whose object does not fit waits whole, with its checkout, and keeps nothing else waiting.
	big.Sh("cd repo; git add untracked; git commit -qm 3; echo 3 > f; echo 3 > ../todo")
	small.Must("online")
	small.Run("sync")
	rig.Equal(t, "the repository", small.Sh("cat todo repo/f; git -C repo log --format=%s; git -C repo fsck"), "3\n2\n2\n1")

	d.releaseSpace()
	small.Sync()
	small.SameTree(big.Dir)
	expectClean(small)
}

func TestAnImportPassesOverAFileThatDoesNotFit(t *testing.T) {
	t.Parallel()
	n, _ := onSmallDisk(t, 20*mib)
	writeNoise(n, "removed", 5*mib)
	n.Sh("rm removed; mkdir ../source; head -c 30M /dev/urandom > ../source/big; echo x > ../source/small")
	if r := n.Run("import", filepath.Join(n.Root, "source"), n.Dir); r.Status != 1 || !strings.Contains(r.Err, `big": it does not fit`) {
		t.Fatalf("the import gave %+v", r)
	}
	n.Expect("small", "x\n")
	n.Must("restore", n.Path("removed"))
	expectNoise(n, "removed", 5*mib)
}
