package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"ficus/cmd/ficus/internal/rig"
)

type demandStatus struct {
	OnDemand bool `json:"on_demand"`
	Pinned   []string
	Cached   int64 `json:"cached_bytes"`
	Stored   int64 `json:"stored_bytes"`
}

func demandOf(n *rig.Node) demandStatus {
	n.T.Helper()
	return rig.JSON[struct{ Volumes []demandStatus }](n, "status", n.Dir).Volumes[0]
}

func joinSmall(name string, inviter *rig.Node) *rig.Node {
	n := rig.NewNode(inviter.T, name)
	n.Start()
	n.JoinOnDemand(inviter)
	return n
}

// fullAndSmall gives a full node that has run a script, and an on-demand one.
func fullAndSmall(t *testing.T, script string) (a, b *rig.Node) {
	t.Parallel()
	a = rig.Volume(t, "a")[0]
	a.Sh(script)
	return a, joinSmall("b", a)
}

func expectOutOfReach(n *rig.Node, path string) {
	n.T.Helper()
	if _, err := os.ReadFile(n.Path(path)); !errors.Is(err, syscall.EHOSTUNREACH) {
		n.T.Fatalf("reading %s gave %v, not EHOSTUNREACH", path, err)
	}
}

func expectSameFile(n, other *rig.Node, path string) {
	n.T.Helper()
	n.Sh(fmt.Sprintf("cmp %q %q", path, other.Path(path)))
}

func expectStays(n *rig.Node, status int, path, why string) {
	n.T.Helper()
	if r := n.Run("evict", n.Path(path)); r.Status != status || !strings.Contains(r.Err, path+`" stays: `+why) {
		n.T.Fatalf("evict %s: want status %d and %q; got %+v", path, status, why, r)
	}
}

func TestOnlyPinnedFilesOpenAfterAnOfflineRestart(t *testing.T) {
	a, b := fullAndSmall(t, `mkdir -p trip/maps rest later; echo plan > trip/plan; head -c 500000 /dev/urandom > trip/maps/big
		for f in read moved removed emptied saved appended; do echo $f > rest/$f; done; cp trip/maps/big rest/twin; echo x >> rest/twin
		echo moved > later/in; echo single > single; echo mine > mine`)
	rig.Equal(t, "the bytes that a join stores", demandOf(b).Stored, 0)
	b.ExpectHolders("trip", "a")
	b.Must("pin", b.Path("trip"), b.Path("single"))
	a.ExpectHolders("trip", "a b")
	a.Sh(`mv trip journey; echo new > journey/new; mv later journey/; echo saved > s.tmp; mv s.tmp single`)
	b.Sh(`ficus sync; mv mine journey/; ficus sync`)
	rig.Equal(t, "status", fmt.Sprint(demandOf(b).OnDemand, demandOf(b).Pinned), "true [journey single]")
	b.Must("offline")
	b.Kill()
	b.Start()

	rig.Equal(t, "pinned files", b.Sh("cat journey/{plan,new,later/in,mine} single"), "plan\nnew\nmoved\nmine\nsaved")
	expectSameFile(b, a, "journey/maps/big")
	expectOutOfReach(b, "rest/read")
	expectOutOfReach(b, "rest/twin")
	const sizes = "stat -c '%n %s %b' rest/*"
	rig.Equal(t, "sizes", b.Sh(sizes), a.Sh(sizes))
	b.Refuses(3, "out of reach", "pin", b.Path("rest/read"))
	if r := b.Run("export", b.Dir, filepath.Join(b.Root, "out")); r.Status != 1 || !strings.Contains(r.Err, "not stored here") {
		t.Fatalf("export gave %+v", r)
	}
	b.Sh(`test -s ../out/journey/plan; test ! -e ../out/rest/read; if echo more >> rest/appended; then exit 1; fi
		cd rest; mv moved there; rm removed; echo 1 > emptied; echo 2 > tmp; mv tmp saved`)
	b.Must("online")
	b.Expect("rest/there", "moved\n")
	b.Sh("echo more >> rest/appended; printf X | dd of=rest/twin bs=1 seek=9 conv=notrunc; ficus sync")
	rig.Equal(t, "what a has", a.Sh("cd rest; ls | xargs; cat there emptied saved appended"), "appended emptied read saved there twin\nmoved\n1\n2\nappended\nmore")
	b.ExpectHolders("rest/read", "a b")
	b.SameTree(a.Dir)
	b.Must("fsck")
}

func TestReadsFetchLittleIntoABoundedCache(t *testing.T) {
	a, b := fullAndSmall(t, "head -c 12M /dev/urandom > big; head -c 1M /dev/urandom > small")
	const middle = "dd if=big bs=4k skip=1500 count=1 | sha256sum"
	rig.Equal(t, "the middle", b.Sh(middle), a.Sh(middle))
	if cached := demandOf(b).Cached; cached == 0 || cached > 1<<20 {
		t.Fatalf("4 KiB brought %d bytes", cached)
	}
	b.Refuses(2, "takes a size", "node", "set", "--quota", "lots")
	b.Must("node", "set", "--quota", "3MiB")
	expectSameFile(b, a, "big")
	expectSameFile(b, a, "small")
	if onDisk := b.Sh(`cat ../home/volumes/*/cache/* | wc -c`); len(onDisk) != 7 || onDisk > fmt.Sprint(3<<20) {
		t.Fatalf("the cache takes %s bytes", onDisk)
	}
	b.ExpectHolders("small", "a")
	b.Must("offline")
	b.Restart()
	expectSameFile(b, a, "small")
	expectOutOfReach(b, "big")
	b.Must("online")
	b.Must("evict", b.Dir)
	rig.Equal(t, "cached after evict", demandOf(b).Cached, 0)

	// What was written here counts too, once it is safe.
	b.Sh("head -c 4M /dev/urandom > made; ficus sync; ficus node set --quota 0")
	b.ExpectHolders("made", "a")
	rig.Equal(t, "stored", demandOf(b).Stored, 0)
	b.Sh("cp big copy; ficus sync")
	a.Sh("cmp big copy")
}

func TestEvictionKeepsWhatIsOnlyHere(t *testing.T) {
	a, b := fullAndSmall(t, "echo base > both; head -c 1M /dev/urandom > big")
	c := joinSmall("c", a)
	a.Refuses(1, "full replica", "evict", a.Path("big"))
	a.Refuses(1, "on demand", "leave", a.Dir)
	b.Must("pin", b.Dir)
	b.Refuses(1, "is pinned; unpin that", "unpin", b.Path("big"))
	expectStays(b, 1, "big", "it is pinned")
	b.Sh("echo more >> big; ficus unpin .; ficus sync")
	a.Must("offline")
	c.Must("offline")
	b.Sh("echo b > both; echo work > work")
	c.Sh("echo c > both; ficus online; ficus sync; ficus pin work; ficus unpin work")
	b.Sync()
	expectStays(b, 3, "work", "it has work")
	expectStays(c, 3, "work", "this may be its last copy")
	expectStays(b, 3, "both", "it is in conflict")
	rig.Equal(t, "unsent", b.Status().Unsent, 2)
	rig.Equal(t, "c's copy", b.Must("cat", b.Path("both"), "--from", "c"), "c")
	b.Refuses(1, "does not store", "cat", b.Path("big"), "--from", "c")
	b.Refuses(3, "out of reach", "cat", b.Path("big"), "--from", "a")
	b.Must("resolve", b.Path("both"), "--theirs")
	b.Expect("both", "c\n")

	a.Must("online")
	b.Must("evict", b.Dir)
	rig.Equal(t, "stored, with history", demandOf(b).Stored, 0)
	b.ExpectHolders("work", "a c")
	b.Must("fsck")
	b.SameTree(a.Dir)
}

func TestEvictingAtOnceAndBeingKilledRemovesNothing(t *testing.T) {
	a, b := fullAndSmall(t, "mkdir d; for i in $(seq 20); do head -c 100000 /dev/urandom > d/$i; done")
	c := joinSmall("c", a)
	const sums = "sha256sum d/*"
	want := a.Sh(sums)
	for _, delay := range []time.Duration{30 * time.Millisecond, 150 * time.Millisecond} {
		for _, n := range []*rig.Node{b, c} {
			n.Sh("ficus pin d; ficus unpin d")
		}
		evict := b.Command(rig.Binary, "evict", b.Path("d"))
		rig.Check(t, evict.Start())
		rival := c.Command(rig.Binary, "evict", c.Path("d"))
		rig.Check(t, rival.Start())
		time.Sleep(delay)
		b.Pause()
		_ = evict.Process.Kill() // or it would start a daemon of its own
		_ = evict.Wait()
		b.Kill()
		rig.Check(t, rival.Wait())
		b.Start()
		b.Must("fsck")
		b.Sync()
		for _, n := range []*rig.Node{a, b, c} {
			rig.Equal(t, n.Name+"'s files", n.Sh(sums), want)
		}
	}
	rig.Equal(t, "a's tombstones", a.Status().Tombstones, 0)
}

func TestAReadOutlastsItsSource(t *testing.T) {
	a, b := fullAndSmall(t, "head -c 6M /dev/urandom > big")
	c := rig.NewNode(t, "c")
	c.Start()
	c.Join(a)
	want, err := os.ReadFile(a.Path("big"))
	rig.Check(t, err)
	b.Sync()
	c.Must("offline")
	file, err := os.Open(b.Path("big"))
	rig.Check(t, err)
	defer func() { rig.Check(t, file.Close()) }()
	var got bytes.Buffer
	_, err = io.CopyN(&got, file, 100_000)
	rig.Check(t, err)
	c.Sh("ficus online; ficus sync")
	a.Pause()
	_, err = io.Copy(&got, file)
	rig.Check(t, err)
	rig.Equal(t, "it read the whole file", bytes.Equal(got.Bytes(), want), true)
	a.Resume()
	a.Must("leave", a.Dir)
	c.Refuses(1, "on demand", "leave", c.Dir)
}

func TestHistoryAndDatabasesOnDemand(t *testing.T) {
	rig.NeedTools(t, "sqlite3")
	a, b := fullAndSmall(t, `echo old > f; sqlite3 db 'pragma journal_mode=wal; create table t(x); insert into t values (randomblob(300000))'`)
	a.Sh("rm f; ficus sync")
	b.Sh("ficus restore f; sqlite3 db 'insert into t values (1)'; ficus sync")
	rig.Equal(t, "what a has", a.Sh("cat f; sqlite3 db 'select count(*) from t; pragma integrity_check'"), "old\n2\nok")
}
