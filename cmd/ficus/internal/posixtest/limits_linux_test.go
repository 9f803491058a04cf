package posixtest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"ficus/api"
	"ficus/cmd/ficus/internal/rig"
)

// TestScale runs a daemon without the race detector, which makes it ten times
// slower. It is not parallel, so no other test sees that binary.
func TestScale(t *testing.T) {
	usual, plain := rig.Binary, filepath.Join(t.TempDir(), "ficus")
	rig.Exec(t, "", nil, "go", "build", "-o", plain, "ficus/cmd/ficus").OK(t, "build")
	rig.Binary = plain
	t.Cleanup(func() { rig.Binary = usual })

	// What is at a limit reaches the peer, and what is past it is refused.
	t.Run("limits", func(t *testing.T) {
		inFolders(t, map[string]func(folder){
			"name": nameLimit, "depth": depthLimit, "links": linkLimit, "size": sizeLimit, "xattrs": xattrLimits,
		})
	})
	t.Run("huge folder", func(t *testing.T) {
		t.Parallel()
		const entries = 40_000
		a, b := hugeFolder(t, entries)
		listWhilePeerAdds(t, a, b, entries)
	})
}

func nameLimit(f folder) {
	name, target := strings.Repeat("n", api.MaxName), strings.Repeat("t", api.MaxTarget)
	f.write(name, "fits")
	f.ok(os.Symlink(target, f.path("l")))
	f.fails("create", os.WriteFile(f.path(name+"n"), nil, 0o644), unix.ENAMETOOLONG)
	f.fails("mkdir", os.Mkdir(f.path(name+"n"), 0o755), unix.ENAMETOOLONG)
	f.fails("rename", rename(f.path(name), f.path(name+"n"), 0), unix.ENAMETOOLONG)
	f.fails("symlink", os.Symlink(target+"t", f.path("m")), unix.ENAMETOOLONG)
	f.everywhere(name, "fits")
	rig.Equal(f, "target", f.b.Sh("readlink name/l"), target)
}

func depthLimit(f folder) {
	// descend goes on until step or an open fails. No path is long enough for this.
	descend := func(path string, step func(dir int) error) (depth int, err error) {
		dir, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
		for ; err == nil && depth <= api.MaxDepth; depth++ {
			above := dir
			if err = step(above); err == nil {
				dir, err = unix.Openat(above, "d", unix.O_PATH|unix.O_CLOEXEC, 0)
			}
			f.ok(unix.Close(above))
		}
		return depth, err
	}
	depth, err := descend(f.path(""), func(dir int) error { return unix.Mkdirat(dir, "d", 0o755) })
	f.fails("mkdir", err, unix.ENAMETOOLONG)
	rig.Equal(f, "depth", depth, api.MaxDepth)
	f.a.Sync()
	depth, err = descend(f.peer(""), func(int) error { return nil })
	f.fails("the end", err, unix.ENOENT)
	rig.Equal(f, "depth at the peer", depth, api.MaxDepth)
}

func linkLimit(f folder) {
	f.write("0", "linked")
	for i := 1; i < api.MaxLinks; i++ {
		f.ok(os.Link(f.path("0"), f.path(fmt.Sprint(i))))
	}
	f.fails("link", os.Link(f.path("0"), f.path("more")), unix.EMLINK)
	f.a.Sync()
	rig.Equal(f, "links", f.stat(f.peer("1")).Nlink, api.MaxLinks)
}

func sizeLimit(f folder) {
	file := f.open("f", os.O_RDWR|os.O_CREATE)
	f.pwrite(file, "x", api.MaxFileSize-1)
	f.fails("write", second(file.WriteAt([]byte("x"), api.MaxFileSize)), unix.EFBIG)
	f.fails("truncate", file.Truncate(api.MaxFileSize+1), unix.EFBIG)
	for _, mode := range []uint32{0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_ZERO_RANGE} {
		f.fails("fallocate", unix.Fallocate(fd(file), mode, api.MaxFileSize-1, 2), unix.EFBIG)
	}
	f.a.Sync()
	rig.Equal(f, "the last byte", f.b.Sh("stat -c %s size/f; tail -c1 size/f"), fmt.Sprint(api.MaxFileSize, "\nx"))
}

func xattrLimits(f folder) {
	fill := func(file string, value []byte) (count int) {
		f.write(file, "")
		for ; count <= api.MaxXattrs; count++ {
			if err := unix.Setxattr(f.path(file), fmt.Sprint("user.", count), value, 0); err != nil {
				f.fails(file, err, unix.ENOSPC)
				break
			}
		}
		f.a.Sync()
		arrived, err := xattrsOf(f.peer(file))
		f.ok(err)
		rig.Equal(f, "attributes at the peer", len(arrived), count)
		return count
	}
	rig.Equal(f, "empty attributes", fill("many", nil), api.MaxXattrs)
	// Their names count too.
	rig.Equal(f, "full attributes", fill("large", make([]byte, api.MaxXattrValue)), api.MaxXattrTotal/api.MaxXattrValue-1)
	name := "user." + strings.Repeat("n", api.MaxName-len("user."))
	f.ok(unix.Setxattr(f.path(""), name, nil, 0))
	f.fails("name", unix.Setxattr(f.path(""), name+"n", nil, 0), unix.ERANGE)
	f.fails("value", unix.Setxattr(f.path(""), name, make([]byte, api.MaxXattrValue+1), 0), unix.E2BIG)
	f.a.Sync()
	f.ok(second(unix.Getxattr(f.peer(""), name, nil)))
}
