package e2e

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

func TestImportAndExportGoThroughGrafts(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("mkdir -p d/s; ficus graft create d/g; ficus graft create d/g/h; echo deep > d/g/h/f; echo strict > d/s/f; ficus strict on d/s --voters a,b")
	backup := filepath.Join(b.Root, "backup")
	b.Must("export", b.Dir, backup)
	rig.Equal(t, "what a guest exports", b.Sh("cat ../backup/d/g/h/f"), "deep")

	a.Sh("rm d/g/h/f d/s/f")
	if r := b.Run("import", backup, b.Dir); r.Status != 1 || !strings.Contains(r.Err, `d/g": it is a graft whose volume this node does not store`) {
		t.Fatalf("an import into a graft that is not stored gave %+v", r)
	}
	a.Expect("d/s/f", "strict\n")
	a.Must("import", backup, a.Dir)
	a.Expect("d/g/h/f", "deep\n")

	// Without a majority, an import from above writes nothing in a strict folder.
	b.Sh("echo new > ../backup/d/s/new; ficus offline")
	if r := b.Run("import", backup, b.Dir); r.Status != 1 || !strings.Contains(r.Err, `d/s": `) {
		t.Fatalf("an import without a majority gave %+v", r)
	}
	b.Refuses(1, "no such file", "cat", b.Path("d/s/new"))
	if r := b.Run("export", b.Dir, backup+"2"); r.Status != 1 || !strings.Contains(r.Err, `d/g": it is left empty`) {
		t.Fatalf("an export without the graft gave %+v", r)
	}
}

func TestExportNamesWhatIsNotShown(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("ficus graft create g; ficus policy set . '*.img' --within 1h; ficus sync")
	b.Must("pin", b.Path("g"))
	b.Apart(func() {
		a.Write("g/both", "a")
		b.Write("g/both", "b")
	})
	a.Write("late.img", "x")
	rig.Eventually(t, "b awaits the file", func() bool { return b.Status().Missing == 1 })
	r := b.Run("export", b.Dir, filepath.Join(b.Root, "out"))
	r.OK(t, "export")
	expectOutput(t, r.Err, `out/g/both" is in conflict`, `out/late.img" has a version that is not shown here yet`)
}

const stampedSize = 16 << 20

// stampBothEnds keeps a file's first word equal to its last, or one ahead, until the test ends.
func stampBothEnds(t *testing.T, put func(offset int64, count uint64)) (stop func()) {
	var done atomic.Bool
	var writing sync.WaitGroup
	writing.Go(func() {
		for count := uint64(1); !done.Load(); count++ {
			put(0, count)
			put(stampedSize-8, count)
		}
	})
	stop = func() {
		done.Store(true)
		writing.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func expectUntorn(t *testing.T, path string) {
	t.Helper()
	data, err := os.ReadFile(path)
	rig.Check(t, err)
	if ahead := binary.BigEndian.Uint64(data) - binary.BigEndian.Uint64(data[stampedSize-8:]); ahead > 1 {
		t.Fatalf("%s is torn: its start is %d writes ahead of its end", path, int64(ahead))
	}
}

func stampedFile(t *testing.T, path string) *os.File {
	rig.Exec(t, "/", nil, "sh", "-c", `{ head -c 8 /dev/zero; head -c $(($1-16)) /dev/urandom; head -c 8 /dev/zero; } > "$0"`, path, fmt.Sprint(stampedSize)).OK(t, "make the file")
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, file.Close()) })
	return file
}

func TestAFileThatChangesIsNeverCopiedTorn(t *testing.T) {
	t.Parallel()
	a, source := rig.Volume(t, "a")[0], t.TempDir()
	// Writes through a mapping move no time.
	mapping, err := unix.Mmap(int(stampedFile(t, filepath.Join(source, "mapped")).Fd()), 0, stampedSize, unix.PROT_WRITE, unix.MAP_SHARED)
	rig.Check(t, err)
	stop := stampBothEnds(t, func(offset int64, count uint64) { binary.BigEndian.PutUint64(mapping[offset:], count) })
	if r := a.Run("import", source, a.Dir); r.Status == 0 {
		expectUntorn(t, a.Path("mapped"))
	} else {
		expectOutput(t, r.Err, `mapped": it kept changing`)
		absent(t, a.Path("mapped"))
	}
	stop()
	rig.Check(t, unix.Munmap(mapping))
	a.Must("import", source, a.Dir)

	file := stampedFile(t, a.Path("written"))
	stop = stampBothEnds(t, func(offset int64, count uint64) {
		if _, err := file.WriteAt(binary.BigEndian.AppendUint64(nil, count), offset); err != nil {
			t.Error(err)
		}
	})
	out := filepath.Join(a.Root, "out")
	r := a.Run("export", a.Dir, out)
	stop()
	r.OK(t, "export")
	expectUntorn(t, filepath.Join(out, "written"))
	expectOutput(t, r.Err, `written" changed during the export`)
}

func TestAnOpenDatabaseIsExportedWhole(t *testing.T) {
	t.Parallel()
	a, _ := databasePair(t)
	modes := []string{"delete", "memory", "wal"}
	all := connectAll(a, modes, addRow("committed"))
	a.Sync()
	for _, c := range all {
		c.do(spillRows)
	}
	out := t.TempDir()
	a.Must("export", a.Dir, out)
	for _, mode := range modes {
		expectRows(a, filepath.Join(out, mode), "base committed")
	}
}

func TestAnImportWidensNoAccess(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "setfacl")
	a, source := rig.Volume(t, "a")[0], t.TempDir()
	rig.Exec(t, source, nil, "bash", "-euc", `mkdir -m 700 private there; mkdir -m 755 team; touch private/f there/f granted denied; mkfifo pipe
		chmod 644 private/f there/f denied; chmod 600 granted pipe; setfacl -m u:4711:rw granted pipe; setfacl -m u:4711:- denied; setfacl -dm g:4711:rwx team`).OK(t, "make the tree")
	a.Sh("mkdir -m 755 in in/there")
	r := a.Run("import", source, a.Path("in"))
	r.OK(t, "import")
	rig.Equal(t, "the modes", a.Sh("cd in; stat -c %a granted denied pipe private private/f there there/f | xargs"), "600 600 600 700 644 755 600")
	expectOutput(t, r.Err, `granted" is without its access list`, `denied" is without its access list`, `team" is without its default`, `there" is less open`)
}

func TestNoCopyGoesIntoItsOwnSource(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	a := rig.NewNode(t, "a")
	a.Wrap = []string{"unshare", "--mount"}
	a.Start()
	a.Wrap = []string{"nsenter", "--mount", "--target", fmt.Sprint(a.PID())}
	t.Cleanup(func() { a.Wrap = nil })
	a.Must("init", a.Dir)
	a.Sh("mkdir -p d ../src/{bound,home}; echo x > ../src/f; mount --bind d ../src/bound; mount --bind ../home ../src/home")
	a.Refuses(1, "in a mounted volume", "export", a.Dir, filepath.Join(a.Root, "src/bound/out"))
	r := a.Run("import", filepath.Join(a.Root, "src"), a.Path("d"))
	r.OK(t, "import")
	expectOutput(t, r.Err, `bound" is left out`, `home" is left out`)
	rig.Equal(t, "what came", a.Sh("umount ../src/{bound,home}; ls d"), "f")
}
