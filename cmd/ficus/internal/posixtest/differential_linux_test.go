package posixtest

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

// TestDifferential gives the same random operations to a mount and to a plain
// folder. FICUS_SOAK=1 runs many more, and FICUS_SEED picks the first seed.
func TestDifferential(t *testing.T) {
	t.Parallel()
	first, seeds, steps := uint64(1), uint64(1), 2500
	if os.Getenv("FICUS_SOAK") != "" {
		seeds, steps = 10, 20_000
	}
	if text := os.Getenv("FICUS_SEED"); text != "" {
		var err error
		first, err = strconv.ParseUint(text, 10, 64)
		rig.Check(t, err)
	}
	for seed := first; seed < first+seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { differ(t, seed, steps, false) })
		t.Run(fmt.Sprint("local seed ", seed), func(t *testing.T) { differ(t, seed, steps, true) })
	}
}

func differ(t *testing.T, seed uint64, steps int, local bool) {
	a, b := rig.Pair(t)
	if local {
		a.Must("policy", "set", a.Dir, "/work", "--local")
	}
	rig.Check(t, os.Mkdir(a.Path("work"), 0o755))
	mount, plain := newSide(a.Path("work"), seed), newSide(t.TempDir(), seed)
	defer mount.closeAll()
	defer plain.closeAll()
	stopPeer := writeElsewhere(t, b)
	defer stopPeer()
	var recent []string
	for step := 1; step <= steps; step++ {
		got, want := mount.step(), plain.step()
		if recent = append(recent[max(0, len(recent)-60):], want); got != want {
			t.Fatalf("step %d:\n%s\nbut the mount gave\n%s", step, strings.Join(recent, "\n"), got)
		}
		if step%1000 == 0 {
			mount.closeAll()
			plain.closeAll()
			a.Restart()
			sameTrees(t, plain.root, mount.root)
		}
	}
	stopPeer()
	mount.closeAll()
	if local {
		a.Must("fsck")
		a.Must("policy", "remove", a.Dir, "/work")
	}
	a.Sync()
	sameTrees(t, plain.root, mount.root)
	sameTrees(t, plain.root, b.Path("work"))
	a.SameTree(b.Dir)
	a.ExpectConflicts()
}

// writeElsewhere keeps a node changing files that the test does not look at.
func writeElsewhere(t *testing.T, n *rig.Node) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		for i := 0; ctx.Err() == nil; i++ {
			next := n.Path(fmt.Sprint("peer", i%3))
			if err := errors.Join(os.WriteFile(next, []byte(noise(uint64(i), i%9000)), 0o644), os.Rename(next, n.Path(fmt.Sprint("peer", i%7)))); err != nil {
				t.Error(err)
				return
			}
			time.Sleep(20 * time.Millisecond)
		}
	}()
	return func() { cancel(); <-done }
}

func sameTrees(t *testing.T, want, got string) {
	t.Helper()
	describe := func(root string) (lines []string) {
		firstName := map[uint64]string{}
		rig.Check(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
			var stat unix.Stat_t
			if err = errors.Join(err, unix.Lstat(path, &stat)); err != nil || path == root {
				return err
			}
			name := strings.TrimPrefix(path, root)
			if firstName[stat.Ino] == "" {
				firstName[stat.Ino] = name
			}
			xattrs, err := xattrsOf(path)
			target, _ := os.Readlink(path)
			var data []byte
			if err == nil && stat.Mode&unix.S_IFMT == unix.S_IFREG {
				data, err = os.ReadFile(path)
			}
			lines = append(lines, fmt.Sprintf("%s = %s %s %q %q %s", name, firstName[stat.Ino], describeStat(&stat), xattrs, target, digest(data)))
			return err
		}))
		return lines
	}
	if a, b := describe(want), describe(got); !slices.Equal(a, b) {
		t.Fatalf("%s has\n%s\nbut the plain folder has\n%s", got, strings.Join(b, "\n"), strings.Join(a, "\n"))
	}
}

// describeStat leaves out what filesystems differ in.
func describeStat(stat *unix.Stat_t) string {
	if stat.Mode&unix.S_IFMT == unix.S_IFDIR {
		return fmt.Sprintf("mode %o", stat.Mode)
	}
	mtime := "recent"
	if stat.Mtim.Sec < setTimesBefore {
		mtime = fmt.Sprint(stat.Mtim)
	}
	return fmt.Sprintf("mode %o links %d size %d mtime %s", stat.Mode, stat.Nlink, stat.Size, mtime)
}

func digest(data []byte) string { return fmt.Sprintf("%d:%.6x", len(data), sha256.Sum256(data)) }

// xattrsOf lists the user's extended attributes as NAME=VALUE, in order.
func xattrsOf(path string) (xattrs []string, err error) {
	buffer := make([]byte, 64<<10)
	n, err := unix.Llistxattr(path, buffer)
	for name := range strings.SplitSeq(string(buffer[:max(n, 0)]), "\x00") {
		if err == nil && strings.HasPrefix(name, "user.") {
			n, err = unix.Lgetxattr(path, name, buffer)
			xattrs = append(xattrs, name+"="+string(buffer[:max(n, 0)]))
		}
	}
	slices.Sort(xattrs)
	return xattrs, err
}

// side is one of the two trees. Both draw the same numbers for as long as they agree.
type side struct {
	*rand.Rand
	root  string
	files [4]int // -1 where none is open
	said  []string
}

func newSide(root string, seed uint64) *side {
	return &side{Rand: rand.New(rand.NewPCG(seed, 0)), root: root, files: [4]int{-1, -1, -1, -1}}
}

// step runs one operation, and describes it with its outcome.
func (s *side) step() string {
	op := operations[s.IntN(len(operations))]
	s.said = []string{op.name}
	err := op.run(s)
	if errno, is := errors.AsType[unix.Errno](err); is {
		err = errno // without the path
	}
	return fmt.Sprint(strings.Join(s.said, " "), ": ", err)
}

func say[T any](s *side, value T) T {
	s.said = append(s.said, fmt.Sprint(value))
	return value
}

func (s *side) closeAll() {
	for slot := range s.files {
		_ = s.close(slot) // what it loses shows in the comparison
	}
}

func (s *side) close(slot int) error {
	file := s.files[slot]
	s.files[slot] = -1
	return unix.Close(file)
}
