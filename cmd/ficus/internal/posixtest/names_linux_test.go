package posixtest

import (
	"fmt"
	"io"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

func TestNames(t *testing.T) {
	inFolders(t, map[string]func(folder){
		"rename": renameModes, "folders": folders, "symlinks": symlinks, "links": hardLinks, "unlinked": unlinkedOpenFile,
		"tmpfile": tmpfile, "special": specialFiles, "devices": devices, "bytes": namesAreBytes, "inodes": inodesLast,
	})
}

func rename(from, to string, flags uint) error {
	return unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, flags)
}

func renameModes(f folder) {
	f.write("x", "x")
	f.write("y", "y")
	f.ok(os.MkdirAll(f.path("d/e"), 0o755))
	f.fails("NOREPLACE", rename(f.path("x"), f.path("y"), unix.RENAME_NOREPLACE), unix.EEXIST)
	f.fails("EXCHANGE with nothing", rename(f.path("x"), f.path("z"), unix.RENAME_EXCHANGE), unix.ENOENT)
	f.fails("WHITEOUT", rename(f.path("x"), f.path("z"), unix.RENAME_WHITEOUT), unix.EINVAL)
	f.ok(rename(f.path("x"), f.path("y"), unix.RENAME_EXCHANGE))
	f.everywhere("x", "y")
	f.ok(rename(f.path("y"), f.path("d/e/z"), unix.RENAME_NOREPLACE))
	f.ok(rename(f.path("x"), f.path("d"), unix.RENAME_EXCHANGE))
	f.everywhere("x/e/z", "x")
	f.ok(rename(f.path("d"), f.path("x/e/z"), 0))
	f.everywhere("x/e/z", "y")
	f.absent(f.peer("d"))
}

func folders(f folder) {
	f.ok(os.MkdirAll(f.path("d/sub"), 0o755))
	f.ok(os.Mkdir(f.path("e"), 0o755))
	rig.Equal(f, "links", f.stat(f.path("")).Nlink, 4)
	f.fails("rmdir", unix.Rmdir(f.path("d")), unix.ENOTEMPTY)
	f.fails("rename over", rename(f.path("e"), f.path("d"), 0), unix.ENOTEMPTY)
	f.fails("into itself", rename(f.path("d"), f.path("d/sub/d"), 0), unix.EINVAL)
	f.fails("unlink", unix.Unlink(f.path("e")), unix.EISDIR)
	held := f.open("e", os.O_RDONLY)
	f.ok(rename(f.path("d"), f.path("e"), 0))
	rig.Equal(f, "links of the replaced folder", f.fstat(held).Nlink, 0)
	f.fails("make in it", unix.Mkdirat(fd(held), "x", 0o755), unix.ENOENT)
	f.a.Sync()
	rig.Equal(f, "links at the peer", f.stat(f.peer("")).Nlink, 3)
	rig.Equal(f, "the peer's tree", f.b.Sh("find folders"), "folders\nfolders/e\nfolders/e/sub")
}

func symlinks(f folder) {
	f.write("f", "text")
	f.ok(os.Symlink("f", f.path("l")))
	f.everywhere("l", "text")
	rig.Equal(f, "size", f.stat(f.peer("l")).Size, 1)
	f.a.Sh("ln -sfn /nowhere symlinks/l")
	f.a.Sync()
	rig.Equal(f, "the new target", f.b.Sh("readlink symlinks/l"), "/nowhere")
}

func hardLinks(f folder) {
	f.write("one", "old")
	f.ok(os.Link(f.path("one"), f.path("two")))
	f.everywhere("two", "old")
	f.write("one", "new")
	f.everywhere("two", "new")
	one, two := f.stat(f.peer("one")), f.stat(f.peer("two"))
	rig.Equal(f, "one inode with two links", one.Ino == two.Ino && one.Nlink == 2, true)
	f.ok(os.Remove(f.path("one")))
	f.everywhere("two", "new")
	rig.Equal(f, "links", f.stat(f.peer("two")).Nlink, 1)
}

func unlinkedOpenFile(f folder) {
	for name, remove := range map[string]func(string) error{
		"unlinked": os.Remove,
		"replaced": func(path string) error {
			f.write("other", "")
			f.ok(os.Rename(f.path("other"), path))
			return os.Remove(path)
		},
	} {
		f.write(name, "sealed")
		file := f.open(name, os.O_RDWR|os.O_APPEND)
		f.a.Sync()
		f.ok(second(file.WriteString(" unsealed")))
		f.ok(remove(f.path(name)))
		f.ok(second(file.WriteString(" late")))
		f.ok(file.Chmod(0o600))
		f.ok(file.Sync())
		f.a.Sync()
		f.a.Must("gc")
		stat := f.fstat(file)
		rig.Equal(f, "links, mode and size", fmt.Sprintf("%d %o %d", stat.Nlink, stat.Mode, stat.Size), "0 100600 20")
		f.ok(unix.Fadvise(fd(file), 0, 0, unix.FADV_DONTNEED))
		f.holds(fmt.Sprint("/proc/self/fd/", fd(file)), "sealed unsealed late")
		f.ok(file.Close())
	}
	f.a.Restart()
	f.a.Sync()
	rig.Equal(f, "what came back", f.a.Sh("ls unlinked")+f.b.Sh("ls unlinked"), "")
	f.b.ExpectConflicts()
}

func tmpfile(f folder) {
	kept, dropped := f.open("", os.O_RDWR|unix.O_TMPFILE), f.open("", os.O_RDWR|unix.O_TMPFILE)
	f.pwrite(dropped, "dropped", 0)
	f.pwrite(kept, "before", 0)
	f.ok(kept.Chmod(0o640))
	f.ok(unix.Fsetxattr(fd(kept), "user.k", []byte("v"), 0))
	f.ok(kept.Sync())
	f.a.Sync()
	rig.Equal(f, "links", f.fstat(kept).Nlink, 0)
	rig.Equal(f, "size", f.fstat(kept).Size, 6)
	rig.Equal(f, "names", f.a.Sh("ls -A tmpfile")+f.b.Sh("ls -A tmpfile"), "")
	f.ok(unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", fd(kept)), unix.AT_FDCWD, f.path("f"), unix.AT_SYMLINK_FOLLOW))
	rig.Equal(f, "links", f.fstat(kept).Nlink, 1)
	f.pwrite(kept, " after", 6)
	f.ok(dropped.Close())
	f.everywhere("f", "before after")
	rig.Equal(f, "at the peer", f.b.Sh("cd tmpfile; stat -c '%n %a' *; getfattr --only-values -n user.k f"), "f 640\nv")
}

func specialFiles(f folder) {
	f.ok(unix.Mkfifo(f.path("fifo"), 0o644))
	fifo := f.open("fifo", os.O_RDWR)
	f.ok(second(fifo.WriteString("piped")))
	got := make([]byte, 5)
	f.ok(second(io.ReadFull(fifo, got)))
	rig.Equal(f, "through the FIFO", string(got), "piped")

	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	f.ok(err)
	defer func() { f.ok(unix.Close(socket)) }()
	// A socket's address is too short for the whole path.
	address := &unix.SockaddrUnix{Name: fmt.Sprintf("/proc/self/fd/%d/socket", fd(f.open("", os.O_RDONLY)))}
	f.ok(unix.Bind(socket, address))
	f.a.Sync()
	f.ok(unix.Sendto(socket, []byte("hello"), 0, address))
	f.ok(second(unix.Read(socket, got)))
	rig.Equal(f, "through the socket", string(got), "hello")
	rig.Equal(f, "at the peer", f.b.Sh("stat -c %F special/*"), "fifo\nsocket")
	f.ok(os.Remove(f.path("fifo")))
	rig.Equal(f, "links of the removed FIFO", f.fstat(fifo).Nlink, 0)
}

func devices(f folder) {
	rig.NeedRoot(f)
	f.ok(unix.Mknod(f.path("null"), unix.S_IFCHR|0o666, int(unix.Mkdev(1, 3))))
	f.ok(unix.Mknod(f.path("wide"), unix.S_IFBLK|0o600, int(unix.Mkdev(4095, 1<<20-1))))
	f.a.Sync()
	rig.Equal(f, "at the peer", f.b.Sh("stat -c '%F %t %T' devices/*"), "character special file 1 3\nblock special file fff fffff")
	f.fails("open on a nodev mount", second(os.Open(f.peer("null"))), unix.EACCES)
}

func namesAreBytes(f folder) {
	names := []string{"\xff\xfe", "caf\xe9", "caf\u00e9", "cafe\u0301", "CAF\u00c9", "a\nb\x1b\\", " ", "..."}
	for _, name := range names {
		f.write(name, name)
	}
	f.ok(os.Symlink("\xff\xfe", f.path("link")))
	f.ok(unix.Setxattr(f.path("link"), "user.\xff", nil, 0))
	f.everywhere("link", "\xff\xfe")
	f.ok(second(unix.Getxattr(f.peer("link"), "user.\xff", nil)))
	for _, name := range names {
		f.holds(f.peer(name), name)
	}
	entries, err := os.ReadDir(f.peer(""))
	f.ok(err)
	rig.Equal(f, "entries", len(entries), len(names)+1)
}

func inodesLast(f folder) {
	const list = "find inodes -printf '%i\n' | sort -u"
	f.a.Sh("cd inodes; mkdir d; echo 1 >d/f; ln -s f l; mkfifo p")
	before := f.a.Sh(list)
	rig.Equal(f, "distinct numbers", f.a.Sh(list+" | wc -l"), "5")
	f.a.Sync()
	f.b.Sh("cd inodes; echo 2 >d/f; mv d e")
	f.b.Sync()
	f.a.Restart()
	rig.Equal(f, "after an edit, a move and a restart", f.a.Sh(list), before)
	rig.Equal(f, "at the peer", f.b.Sh(list), before)
}
