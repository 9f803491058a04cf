package posixtest

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"ficus/api"
	"ficus/cmd/ficus/internal/rig"
)

const alice, bob = 1000, 1001

func TestAttributes(t *testing.T) {
	inFolders(t, map[string]func(folder){
		"modes": modesAndOwners, "setgid": setgidFolder, "setuid": setuidIsCleared, "capabilities": capabilitiesAreDropped,
		"times": times, "xattrs": xattrs, "statfs": statfs,
	})
}

func (f folder) access(path string) string {
	f.Helper()
	stat := f.stat(path)
	return fmt.Sprintf("%o %d:%d", stat.Mode&0o7777, stat.Uid, stat.Gid)
}

func modesAndOwners(f folder) {
	rig.NeedRoot(f)
	f.write("f", "secret")
	f.ok(os.Chown(f.path("f"), alice, 77))
	for _, mode := range []uint32{0, 0o7777, 0o600} {
		f.ok(unix.Chmod(f.path("f"), mode))
		f.a.Sync()
		rig.Equal(f, "at the peer", f.access(f.peer("f")), fmt.Sprintf("%o 1000:77", mode))
	}
	read := func() error { return second(os.ReadFile(f.path("f"))) }
	f.ok(asUser(f, alice, read))
	f.fails("another's read", asUser(f, bob, read), unix.EACCES)
	f.fails("another's chmod", asUser(f, bob, func() error { return os.Chmod(f.path("f"), 0o666) }), unix.EPERM)
	f.ok(unix.Chmod(f.path(""), 0o1777))
	f.fails("removal in a sticky folder", asUser(f, bob, func() error { return unix.Unlink(f.path("f")) }), unix.EPERM)
}

func setgidFolder(f folder) {
	rig.NeedRoot(f)
	f.ok(os.Chown(f.path(""), 0, 77))
	f.ok(unix.Chmod(f.path(""), 0o2777))
	f.ok(asUser(f, alice, func() error {
		return errors.Join(os.Mkdir(f.path("d"), 0o755), os.WriteFile(f.path("d/f"), nil, 0o644), os.Symlink("d", f.path("l")))
	}))
	f.a.Sync()
	for name, want := range map[string]string{"d": "2755 1000:77", "d/f": "644 1000:77", "l": "777 1000:77"} {
		rig.Equal(f, name, f.access(f.peer(name)), want)
	}
}

// changes lists the ways to change a file that must take its privileges away.
func changes() map[string]func(path string) error {
	through := func(flags int, change func(*os.File) error) func(string) error {
		return func(path string) error {
			file, err := os.OpenFile(path, os.O_WRONLY|flags, 0)
			if err != nil {
				return err
			}
			return errors.Join(change(file), file.Close())
		}
	}
	write := func(file *os.File) error { return second(file.WriteString("x")) }
	return map[string]func(string) error{
		"write":     through(0, write),
		"direct":    through(unix.O_DIRECT, write),
		"O_TRUNC":   through(os.O_TRUNC, func(*os.File) error { return nil }),
		"ftruncate": through(0, func(file *os.File) error { return file.Truncate(1) }),
		"fallocate": through(0, func(file *os.File) error { return unix.Fallocate(fd(file), 0, 0, 100) }),
		"truncate":  func(path string) error { return os.Truncate(path, 0) },
		"chown":     func(path string) error { return os.Chown(path, alice, -1) },
	}
}

func setuidIsCleared(f folder) {
	rig.NeedRoot(f)
	for name, change := range changes() {
		path := f.path(name)
		f.write(name, "program")
		f.ok(os.Chown(path, alice, alice))
		f.ok(unix.Chmod(path, 0o6755))
		if name != "chown" {
			f.ok(change(path))
			rig.Equal(f, "after root's "+name, f.access(path), "6755 1000:1000")
		}
		f.ok(asUser(f, alice, func() error { return change(path) }))
		rig.Equal(f, "after a user's "+name, f.access(path), "755 1000:1000")
	}
}

func capabilitiesAreDropped(f folder) {
	rig.NeedRoot(f)
	const key = "security.capability"
	none := []byte("\x00\x00\x00\x02" + zeros(16))
	for name, change := range changes() {
		f.write(name, "program")
		f.ok(unix.Setxattr(f.path(name), key, none, 0))
		f.ok(change(f.path(name)))
		f.fails("after "+name, second(unix.Getxattr(f.path(name), key, nil)), unix.ENODATA)
	}
}

func times(f folder) {
	file := f.open("f", os.O_RDWR|os.O_CREATE)
	f.pwrite(file, "not yet sealed, as with cp -p", 0)
	f.ok(os.Mkdir(f.path("d"), 0o755))
	f.ok(os.Symlink("f", f.path("l")))
	want := map[string][2]unix.Timespec{
		"f": {{Sec: 1, Nsec: 1}, {Sec: -2_000_000_000, Nsec: 999_999_999}},
		"d": {{Sec: -1, Nsec: 5}, {Sec: 5_000_000_000, Nsec: 123_456_789}},
		"l": {{}, {}},
	}
	set := func(name string, times ...unix.Timespec) {
		f.ok(unix.UtimesNanoAt(unix.AT_FDCWD, f.path(name), times, unix.AT_SYMLINK_NOFOLLOW))
	}
	for name, times := range want {
		set(name, times[0], unix.Timespec{Nsec: unix.UTIME_OMIT})
		set(name, unix.Timespec{Nsec: unix.UTIME_OMIT}, times[1])
	}
	f.ok(file.Close())
	f.everywhere("f", "not yet sealed, as with cp -p")
	for name, times := range want {
		for _, path := range []string{f.path(name), f.peer(name)} {
			stat := f.stat(path)
			rig.Equal(f, path, [2]unix.Timespec{stat.Atim, stat.Mtim}, times)
		}
	}
	set("f", unix.Timespec{Sec: -1 << 62}, unix.Timespec{Sec: 1 << 62})
	rig.Equal(f, "the years of times out of range", f.a.Sh("stat -c '%.4x %.4y' times/f"), "1677 2262")
}

func xattrs(f folder) {
	f.write("f", "")
	path, value := f.path("f"), make([]byte, 16)
	f.fails("replace nothing", unix.Setxattr(path, "user.a", nil, unix.XATTR_REPLACE), unix.ENODATA)
	f.ok(unix.Setxattr(path, "user.a", []byte("\x00one"), unix.XATTR_CREATE))
	f.fails("create again", unix.Setxattr(path, "user.a", nil, unix.XATTR_CREATE), unix.EEXIST)
	f.fails("a short buffer", second(unix.Getxattr(path, "user.a", value[:2])), unix.ERANGE)
	f.ok(unix.Setxattr(path, "user.empty", nil, 0))
	f.ok(unix.Setxattr(path, "user.gone", value, 0))
	f.ok(unix.Removexattr(path, "user.gone"))
	f.fails("remove again", unix.Removexattr(path, "user.gone"), unix.ENODATA)
	f.fails("an unknown namespace", unix.Setxattr(path, "other.a", nil, 0), unix.EOPNOTSUPP)
	f.fails("only a namespace", unix.Setxattr(path, "user.", nil, 0), unix.EINVAL)
	const minimalACL = "\x02\x00\x00\x00" + "\x01\x00\x06\x00\xff\xff\xff\xff" + "\x04\x00\x04\x00\xff\xff\xff\xff" + "\x20\x00\x04\x00\xff\xff\xff\xff"
	f.fails("an access list", unix.Setxattr(path, "system.posix_acl_access", []byte(minimalACL), 0), unix.EOPNOTSUPP)
	f.a.Sync()
	got, err := xattrsOf(f.peer("f"))
	f.ok(err)
	rig.Equal(f, "at the peer", strings.Join(got, " "), "user.a=\x00one user.empty=")
}

func statfs(f folder) {
	var mount, disk unix.Statfs_t
	f.ok(unix.Statfs(f.path(""), &mount))
	f.ok(unix.Statfs(f.a.Home, &disk))
	rig.Equal(f, "size in MiB", mount.Blocks*uint64(mount.Frsize)>>20, disk.Blocks*uint64(disk.Frsize)>>20)
	rig.Equal(f, "longest name", mount.Namelen, api.MaxName)
	rig.Equal(f, "nosuid and nodev", mount.Flags&(unix.ST_NOSUID|unix.ST_NODEV), unix.ST_NOSUID|unix.ST_NODEV)
	if mount.Bavail == 0 || mount.Bavail >= mount.Blocks || mount.Ffree == 0 || mount.Ffree >= mount.Files {
		f.Errorf("implausible free space: %+v", mount)
	}
}
