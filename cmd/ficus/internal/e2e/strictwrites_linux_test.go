package e2e

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

func open(n *rig.Node, path string, flags int) int {
	n.T.Helper()
	fd, err := unix.Open(n.Path(path), flags|unix.O_CLOEXEC, 0o644)
	rig.Check(n.T, err)
	n.T.Cleanup(func() { _ = unix.Close(fd) }) // its daemon may have been killed
	return fd
}

func writeWith(t *testing.T, fd int, text string, flags int) {
	t.Helper()
	_, err := unix.Pwritev2(fd, [][]byte{[]byte(text)}, -1, flags)
	rig.Check(t, err)
}

func TestEveryWayToAppendHasOneEnd(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("mkdir s; touch s/{early,fcntl,call}")
	early := open(a, "s/early", unix.O_RDWR|unix.O_APPEND)
	a.Sh("ficus strict on s --voters a,b")
	later := open(a, "s/fcntl", unix.O_RDWR)
	_, err := unix.FcntlInt(uintptr(later), unix.F_SETFL, unix.O_APPEND)
	rig.Check(t, err)
	for name, way := range map[string]struct{ fd, flags int }{"early": {early, 0}, "fcntl": {later, 0}, "call": {open(a, "s/call", unix.O_RDWR), unix.RWF_APPEND}} {
		for i := range 2 {
			writeWith(t, way.fd, fmt.Sprint("a", i), way.flags)
			b.Sh(fmt.Sprintf("printf b%d >> s/%s", i, name))
		}
		writeWith(t, way.fd, "a2", way.flags)
		for _, n := range []*rig.Node{a, b} {
			n.Expect("s/"+name, "a0b0a1b1a2")
		}
		rig.Eventually(t, "the writer reads its own file aright", func() bool {
			data := make([]byte, 100)
			n, err := unix.Pread(way.fd, data, 0)
			return err == nil && string(data[:n]) == "a0b0a1b1a2"
		})
	}
}

func TestEveryWayToWriteSynchronouslyReachesAMajority(t *testing.T) {
	a, b, _ := strictTrio(t, "true")
	for i, way := range []struct{ open, call int }{
		{unix.O_APPEND | unix.O_SYNC, 0}, {unix.O_APPEND | unix.O_DSYNC, 0}, {unix.O_APPEND, unix.RWF_DSYNC}, {unix.O_SYNC, 0}, {0, unix.RWF_SYNC | unix.RWF_APPEND},
	} {
		path := fmt.Sprint("s/", i)
		a.AwaitView()
		writeWith(t, open(a, path, unix.O_WRONLY|unix.O_CREAT|way.open), "synced", way.call)
		a.Kill()
		if i == 0 {
			b.Expect(path, "synced")
		}
		a.Start()
		rig.Equal(t, path, a.Must("cat", a.Path(path)), "synced")
	}
}

func TestNothingInAStrictFolderIsLocal(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("mkdir -p p/s; ficus policy set . '*.lock' --local; ficus policy set . build/ --local; mkdir build; echo a > p/s/a.lock; ficus sync")
	b.Sh("mkdir p/s/build; echo b > p/s/build/f")
	a.Refuses(1, `has local files ("p/s/a.lock")`, "strict", "on", a.Path("p/s"), "--voters", "a,b")
	a.Sh("rm p/s/a.lock; ficus strict on p/s --voters a,b")
	a.Refuses(1, "nothing in a strict folder is local", "policy", "set", a.Path("p/s"), "*.o", "--local")
	a.Await("p/s/build/f", "b\n")

	const exclusive = os.O_CREATE | os.O_EXCL | os.O_WRONLY
	open(a, "p/s/db.lock", exclusive)
	if _, err := os.OpenFile(b.Path("p/s/db.lock"), exclusive, 0o644); !errors.Is(err, os.ErrExist) {
		t.Fatalf("a second O_EXCL gave %v", err)
	}
	a.Sh("echo text > p/s/f; mv p/s/f p/s/f.lock")
	b.Expect("p/s/f.lock", "text\n")

	// A rename cannot make the folder itself local either.
	if err := os.Rename(a.Path("p"), a.Path("build/p")); !errors.Is(err, syscall.EXDEV) {
		t.Fatalf("a move into a local folder gave %v", err)
	}
	a.Sh("mv p/s p/s.lock; mv p p.lock; ficus sync; echo more > p.lock/s.lock/f.lock")
	b.Expect("p.lock/s.lock/f.lock", "more\n")
}

func TestLocalPatternsSpareABareRepository(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "git")
	a, b := rig.Pair(t)
	a.Sh(`for pattern in build objects/ '*.pack' hooks/; do ficus policy set . "$pattern" --local; done
		git init -q --bare remote; git init -q ../work; cd ../work; git commit -q --allow-empty -m one; git push -q ../mnt/remote HEAD:refs/heads/build
		cd ../mnt; git -C remote gc -q; mkdir -p other/{refs,objects}; echo x > other/objects/f; ficus sync`)
	rig.Equal(t, "b's copy", b.Sh("git -C remote fsck 2>/dev/null; git -C remote log --format=%s build; ls other"), "one\nrefs")
}

func TestEndingALocalRuleSharesWhatIsBelowAnyName(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh(`ficus policy set . '*.o' --local; mkdir d.conflict-b; echo x > d.conflict-b/f.o; echo y > g.conflict-b.o; ficus policy remove . '*.o'; ficus sync`)
	rig.Equal(t, "b's files", b.Sh("cat d.conflict-b/f.o g.conflict-b.o"), "x\ny")
}
