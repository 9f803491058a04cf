package posixtest

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

func TestListing(t *testing.T) {
	inFolders(t, map[string]func(folder){"changing": listWhileChanging, "seek": seekAndRewind})
}

type dirent struct {
	name string
	next int64 // what telldir gives after it
}

// readSome is one getdents call, without the dots.
func readSome(t testing.TB, dir *os.File, size int) (entries []dirent) {
	t.Helper()
	buffer := make([]byte, size)
	n, err := unix.Getdents(fd(dir), buffer)
	rig.Check(t, err)
	for buffer = buffer[:n]; len(buffer) > 0; buffer = buffer[binary.NativeEndian.Uint16(buffer[16:]):] {
		if name, _, _ := bytes.Cut(buffer[19:], []byte{0}); string(name) != "." && string(name) != ".." {
			entries = append(entries, dirent{string(name), int64(binary.NativeEndian.Uint64(buffer[8:]))})
		}
	}
	return entries
}

func (f folder) readFrom(dir *os.File, offset int64) (entries []dirent) {
	f.Helper()
	f.ok(second(dir.Seek(offset, io.SeekStart)))
	for some := readSome(f, dir, 512); len(some) > 0; some = readSome(f, dir, 512) {
		entries = append(entries, some...)
	}
	return entries
}

func listWhileChanging(f folder) {
	f.a.Sh("cd changing; touch {100..299}.stays {100..299}.goes")
	dir, seen, step := f.open("", os.O_RDONLY), map[string]int{}, 0
	for some := readSome(f, dir, 256); len(some) > 0; some = readSome(f, dir, 256) {
		for _, entry := range some {
			seen[entry.name]++
		}
		// On both sides of where the listing is.
		for _, i := range []int{100 + step, 299 - step} {
			f.ok(os.Remove(f.path(fmt.Sprint(i, ".goes"))))
			f.write(fmt.Sprint(i, ".comes"), "")
		}
		step++
	}
	for name, times := range seen {
		rig.Equal(f, "times that "+name+" was listed", times, 1)
	}
	for i := 100; i < 300; i++ {
		rig.Equal(f, fmt.Sprint(i, ".stays was listed"), seen[fmt.Sprint(i, ".stays")], 1)
	}
}

func seekAndRewind(f folder) {
	f.a.Sh("cd seek; touch {100..299}")
	dir := f.open("", os.O_RDONLY)
	all := f.readFrom(dir, 0)
	rig.Equal(f, "entries", len(all), 200)
	rig.Equal(f, "a place in another stream", slices.Equal(f.readFrom(f.open("", os.O_RDONLY), all[49].next), all[50:]), true)
	f.a.Sh("cd seek; rm {100..149}; touch 160-{1..60}")
	for _, i := range []int{10, 150, 60, 199, 49} {
		rig.Equal(f, fmt.Sprint("the entries after number ", i), slices.Equal(f.readFrom(dir, all[i].next), all[max(i+1, 50):]), true)
	}
	rig.Equal(f, "entries after rewinddir", len(f.readFrom(dir, 0)), 210)
}

// hugeFolder returns two synced nodes whose folder "huge" has so many entries.
func hugeFolder(t testing.TB, entries int) (a, b *rig.Node) {
	a, b = rig.Pair(t)
	// An import is much faster than the mount, and one source serves many times.
	const batch = 20_000
	source := t.TempDir()
	rig.Check(t, os.Mkdir(a.Path("huge"), 0o755))
	name := func(i int) string { return fmt.Sprintf("%s/%07d", source, i) }
	for i := range entries {
		if i < batch {
			rig.Check(t, unix.Mknod(name(i), unix.S_IFREG|0o644, 0))
		} else {
			rig.Check(t, os.Rename(name(i-batch), name(i)))
		}
		if (i+1)%batch == 0 {
			a.Must("import", source, a.Path("huge"))
		}
		if (i+1)%(10*batch) == 0 { // the rig bounds a daemon's life
			a.Restart()
			b.Restart()
		}
	}
	a.Sync()
	return a, b
}

// listWhilePeerAdds checks that each of the first entries is listed once, in order.
func listWhilePeerAdds(t testing.TB, a, b *rig.Node, entries int) {
	ctx, stop := context.WithCancel(t.Context())
	added := make(chan error, 1)
	run := time.Now().UnixNano()
	newName := func(i int) string { return fmt.Sprintf("huge/%07d-%d-%d", i*7919%entries, run, i) }
	go func() {
		var err error
		for i := 1; ctx.Err() == nil && err == nil; i++ {
			err = os.WriteFile(b.Path(newName(i)), nil, 0o644)
			time.Sleep(2 * time.Millisecond)
		}
		added <- err
	}()
	defer func() { stop(); rig.Check(t, <-added) }()
	dir, err := os.Open(a.Path("huge"))
	rig.Check(t, err)
	defer func() { rig.Check(t, dir.Close()) }()
	next, last := 0, ""
	for some := readSome(t, dir, 32<<10); len(some) > 0; some = readSome(t, dir, 32<<10) {
		if next == 0 {
			rig.Eventually(t, "the peer's entries come", func() bool { return unix.Access(a.Path(newName(1)), unix.F_OK) == nil })
		}
		for _, entry := range some {
			if entry.name <= last {
				t.Fatalf("%s came after %s", entry.name, last)
			}
			if last = entry.name; !strings.Contains(last, "-") {
				rig.Equal(t, "entry", last, fmt.Sprintf("%07d", next))
				next++
			}
		}
	}
	rig.Equal(t, "entries listed", next, entries)
}

// BenchmarkListMillion reports the most memory that a fresh daemon had while it
// listed, not counting mapped files.
func BenchmarkListMillion(bench *testing.B) {
	const entries = 1_000_000
	a, b := hugeFolder(bench, entries)
	memory := func() float64 { return float64(procNumber(bench, a, "status", "RssAnon")) / 1024 }
	before, peak := memory(), make(chan float64)
	go func() {
		for most := before; ; most = max(most, memory()) {
			select {
			case peak <- most:
				return
			case <-time.After(50 * time.Millisecond):
			}
		}
	}()
	for bench.Loop() {
		listWhilePeerAdds(bench, a, b, entries)
	}
	bench.ReportMetric(before, "MiB-before")
	bench.ReportMetric(<-peak, "MiB-peak")
}
