package e2e

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

func absent(t *testing.T, paths ...string) {
	t.Helper()
	for _, path := range paths {
		if _, err := os.Lstat(path); err == nil {
			t.Fatalf("%s was made", path)
		}
	}
}

func TestBadTokensChangeNothing(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	c := rig.NewNode(t, "c")
	token := a.Must("invite", a.Dir)
	flipped := []byte(token)
	flipped[len(flipped)/2] ^= 1
	for _, mangled := range []string{"nonsense", token[:len(token)-3], string(flipped)} {
		c.Refuses(1, "token", "join", mangled, c.Dir)
		absent(t, c.Home, c.Dir)
	}

	expired := a.Must("invite", a.Dir, "--expires", "1ns")
	c.Refuses(1, "expired", "join", expired, c.Dir)
	c.Refuses(1, "has files", "join", token, a.Root)
	b.Refuses(1, "has that volume already", "join", token, filepath.Join(b.Root, "other"))
	a.Must("offline")
	c.Refuses(3, "out of reach", "join", token, c.Dir)
	a.Must("online")
	absent(t, c.Dir)
	rig.Equal(t, "c's volumes", len(rig.JSON[rig.Status](c, "status").Volumes), 0)
	rig.Equal(t, "a's peers", len(a.Status().Peers), 1)

	// None of that used the token up, and it may come as a mail program wraps it.
	c.Must("join", " "+token+"\r\n", c.Dir)
	d := rig.NewNode(t, "d")
	d.Refuses(1, "already used", "join", token, d.Dir)
	absent(t, d.Dir)
}

func TestAMountPointWithFilesIsRefusedWithACommandThatWorks(t *testing.T) {
	t.Parallel()
	a := rig.NewNode(t, "a")
	a.Dir = filepath.Join(a.Root, "it's mine")
	a.Write("note", "keep me")
	r := a.Run("init", a.Dir)
	rig.Equal(t, "the status", r.Status, 1)
	absent(t, a.Home)
	a.Expect("note", "keep me")
	a.Refuses(1, "not a folder", "init", a.Path("note"))

	_, advice, _ := strings.Cut(r.Err, "run: ")
	rig.Exec(t, a.Root, a.Env(), "bash", "-euc", advice).OK(t, advice)
	a.Expect("note", "keep me")
	rig.Equal(t, "whether it is mounted", a.Status().Mounted, true)
	a.Refuses(1, "holds a volume already", "init", a.Dir)
	a.Refuses(1, "inside or around", "init", a.Path("inner"))
	a.Refuses(1, "daemon's own folder", "init", filepath.Join(a.Home, "inner"))

	// Files that appear under the mount point are not hidden either.
	a.Must("stop")
	a.Write("stray", "also mine")
	a.Start()
	a.Refuses(1, "has files", "status")
	a.Expect("stray", "also mine")
	rig.Check(t, os.Remove(a.Path("stray")))
	a.Must("mount", a.Dir)
	a.Expect("note", "keep me")
}

func TestAPortInUse(t *testing.T) {
	t.Parallel()
	a := rig.NewNode(t, "a")
	occupied := func(try func()) {
		listener, err := net.Listen("tcp", a.Listen)
		rig.Check(t, err)
		try()
		rig.Check(t, listener.Close())
	}
	occupied(func() {
		a.Refuses(1, "the port is in use", "init", a.Dir)
		a.Refuses(1, "the port is in use", "daemon")
		absent(t, a.Home, a.Dir)
	})
	a.Must("init", a.Dir)
	a.Must("stop")
	occupied(func() { a.Refuses(1, "the port is in use", "sync") })
	a.Refuses(1, "cannot listen", "sync", "--listen", "no port")
	a.Must("sync")
}

func TestASecondDaemonOnOneHome(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	a.Refuses(1, "already running", "daemon")
	a.Refuses(1, "already running", "daemon", "--listen", rig.FreeAddress(t))
	a.Write("f", "still mounted")

	// Commands that all find no daemon end up with one.
	a.Stop()
	var all sync.WaitGroup
	for range 4 {
		all.Go(func() {
			if r := a.Run("sync"); r.Status != 0 {
				t.Errorf("%+v", r)
			}
		})
	}
	all.Wait()
	a.Expect("f", "still mounted")
	rig.Equal(t, "daemons started", strings.Count(a.Log(), "msg=ready"), 2)
}

func TestANewerStoreIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	a.Stop()
	rig.Check(t, os.WriteFile(filepath.Join(a.Home, "format"), []byte("ficus store format 2\n"), 0o600))
	state := func() string {
		return rig.Exec(t, a.Home, nil, "find", ".", "-printf", `%p %s %T@ %C@\n`).OK(t, "list the home")
	}
	before := state()
	for _, args := range [][]string{{"daemon"}, {"sync"}, {"status"}, {"export", a.Dir, filepath.Join(a.Root, "out")}} {
		a.Refuses(1, "newer Ficus (format 2", args...)
	}
	rig.Equal(t, "the home", state(), before)
}

func TestAPathOutsideAnyVolume(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	outside := a.Dir + "-sibling"
	for _, args := range [][]string{
		{"status"}, {"invite"}, {"unmount"}, {"sync"}, {"conflicts"}, {"cat"}, {"resolve", "--mine"}, {"log"}, {"peers"}, {"gc"}, {"leave"},
		{"import", t.TempDir()},
	} {
		a.Refuses(1, "not in any Ficus volume", append(args, outside)...)
	}
	a.Refuses(1, "not in any Ficus volume", "export", outside, filepath.Join(a.Root, "out"))
	a.Refuses(1, "no volume is known", "mount", outside)
	absent(t, outside, filepath.Join(a.Root, "out"))

	// Inside are relative paths, and those that come through a symlink.
	a.Write("d/f", "text")
	rig.Check(t, os.Symlink(a.Path("d"), outside))
	rig.Equal(t, "through a link", a.Must("cat", outside+"/f"), "text")
	rig.Equal(t, "relative", a.Sh("cd d; ficus cat ../d/./f"), "text")
}

func TestWrongUsage(t *testing.T) {
	t.Parallel()
	a := rig.NewNode(t, "a")
	for _, args := range [][]string{
		{"frobnicate"}, {"help", "frobnicate"}, {"--frobnicate"}, {"init"}, {"init", ""}, {"init", "a", "b"}, {"init", "a", "--from"},
		{"join", "token"}, {"sync", "--frobnicate"}, {"stop", "now"}, {"resolve", "f"}, {"resolve", "f", "--mine", "--theirs"},
		{"invite", "--expires", "soon"}, {"retire", "b"},
	} {
		a.Refuses(2, "ficus: ", args...)
	}
	a.Refuses(1, "not running", "status")
	a.Must("stop")
	for _, args := range [][]string{{"--help"}, {"help", "init"}, {"init", "dir", "--help"}} {
		if help := a.Must(args...); !strings.Contains(help, "ficus init") {
			t.Fatalf("%q printed %q", args, help)
		}
	}
	rig.Equal(t, "the store's format", rig.JSON[struct{ Format int }](a, "version").Format, 1)
	absent(t, a.Home)
}

func TestFlagsStandAnywhereAndAHomeMayBeLong(t *testing.T) {
	t.Parallel()
	a := rig.NewNode(t, "a")
	a.Home = filepath.Join(a.Root, strings.Repeat("long", 40))
	other := []string{"FICUS_HOME=" + filepath.Join(a.Root, "unused"), "FICUS_LISTEN=" + a.Listen}
	rig.Exec(t, a.Root, other, rig.Binary, "--home", a.Home, "init", "mnt", "--name=flagged").OK(t, "init")
	rig.Equal(t, "the name", rig.JSON[rig.Status](a, "status").Node, "flagged")
	a.Write("--json", "a file")
	rig.Equal(t, "a name like a flag", a.Sh("ficus cat -- --json"), "a file")
	rig.Equal(t, "an empty list", a.Must("--json", "conflicts"), "[]")
}

func TestMountsAndOfflineOutlastTheDaemon(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Write("f", "one")
	held, err := os.Open(a.Path("f"))
	rig.Check(t, err)
	a.Refuses(1, "in use", "unmount", a.Dir)
	rig.Check(t, held.Close())
	for range 2 {
		a.Must("unmount", a.Dir)
		b.Must("offline")
	}
	a.Restart()
	b.Restart()
	absent(t, a.Path("f"))
	rig.Equal(t, "whether b is online", rig.JSON[rig.Status](b, "status").Online, false)
	a.Refuses(3, "b: ", "sync", "--with", "b")
	a.Refuses(1, "ficus peers", "sync", "--with", "nobody")

	// A volume that is not mounted reconciles all the same, and can move.
	b.Write("g", "two")
	b.Must("online")
	b.Sync()
	id := a.Status().ID
	a.Dir = filepath.Join(a.Root, "elsewhere")
	a.Must("mount", a.Dir, "--volume", id[:8])
	a.Expect("g", "two")

	a.Sh("printf three > h; sync h")
	a.Kill()
	a.Must("sync")
	a.Expect("h", "three")
}
