package e2e

import (
	"errors"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

func TestAfterSyncNothingIsUnsentAnywhere(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	for _, writers := range [][]*rig.Node{{a}, {b}, {a, b}} {
		for _, script := range []string{"date +%N > $FICUS_NAME", "head -c 2M /dev/urandom > $FICUS_NAME"} {
			a.Apart(func() {
				for _, n := range writers {
					n.Sh(script)
				}
			})
			// Whatever was to follow a moment later no longer can.
			a.Pause()
			rig.Equal(t, "b's unsent changes", b.Status().Unsent, 0)
			a.Resume()
			rig.Equal(t, "a's unsent changes", a.Status().Unsent, 0)
		}
	}
	a.Must("offline")
	a.Refuses(3, "offline", "sync")
	b.Refuses(3, "a: ", "sync")
}

func TestARetiredNodeIsRefusedAndCanRejoin(t *testing.T) {
	t.Parallel()
	nodes := rig.Volume(t, "a", "b", "c")
	a, b, c := nodes[0], nodes[1], nodes[2]
	a.Sh("mkdir d; echo base | tee d/removed d/edited clash > removed-by-c")
	a.Sync()

	// Only b has c's last word when a retires it.
	a.Must("offline")
	c.Sh("echo relayed > relayed; rm removed-by-c")
	c.Must("sync", "--with", "b")
	c.Must("offline")
	a.Must("retire", "c", a.Dir, "--yes")
	a.Sh("rm -r d; echo a > clash")
	a.Must("online")
	a.Sync()
	rig.Equal(t, "a's files", a.Sh("ls | xargs"), "clash relayed")
	rig.Equal(t, "b's peers", len(b.Peers()), 1)
	rig.AwaitCollection(a, b)

	c.Sh("echo c | tee unsent clash > d/edited")
	c.Must("online")
	expectOutput(t, c.Run("sync").Err, "retired", "ficus join TOKEN")
	c.Refuses(1, "retired", "sync")
	expectOutput(t, c.Must("status"), "retired", "ficus join TOKEN")
	c.Refuses(1, "`ficus join` with a new token", "leave", c.Dir)
	a.Refuses(1, "retired", "sync", "--with", "c")
	a.Sync()
	absent(t, a.Path("unsent"))
	c.Expect("clash", "c\n")

	c.Join(b)
	c.Sync()
	for _, n := range nodes {
		rig.Equal(t, n.Name+"'s files", n.Sh("find * -type f | sort | xargs"), "clash d/edited relayed unsent")
		n.ExpectConflicts("clash update/update", "d/edited remove/update")
		rig.Equal(t, n.Name+"'s peers", len(n.Peers()), 2)
	}
	rig.Equal(t, "whether c is retired", c.Status().Retired, false)
}

func TestLeavingLosesNoWork(t *testing.T) {
	t.Parallel()
	nodes := rig.Volume(t, "a", "b", "c")
	a, b, c := nodes[0], nodes[1], nodes[2]
	for _, n := range []*rig.Node{b, c} {
		n.Must("offline")
		n.Write(n.Name, "unsent")
		n.Refuses(3, "nothing was dropped", "leave", n.Dir)
		n.Expect(n.Name, "unsent")
	}
	c.Must("leave", c.Dir, "--force")
	b.Must("online")
	b.Must("leave", b.Dir)
	rig.Equal(t, "whether b warns of the retirement that it asked for", strings.Contains(b.Log(), "retired"), false)
	for _, n := range []*rig.Node{b, c} {
		rig.Equal(t, n.Name+"'s volumes", len(rig.JSON[rig.Status](n, "status").Volumes), 0)
		absent(t, n.Path(n.Name))
	}
	rig.Equal(t, "a's files", a.Sh("grep -r ."), "b:unsent")
	rig.Equal(t, "a's peers, of which c could not say goodbye", len(a.Peers()), 1)
	a.Must("retire", "c", "--yes")
	a.Refuses(1, "only copy", "leave", a.Dir)

	b.Join(a)
	b.Expect("b", "unsent")
	var both sync.WaitGroup
	for _, n := range []*rig.Node{a, b} {
		both.Go(func() { n.Run("leave", n.Dir) })
	}
	both.Wait()
	if !a.Has("b", "unsent") && !b.Has("b", "unsent") {
		t.Fatal("the last two members both left, each relying on the other")
	}
}

func TestAReadOnlyMemberRelaysAndCounts(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("mkdir d; echo text | tee f > g")
	reader := rig.NewNode(t, "reader")
	reader.Start()
	reader.Join(a, "--read-only")
	a.Sync()
	rig.Equal(t, "whether b knows it for read-only", b.Peer(reader).ReadOnly, true)
	f, other := reader.Path("f"), reader.Path("other")
	for what, err := range map[string]error{
		"write": os.WriteFile(f, nil, 0), "create": os.WriteFile(other, nil, 0o644), "mkdir": os.Mkdir(other, 0o755),
		"unlink": syscall.Unlink(f), "rmdir": syscall.Rmdir(reader.Path("d")), "rename": os.Rename(f, other),
		"link": os.Link(f, other), "symlink": os.Symlink("f", other), "chmod": os.Chmod(f, 0o600), "truncate": os.Truncate(f, 0),
		"setxattr": syscall.Setxattr(f, "user.k", nil, 0),
	} {
		if !errors.Is(err, syscall.EROFS) {
			t.Errorf("%s: %v", what, err)
		}
	}
	reader.Refuses(1, "read-only", "retire", "b", "--yes")
	reader.Refuses(1, "read-only", "import", t.TempDir(), reader.Path("imported"))
	a.SameTree(reader.Dir)

	b.Must("offline")
	a.Write("relayed", "through the reader")
	a.Sync()
	a.Must("offline")
	b.Must("online")
	b.Await("relayed", "through the reader")
	a.Must("online")

	// Phase one waits for it to hear of a removal.
	reader.Must("offline")
	a.Sh("rm f")
	expectWaitForReader := func() {
		t.Helper()
		if done := collect(a); done.Tombstones != 1 || len(done.WaitingFor) != 1 || done.WaitingFor[0] != "reader" {
			t.Fatalf("gc says %+v", done)
		}
	}
	expectWaitForReader()
	reader.Must("online")
	rig.AwaitCollection(a, b, reader)

	// Phase two waits for it to hear that b has heard.
	b.Must("offline")
	a.Sh("rm g")
	a.Sync()
	reader.Must("offline")
	b.Must("online")
	expectWaitForReader()
	reader.Must("online")
	rig.AwaitCollection(a)

	reader.Must("leave", reader.Dir)
	a.Sync()
	rig.Equal(t, "b's peers", len(b.Peers()), 1)
}
