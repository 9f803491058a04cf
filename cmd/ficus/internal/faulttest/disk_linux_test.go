package faulttest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

// disk is an ext4 image that holds one node's home.
type disk struct {
	t          *testing.T
	image, dir string
	hogs       int
}

// nodeOnDisk returns a node that is not running yet.
func nodeOnDisk(t *testing.T, name string, bytes int64) (*rig.Node, *disk) {
	rig.NeedRoot(t)
	rig.NeedTools(t, "mkfs.ext4")
	root := t.TempDir()
	d := &disk{t: t, image: filepath.Join(root, "image"), dir: filepath.Join(root, "disk")}
	rig.Check(t, errors.Join(os.Mkdir(d.dir, 0o755), os.WriteFile(d.image, nil, 0o600), os.Truncate(d.image, bytes)))
	d.run("mkfs.ext4", "-q", d.image)
	if mounted := rig.Exec(t, "/", nil, "mount", "-o", "loop", d.image, d.dir); mounted.Status != 0 {
		rig.Need(t, "a loop device", errors.New(mounted.Err))
	}
	t.Cleanup(func() { d.run("umount", "--lazy", d.dir) })
	n := rig.NewNode(t, name)
	n.Home = filepath.Join(d.dir, "home")
	return n, d
}

func (d *disk) run(argv ...string) {
	d.t.Helper()
	rig.Exec(d.t, "/", nil, argv...).OK(d.t, argv[0])
}

// cutPower loses all that the filesystem had not written, and kills the daemon.
func (d *disk) cutPower(n *rig.Node) {
	const shutdown, noLogFlush = 0x8004587d, 2
	dir, err := os.Open(d.dir)
	rig.Check(d.t, err)
	// As ext4 shuts down, it may report success for a sync that it drops, so no thread must
	// live to pass that on. SIGKILL reaches all at once, and lets their writes run into the cut.
	n.KillAnd(func() {
		rig.Check(d.t, errors.Join(unix.IoctlSetPointerInt(int(dir.Fd()), shutdown, noLogFlush), dir.Close()))
	})
	rig.Eventually(d.t, "the disk is let go", func() bool { return unix.Unmount(d.dir, 0) == nil })
	// On a copy, since any mount namespace that was made meanwhile keeps the dead filesystem.
	d.run("cp", "--sparse=always", d.image, d.image+".next")
	rig.Check(d.t, os.Rename(d.image+".next", d.image))
	d.run("mount", "-o", "loop,discard", d.image, d.dir)
}

func free(t *testing.T, dir string) int64 {
	var stat unix.Statfs_t
	rig.Check(t, unix.Statfs(dir, &stat))
	return int64(stat.Bavail) * stat.Bsize
}

// takeSpace acts as another program that takes some bytes, or all there are, root's included.
func (d *disk) takeSpace(bytes int64) {
	d.hogs++
	file, err := os.Create(filepath.Join(d.dir, fmt.Sprint("hog", d.hogs)))
	rig.Check(d.t, err)
	for size, step := int64(0), int64(16<<20); size < bytes && step >= 1<<10; {
		if step = min(step, bytes-size); unix.Fallocate(int(file.Fd()), 0, size, step) == nil {
			size += step
		} else {
			step /= 2
		}
	}
	rig.Check(d.t, file.Close())
}

func (d *disk) releaseSpace() {
	rig.Check(d.t, os.Remove(filepath.Join(d.dir, fmt.Sprint("hog", d.hogs))))
	d.hogs--
	d.run("sync", "--file-system", d.dir)
}
