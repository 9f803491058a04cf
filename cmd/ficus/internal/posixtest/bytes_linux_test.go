package posixtest

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

func TestBytes(t *testing.T) {
	inFolders(t, map[string]func(folder){
		"write": writeAndTruncate, "same-size": truncateToSameSize, "mmap": sharedMapping, "append": manyAppenders,
		"locks": localLocks, "fallocate": fallocate, "holes": holes,
	})
}

// These count what a daemon reads, so theirs must be too young to have begun a scrub.
func TestBytesThatNeedNoReading(t *testing.T) {
	inFolders(t, map[string]func(folder){"copy": copyFileRange, "sparse": sparseFilesTravel})
}

func writeAndTruncate(f folder) {
	file := f.open("f", os.O_RDWR|os.O_CREATE|os.O_EXCL)
	f.fails("O_EXCL", second(os.OpenFile(f.path("f"), os.O_CREATE|os.O_EXCL, 0o644)), unix.EEXIST)
	data := noise(1, 300_001)
	f.pwrite(file, data, 7)
	f.ok(file.Sync())
	f.everywhere("f", zeros(7)+data)
	f.ok(file.Truncate(100))
	f.ok(os.Truncate(f.path("f"), 9000))
	f.ok(unix.Fdatasync(fd(file)))
	f.ok(f.open("", os.O_RDONLY).Sync())
	f.everywhere("f", zeros(7)+data[:93]+zeros(8900))
	f.ok(f.open("f", os.O_WRONLY|os.O_TRUNC).Close())
	f.everywhere("f", "")
}

// make and `: > stamp` rely on this.
func truncateToSameSize(f folder) {
	f.write("f", "")
	file, long := f.open("f", os.O_RDWR), time.Unix(1000, 0)
	for how, truncate := range map[string]func() error{
		"O_TRUNC":   func() error { return os.WriteFile(f.path("f"), nil, 0o644) },
		"ftruncate": func() error { return file.Truncate(0) },
	} {
		f.ok(os.Chtimes(f.path("f"), long, long))
		if f.ok(truncate()); f.stat(f.path("f")).Mtim.Sec == long.Unix() {
			f.Errorf("%s left the time", how)
		}
	}
}

func sharedMapping(f folder) {
	const size = 3*4096 + 10
	f.write("f", zeros(size))
	file := f.open("f", os.O_RDWR)
	pages, err := unix.Mmap(fd(file), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	f.ok(err)
	copy(pages[4090:], "across pages")
	f.pwrite(file, "written", 0)
	rig.Equal(f, "a write, in the mapping", string(pages[:7]), "written")
	f.ok(unix.Msync(pages, unix.MS_SYNC))
	f.everywhere("f", string(pages))
	f.ok(file.Close())
	copy(pages[size-11:], "after close")
	want := string(pages)
	f.ok(unix.Munmap(pages))
	f.everywhere("f", want)
}

func manyAppenders(f folder) {
	const writers, lines = 8, 100
	line := func(writer, i int) string { return fmt.Sprintf("%d %d %s\n", writer, i, strings.Repeat("x", i*53)) }
	var all sync.WaitGroup
	for writer := range writers {
		file := f.open("log", os.O_WRONLY|os.O_CREATE|os.O_APPEND)
		all.Go(func() {
			for i := range lines {
				if _, err := file.WriteString(line(writer, i)); err != nil {
					f.Error(err)
				}
			}
		})
	}
	all.Wait()
	f.a.Sync()
	log, err := os.ReadFile(f.peer("log"))
	f.ok(err)
	var next [writers]int
	for got := range strings.Lines(string(log)) {
		writer := int(got[0]-'0') % writers
		rig.Equal(f, "a line", got, line(writer, next[writer]))
		next[writer]++
	}
	for _, count := range next {
		rig.Equal(f, "a writer's lines", count, lines)
	}
}

func localLocks(f folder) {
	f.write("f", "0123456789")
	f.a.Sync()
	first, other := f.open("f", os.O_RDWR), f.open("f", os.O_RDWR)
	f.ok(unix.Flock(fd(first), unix.LOCK_EX))
	f.fails("flock", unix.Flock(fd(other), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
	f.b.Sh("flock -n locks/f true") // a lock is this node's alone

	lock := func(file *os.File, command int, start int64) error {
		return unix.FcntlFlock(file.Fd(), command, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 4})
	}
	// A process's locks and a descriptor's have different owners, so they collide.
	f.ok(lock(first, unix.F_OFD_SETLK, 0))
	f.fails("an overlapping range", lock(other, unix.F_SETLK, 3), unix.EAGAIN)
	f.ok(lock(other, unix.F_SETLK, 4))
	waited := make(chan error)
	go func() { waited <- lock(other, unix.F_SETLKW, 0) }()
	f.ok(first.Close())
	f.ok(<-waited)
	f.ok(unix.Flock(fd(other), unix.LOCK_EX))
}

// copyRange goes on after a short copy, which any signal can cause.
func copyRange(from int, in int64, to int, out int64, length int) (copied int, err error) {
	var source unix.Stat_t
	if err := unix.Fstat(from, &source); err != nil {
		return 0, err
	}
	for {
		n, err := unix.CopyFileRange(from, &in, to, &out, length-copied, 0)
		if copied += max(n, 0); n <= 0 || copied == length || in >= source.Size {
			return copied, err
		}
		length = min(length, copied+int(source.Size-in)) // the source may be what grows
	}
}

func copyFileRange(f folder) {
	data := noise(2, 3<<20)
	f.write("from", data)
	from := f.open("from", os.O_RDWR)
	copyTo := func(name string, in, out int64, length int) *os.File {
		to := f.open(name, os.O_RDWR|os.O_CREATE)
		n, err := copyRange(fd(from), in, fd(to), out, length)
		f.ok(err)
		rig.Equal(f, "bytes copied to "+name, n, min(length, len(data)))
		return to
	}
	before := procNumber(f, f.a, "io", "rchar")
	whole := copyTo("whole", 0, 0, 1<<30)
	if read := procNumber(f, f.a, "io", "rchar") - before; read > 1<<20 {
		f.Errorf("the daemon read %d bytes to copy a whole file", read)
	}
	f.pwrite(whole, "copy", 5)
	copyTo("head", 0, 0, 5000)
	copyTo("middle", 1001, 3, 70_000)
	f.write("longer", data+"tail")
	f.pwrite(from, "from", 0)
	copyTo("unsealed", 0, 0, len(data))
	f.ok(from.Sync())
	copyTo("longer", 0, 0, len(data))
	for name, want := range map[string]string{
		"whole": data[:5] + "copy" + data[9:], "head": data[:5000], "middle": zeros(3) + data[1001:71_001],
		"from": "from" + data[4:], "unsealed": "from" + data[4:], "longer": "from" + data[4:] + "tail",
	} {
		f.everywhere(name, want)
	}
}

func fallocate(f folder) {
	data := noise(3, 50_000)
	f.write("f", data)
	file := fd(f.open("f", os.O_RDWR))
	f.ok(unix.Fallocate(file, unix.FALLOC_FL_KEEP_SIZE, 0, 1<<20))
	f.holds(f.path("f"), data)
	f.ok(unix.Fallocate(file, 0, 100, 59_900))
	f.ok(unix.Fallocate(file, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 10, 20_000))
	f.ok(unix.Fallocate(file, unix.FALLOC_FL_ZERO_RANGE, 40_000, 30_000))
	f.everywhere("f", data[:10]+zeros(20_000)+data[20_010:40_000]+zeros(30_000))
	f.fails("more than the disk", unix.Fallocate(file, 0, 0, 1<<49), unix.ENOSPC)
	f.fails("collapse", unix.Fallocate(file, unix.FALLOC_FL_COLLAPSE_RANGE, 0, 4096), unix.EOPNOTSUPP)
}

func holes(f folder) {
	const k = 1 << 10
	file := f.open("f", os.O_RDWR|os.O_CREATE)
	f.pwrite(file, noise(4, 256*k), 0)
	f.ok(unix.Fallocate(fd(file), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 64*k, 128*k))
	f.ok(file.Truncate(512 * k))
	check := func(file *os.File) {
		for _, seek := range [][3]int64{
			{unix.SEEK_DATA, 5, 5}, {unix.SEEK_HOLE, 0, 64 * k}, {unix.SEEK_HOLE, 70 * k, 70 * k},
			{unix.SEEK_DATA, 64 * k, 192 * k}, {unix.SEEK_HOLE, 192 * k, 256 * k},
		} {
			got, err := file.Seek(seek[1], int(seek[0]))
			f.ok(err)
			rig.Equal(f, fmt.Sprint("seek ", seek), got, seek[2])
		}
		f.fails("data after the last", second(file.Seek(256*k, unix.SEEK_DATA)), unix.ENXIO)
		f.fails("a hole past the end", second(file.Seek(512*k, unix.SEEK_HOLE)), unix.ENXIO)
	}
	check(file)
	f.fstat(file) // the kernel keeps what it is told before the file is sealed
	f.ok(file.Close())
	rig.Equal(f, "bytes on disk", f.stat(f.path("f")).Blocks*512, 128*k)
	check(f.open("f", os.O_RDONLY))
}

func sparseFilesTravel(f folder) {
	const size, little = 100_000_000_000, 256 << 10
	f.a.Sync()
	stored, received := f.b.Status().Stored, procNumber(f, f.b, "io", "rchar")
	big, island := f.open("big", os.O_RDWR|os.O_CREATE), noise(5, 8192)
	f.ok(big.Truncate(size))
	f.pwrite(big, island, size/2)
	f.ok(big.Close())
	f.write("zeros", zeros(512<<10))
	f.a.Sync()
	if grown := f.b.Status().Stored - stored; grown > little {
		f.Errorf("the peer stores %d bytes more", grown)
	}
	if read := procNumber(f, f.b, "io", "rchar") - received; read > little {
		f.Errorf("the peer read %d bytes", read)
	}
	f.everywhere("zeros", zeros(512<<10))
	for _, n := range []*rig.Node{f.a, f.b} {
		rig.Equal(f, "du", n.Sh("cd sparse; du -k big zeros"), "8\tbig\n0\tzeros")
	}
	arrived, err := os.Open(f.peer("big"))
	f.ok(err)
	defer func() { f.ok(arrived.Close()) }()
	rig.Equal(f, "size", f.fstat(arrived).Size, size)
	start, err := arrived.Seek(0, unix.SEEK_DATA)
	f.ok(err)
	got, err := io.ReadAll(io.NewSectionReader(arrived, start-1, 8194))
	f.ok(err)
	rig.Equal(f, "the data, and where it is", start == size/2 && string(got) == "\x00"+island+"\x00", true)
}

// procNumber reads a figure about a node's daemon from /proc.
func procNumber(t testing.TB, n *rig.Node, file, field string) (number int64) {
	t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", n.PID(), file))
	rig.Check(t, err)
	_, rest, _ := strings.Cut(string(text), field+":")
	rig.Check(t, second(fmt.Sscan(rest, &number)))
	return number
}
