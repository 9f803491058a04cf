package posixtest

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

// machine is a private mount namespace in which ordinary users may use FUSE.
type machine struct {
	t     *testing.T
	enter []string
}

// The copies of other tests' mounts go at once, as they would keep those alive.
const machineSetUp = `
	findmnt -rno TARGET | { grep "^$1/Test" || true; } | sort -r | while read -r m; do umount -l "$m" || true; done
	mount -t tmpfs tmpfs "$0"
	cd "$0"
	mknod -m 666 fuse c 10 229
	mount --bind fuse /dev/fuse
	printf '%s\n' root:x:0:0::/:/bin/sh alice:x:1000:1000::/:/bin/sh bob:x:1001:1001::/:/bin/sh >passwd
	mount --bind passwd /etc/passwd
	: >fuse.conf
	mount --bind fuse.conf /etc/fuse.conf`

func newMachine(t *testing.T) machine {
	t.Parallel()
	rig.NeedRoot(t)
	rig.NeedTools(t, "fusermount3", "unshare", "nsenter", "setpriv", "findmnt")
	holder := exec.Command("unshare", "--mount", "--propagation", "private", "bash", "-euc", machineSetUp+"\necho ready; read -r _", t.TempDir(), os.TempDir())
	hold(t, holder)
	return machine{t, []string{"nsenter", "--mount", "--target", fmt.Sprint(holder.Process.Pid)}}
}

// hold starts a script that says a line when it is ready, and ends when its input does.
func hold(t *testing.T, script *exec.Cmd) {
	t.Helper()
	in, inErr := script.StdinPipe()
	out, outErr := script.StdoutPipe()
	rig.Check(t, errors.Join(inErr, outErr, script.Start()))
	t.Cleanup(func() { _, _ = in.Close(), script.Wait() })
	rig.Check(t, second(bufio.NewReader(out).ReadString('\n')))
}

func (m machine) asRoot(script string) {
	m.t.Helper()
	rig.Exec(m.t, "/", nil, append(m.enter, "bash", "-euc", script)...).OK(m.t, script)
}

func (m machine) user(name string, id int) *rig.Node {
	n := rig.NewNode(m.t, name)
	letOthersIn(n)
	rig.Check(m.t, os.Chown(n.Root, id, id))
	n.Wrap = slices.Concat(m.enter, becoming(id))
	return n
}

func becoming(id int) []string {
	return []string{"setpriv", fmt.Sprint("--reuid=", id), fmt.Sprint("--regid=", id), "--clear-groups"}
}

func mounts(n *rig.Node) string {
	return strings.TrimSpace(rig.Exec(n.T, "/", nil, append(n.Wrap, "findmnt", "-rno", "OPTIONS", n.Dir)...).Out)
}

func TestOrdinaryUsers(t *testing.T) {
	m := newMachine(t)
	a, b := m.user("a", alice), m.user("b", bob)
	a.Start()
	b.Start()
	a.Must("init", a.Dir)
	for _, option := range []string{"nosuid", "nodev", "default_permissions", "user_id=1000"} {
		rig.Equal(t, "the mount has "+option, strings.Contains(mounts(a), option), true)
	}
	a.Sh("mkdir -m 700 d; echo from a >d/a; chmod 600 d/a")
	b.Join(a)
	b.Sh("echo from b | tee d/b >>d/a")
	b.Sync()
	const look = "stat -c %u:%g . d d/* | sort -u; cat d/a"
	rig.Equal(t, "a's view", a.Sh(look), "1000:1000\nfrom a\nfrom b")
	rig.Equal(t, "b's view", b.Sh(look), "1001:1001\nfrom a\nfrom b")

	a.Sh("echo durable >f; sync f")
	a.Kill()
	rig.Equal(t, "the mount is stale", strings.Contains(a.Try("ls").Err, "not connected"), true)
	a.Start()
	rig.Equal(t, "after kill -9", a.Sh("cat f"), "durable")
	rig.Equal(t, "mounts on top of the first", strings.Count(mounts(a), "\n"), 0)

	hold(t, a.Command("bash", "-euc", `cd "$0"; exec 3>open; echo unsealed >&3; echo ready; read -r _`, a.Dir))
	a.Refuses(1, "close the programs", "unmount", a.Dir)
	a.Stop()
	rig.Equal(t, "mounts after a stop while busy", mounts(a), "")
	a.Start()
	rig.Equal(t, "the file that was open", a.Sh("cat open"), "unsealed")

	peek := func() rig.Result { return b.Try("cat " + a.Path("f")) }
	a.Refuses(1, "user_allow_other in /etc/fuse.conf", "mount", a.Dir, "--allow-other")
	rig.Equal(t, "another user is kept out", strings.Contains(peek().Err, "Permission denied"), true)
	m.asRoot("echo user_allow_other >/etc/fuse.conf")
	a.Must("mount", a.Dir, "--allow-other")
	rig.Equal(t, "another user is let in", peek().OK(t, "cat"), "durable")
}

func TestNoFUSE(t *testing.T) {
	m := newMachine(t)
	old := m.user("old", alice)
	old.Start()
	old.Must("init", old.Dir)
	old.Sh("echo kept >f")
	token := old.Must("invite", old.Dir)
	old.Stop()
	fresh := m.user("fresh", alice)
	for i, lack := range []struct{ says, cause, cure string }{
		{"you may not open /dev/fuse", `d=$(mktemp -d); mount -t tmpfs tmpfs $d; mknod -m 600 $d/fuse c 10 229; mount --bind $d/fuse /dev/fuse; umount $d; rmdir $d`, "umount /dev/fuse"},
		{"modprobe fuse", "mount -t tmpfs tmpfs /dev; mknod -m 666 /dev/null c 1 3", "umount -l /dev"},
		{"install fuse3", `mount --bind /etc/fuse.conf "$(command -v fusermount3)"`, ":"},
	} {
		m.asRoot(lack.cause)
		fresh.Refuses(1, lack.says, "init", fresh.Dir)
		fresh.Refuses(1, lack.says, "join", token, fresh.Dir)
		made, err := os.ReadDir(fresh.Root)
		rig.Check(t, err)
		rig.Equal(t, "files made by refused commands", len(made), 0)

		export := func(name string) {
			dest := filepath.Join(old.Root, fmt.Sprint(name, i))
			old.Must("export", old.Dir, dest)
			rig.Equal(t, "exported", old.Sh("cat "+dest+"/f"), "kept")
		}
		export("stopped")
		old.Start()
		old.Refuses(1, lack.says, "mount", old.Dir)
		export("running")
		old.Stop()
		m.asRoot(lack.cure)
	}
}

func TestControlSocketIsTheOwners(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	n := rig.NewNode(t, "a")
	n.Start()
	letOthersIn(n)
	socket := filepath.Join(n.Home, "control.sock")
	rig.Check(t, errors.Join(os.Chmod(n.Home, 0o755), os.Chmod(socket, 0o666)))
	// The daemon speaks first to those whom it serves.
	greeting := func() error {
		conn, err := net.Dial("unix", socket)
		if err != nil {
			return err
		}
		return errors.Join(conn.SetDeadline(time.Now().Add(rig.Timeout)), second(conn.Read(make([]byte, 1))), conn.Close())
	}
	rig.Check(t, greeting())
	rig.Equal(t, "another user is hung up on", errors.Is(asUser(t, bob, greeting), io.EOF), true)
	n.Wrap = becoming(bob)
	n.Refuses(1, "belongs to user 0", "stop")
	n.Wrap = nil
	n.Must("status")
}

// A sandbox with its own mount namespace keeps a mount alive, as a bind mount does.
func TestStopWhileMountedElsewhere(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	n := rig.Volume(t, "a")[0]
	n.Write("f", zeros(4096))
	elsewhere := t.TempDir()
	rig.Check(t, unix.Mount(n.Dir, elsewhere, "", unix.MS_BIND, ""))
	defer func() { rig.Check(t, unix.Unmount(elsewhere, unix.MNT_DETACH)) }()
	file, err := os.OpenFile(filepath.Join(elsewhere, "f"), os.O_RDWR, 0)
	rig.Check(t, err)
	pages, err := unix.Mmap(fd(file), 0, 4096, unix.PROT_WRITE, unix.MAP_SHARED)
	rig.Check(t, errors.Join(err, file.Close()))
	copy(pages, "still in the kernel")
	n.Restart()
	rig.Check(t, unix.Munmap(pages))
	n.Expect("f", "still in the kernel"+zeros(4096-19))
}
