package e2e

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

// strictTrio gives the voters of the strict folder s, which a has prepared by a script.
func strictTrio(t *testing.T, script string) (a, b, c *rig.Node) {
	t.Parallel()
	all := rig.Volume(t, "a", "b", "c")
	all[0].Sh("mkdir s; " + script)
	all[0].Must("strict", "on", all[0].Path("s"), "--voters", "a,b,c")
	return all[0], all[1], all[2]
}

func together(nodes []*rig.Node, work func(*rig.Node)) {
	var all sync.WaitGroup
	for _, n := range nodes {
		all.Go(func() { work(n) })
	}
	all.Wait()
}

func expectNoConflicts(nodes ...*rig.Node) {
	for _, n := range nodes {
		n.Sync()
		n.ExpectConflicts()
	}
}

func TestAnOpenSeesTheLastClose(t *testing.T) {
	a, b, c := strictTrio(t, "mkdir -p s/d/e; echo 0 > s/d/e/f")
	nodes := []*rig.Node{a, b, c}
	for i := range 12 {
		writer, reader, text := nodes[i%3], nodes[(i+1+i/3%2)%3], fmt.Sprint(i)
		if _, err := os.Stat(reader.Path("s/new" + text)); !errors.Is(err, os.ErrNotExist) {
			t.Fatal(err)
		}
		reader.Sh("cat s/d/e/f; ls -lR s") // fills the kernel's caches
		switch i % 4 {
		case 0:
			writer.Write("s/d/e/f", text)
		case 1:
			writer.Write("s/d/e/tmp", text)
			rig.Check(t, os.Rename(writer.Path("s/d/e/tmp"), writer.Path("s/d/e/f")))
		case 2:
			rig.Check(t, os.Rename(writer.Path("s/d"), writer.Path("s/old"+text)))
			writer.Write("s/d/e/f", text)
		case 3:
			rig.Check(t, os.RemoveAll(writer.Path("s/d")))
			writer.Write("s/d/e/f", text)
		}
		reader.Expect("s/d/e/f", text)
		writer.Write("s/new"+text, text)
		reader.Expect("s/new"+text, text)
	}

	// A file that is still being written is asked of its primary.
	file, err := os.Create(a.Path("s/open"))
	rig.Check(t, err)
	_, err = file.WriteString("so far")
	rig.Check(t, err)
	b.Expect("s/open", "so far")
	b.Sh("printf ', b' >> s/open")
	_, err = file.WriteAt([]byte("S"), 0)
	rig.Check(t, errors.Join(err, file.Close()))
	c.Expect("s/open", "So far, b")
	expectNoConflicts(a, b, c)

	rig.Eventually(t, "reading asks nothing of the others", func() bool {
		before := b.Strict().LogIndex
		b.Sh("for i in $(seq 20); do grep -r . s; done")
		return b.Strict().LogIndex == before
	})
}

// A shell would stat first, which hides a name that the kernel has cached.
func TestCachedNamesLeadWhereTheyDoNow(t *testing.T) {
	a, b, _ := strictTrio(t, "cd s; echo 1 > one; echo 2 > two; ln -s one link; touch f file empty old")
	a.Expect("s/link", "1\n")
	a.Sh("cat s/f s/file s/old")
	empty, err := os.OpenFile(a.Path("s/empty"), os.O_WRONLY, 0)
	rig.Check(t, err)
	b.Sh("cd s; ln -sfn two link; mv f g; touch f; mv old new; rm file; mkdir file; echo in > file/x; echo filled > empty")
	rig.Check(t, os.Chmod(a.Path("s/f"), 0o600))
	a.Expect("s/link", "2\n")
	if err := os.Rename(a.Path("s/old"), a.Path("s/new")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a rename that b has made already gave %v", err)
	}
	a.Sh("test -e s/new; test ! -e s/old")
	a.Await("s/file/x", "in\n")
	rig.Check(t, errors.Join(empty.Truncate(0), empty.Close()))
	rig.Equal(t, "modes and sizes", b.Sh("stat -c '%a %s' s/f s/g s/empty | xargs"), "600 0 644 0 644 0")
}

func TestALateUnlockSparesTheNextLock(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	lock := func(n *rig.Node, how int) (*os.File, error) {
		file, err := os.Open(n.Path("s/lock"))
		rig.Check(t, err)
		t.Cleanup(func() { _ = file.Close() })
		return file, syscall.Flock(int(file.Fd()), how)
	}
	refused := func(n *rig.Node) {
		t.Helper()
		if _, err := lock(n, syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EAGAIN) {
			t.Fatalf("%s: a second lock gave %v", n.Name, err)
		}
	}
	a.Write("s/lock", "")
	early, err := lock(a, syscall.LOCK_EX)
	rig.Check(t, err)
	a.Must("strict", "on", a.Path("s"), "--voters", "a,b")
	refused(a)
	for i := range 4 {
		rig.Check(t, errors.Join(os.Mkdir(a.Path(fmt.Sprint("s/", i)), 0o755), early.Close()))
		for early, err = lock(a, syscall.LOCK_EX); errors.Is(err, syscall.EINTR); {
			early, err = lock(a, syscall.LOCK_EX)
		}
		rig.Check(t, err)
		refused(b)
	}
}

func TestControlIsDeepUntilItIsContended(t *testing.T) {
	a, b, _ := strictTrio(t, "mkdir s/x s/y")
	busy := func(n *rig.Node, path string) *rig.Program {
		return n.Launch("bash", "-c", "while sleep 0.05; do echo . >> "+path+"; done")
	}
	controls := func(want ...string) {
		t.Helper()
		rig.Eventually(t, fmt.Sprint("the primaries are ", want), func() bool {
			var got []string
			for _, p := range a.Strict().Primaries {
				got = append(got, fmt.Sprint(p.Node, " ", strings.TrimPrefix(p.Path, a.Dir), " ", p.Deep))
			}
			return slices.Equal(slices.Sorted(slices.Values(got)), want)
		})
	}
	first := busy(a, "s/x/f")
	controls("a /s true")
	second := busy(b, "s/y/f")
	controls("a /s/x true", "b /s/y true")
	second.Kill()
	// What b no longer uses must go, though it never stops long enough to have all accepted.
	third := b.Launch("bash", "-c", "exec 3>> s/x/g; while read -t 0.001; [ $? != 1 ]; do echo . >&3; done")
	controls("a /s/x/f true", "b /s/x/g true")
	first.Kill()
	third.Kill()
	controls()
	expectNoConflicts(a, b)
}

func TestNamesAndLocksAreAtomicAcrossNodes(t *testing.T) {
	a, b, c := strictTrio(t, "touch s/log s/token0 s/ranges; sqlite3 s/db 'create table t(n)'")
	nodes := []*rig.Node{a, b, c}
	for i := range 5 {
		for name, attempt := range map[string]func(*rig.Node) error{
			"mkdir": func(n *rig.Node) error { return os.Mkdir(n.Path(fmt.Sprint("s/dir", i)), 0o755) },
			"rename": func(n *rig.Node) error {
				return os.Rename(n.Path(fmt.Sprint("s/token", i)), n.Path(fmt.Sprint("s/token", i+1)))
			},
			"O_EXCL": func(n *rig.Node) error {
				file, err := os.OpenFile(n.Path(fmt.Sprint("s/only", i)), os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o644)
				if err != nil {
					return err
				}
				return file.Close()
			},
		} {
			var won atomic.Int32
			together(nodes, func(n *rig.Node) {
				if err := attempt(n); err == nil {
					won.Add(1)
				} else if !errors.Is(err, os.ErrExist) && !errors.Is(err, os.ErrNotExist) {
					t.Errorf("%s: %v", name, err)
				}
			})
			rig.Equal(t, "winners of "+name, won.Load(), 1)
		}
	}
	a.Write("s/n", "0")
	together(nodes, func(n *rig.Node) {
		// Each round has a deadline of its own. SQLite polls for its lock, and each poll recalls the
		// writer's delegation, so on a busy machine a round takes many seconds.
		for range 8 {
			if r := n.Try(`echo line >> s/log; flock s/lock -c 'echo $(($(cat s/n) + 1)) > s/n'
				sqlite3 -cmd '.timeout 100000' s/db 'begin immediate; insert into t select count(*) from t; commit'`); r.Status != 0 {
				t.Error(r)
			}
		}
	})
	rig.Equal(t, "the results", b.Sh(`echo $(wc -l < s/log) $(cat s/n) $(sqlite3 s/db 'pragma integrity_check; select count(distinct n) from t')`), "24 24 ok 24")

	lock := func(n *rig.Node, command int, start int64) (*os.File, unix.Flock_t, error) {
		file, err := os.OpenFile(n.Path("s/ranges"), os.O_RDWR, 0)
		rig.Check(t, err)
		t.Cleanup(func() { _ = file.Close() })
		l := unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10}
		err = unix.FcntlFlock(file.Fd(), command, &l)
		return file, l, err
	}
	held, _, first := lock(a, unix.F_SETLK, 0)
	_, _, beside := lock(b, unix.F_SETLK, 10)
	_, _, across := lock(c, unix.F_SETLK, 5)
	_, found, _ := lock(c, unix.F_GETLK, 19)
	rig.Check(t, errors.Join(first, beside, held.Close()))
	_, _, after := lock(c, unix.F_SETLK, 0)
	if !errors.Is(across, syscall.EAGAIN) || after != nil || found.Type != unix.F_WRLCK || found.Start != 10 {
		t.Errorf("a lock across others gave %v, one after a close %v, and a test %+v", across, after, found)
	}
	expectNoConflicts(a, b, c)
}

func TestTurningStrictOnAndOff(t *testing.T) {
	t.Parallel()
	all := rig.Volume(t, "a", "b", "c", "d")
	a, b, c, d := all[0], all[1], all[2], all[3]
	on := []string{"strict", "on", a.Path("s"), "--voters"}
	a.Write("s/f", "base")
	a.Apart(func() {
		a.Write("s/f", "a")
		b.Write("s/f", "b")
	})
	a.Refuses(4, "conflict", append(on, "a,b,c")...)
	a.Must("resolve", "--mine", a.Path("s/f"))
	a.Sync()
	d.Must("offline")
	a.Refuses(3, `"d" is not`, append(on, "a,b,d")...)
	a.Refuses(1, `called "e"`, append(on, "a,e")...)
	a.Refuses(2, "voters", on[:3]...)
	a.Refuses(2, "local or fresh", append(on, "a", "--reads", "stale")...)
	a.Must(append(on, "a,b,c")...)
	a.Refuses(1, "inside or around", "strict", "on", a.Dir, "--voters", "a")
	if err := os.Rename(a.Path("s/f"), a.Path("f")); !errors.Is(err, syscall.EXDEV) {
		t.Fatalf("a rename out of the folder gave %v", err)
	}

	// d has not heard.
	d.Write("s/f", "unaware")
	d.Write("s/g", "kept")
	b.Write("s/f", "strict")
	d.Must("online")
	d.Sync()
	d.AwaitView()
	for _, n := range all {
		n.Expect("s/f", "strict")
		n.Expect("s/g", "kept")
		n.ExpectConflicts("s/f update/update")
	}

	a.Must(append(on, "b,c,d")...)
	a.Stop()
	b.Kill()
	c.Write("s/h", "two of the new three")
	d.Expect("s/h", "two of the new three")
	c.Stop()
	d.Refuses(3, "--force", "strict", "off", d.Path("s"))
	d.Must("strict", "off", d.Path("s"), "--force")
	d.Write("s/h", "optimistic")
	c.Start()
	c.Await("s/h", "optimistic")
	rig.Equal(t, "what is strict", c.Must("strict", "status", "--json"), "[]")
}

func TestAVoterReturnsFromABackup(t *testing.T) {
	a, b, c := strictTrio(t, "echo 0 > s/f")
	c.Stop()
	backup := c.CopyHome()
	c.Start()
	c.AwaitView()
	for i := range 20 {
		[]*rig.Node{a, c}[i%2].Write("s/f", fmt.Sprint(i))
	}
	c.Stop()
	rig.Check(t, errors.Join(os.RemoveAll(c.Home), os.Rename(backup.Home, c.Home)))
	c.Start()
	c.AwaitView()
	c.Expect("s/f", "19")
	b.Stop()
	c.Sh("echo restored > s/f; sync s/f")
	a.Expect("s/f", "restored\n")
	expectNoConflicts(a, c)
}
