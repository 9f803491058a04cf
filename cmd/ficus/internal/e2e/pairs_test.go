package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"ficus/cmd/ficus/internal/rig"
)

// guestOfAStrictFolder gives two voters of g/s, and a node that does not store g.
func guestOfAStrictFolder(t *testing.T) (a, b, guest *rig.Node) {
	t.Parallel()
	nodes := rig.Volume(t, "a", "b", "guest")
	a, b, guest = nodes[0], nodes[1], nodes[2]
	a.Sh("ficus graft create g; mkdir g/s; ficus sync")
	b.Must("pin", b.Path("g"))
	a.Sh("ficus strict on g/s --voters a,b; ficus sync")
	return a, b, guest
}

func TestAGuestAppendsAtTheOneEnd(t *testing.T) {
	a, b, guest := guestOfAStrictFolder(t)
	a.Write("g/s/log", "")
	const lines = 20
	together([]*rig.Node{a, b, guest}, func(n *rig.Node) {
		n.Sh(fmt.Sprintf("exec 3>> g/s/log; for i in $(seq %d); do echo $FICUS_NAME$i >&3; echo $FICUS_NAME.$i >> g/s/log; done", lines))
	})
	for _, n := range []*rig.Node{guest, a, b} {
		rig.Equal(t, "the lines on "+n.Name, n.Sh("sort -u g/s/log | wc -l"), fmt.Sprint(3*2*lines))
	}
}

func TestAGuestAndItsHostAppendInTurn(t *testing.T) {
	t.Parallel()
	host, guest := rig.Pair(t)
	host.Sh("ficus graft create g; touch g/log; ficus sync")
	const appender = `exec 3>> g/log; while read word; do printf $word >&3; echo done; done`
	writers := []*rig.Program{host.Launch("sh", "-c", appender), guest.Launch("sh", "-c", appender)}
	for i := range 6 {
		writers[i%2].Say(fmt.Sprint(i))
		rig.Equal(t, "the append", writers[i%2].Line(), "done")
	}
	rig.Equal(t, "the host's copy", host.Must("cat", host.Path("g/log")), "012345")
	for _, n := range []*rig.Node{host, guest} {
		n.Await("g/log", "012345")
	}
}

// A call by path goes through any handle of the file, which its own program may just be closing.
func TestAGuestsCallOutlastsAnothersClose(t *testing.T) {
	_, _, guest := guestOfAStrictFolder(t)
	guest.Write("g/s/f", "text")
	path := guest.Path("g/s/f")
	for range 300 {
		for _, call := range []func() error{
			func() error { _, err := os.Stat(path); return err },
			func() error { return os.Chmod(path, 0o600) },
		} {
			file, err := os.Open(path)
			rig.Check(t, err)
			closed := make(chan error)
			go func() { closed <- file.Close() }()
			rig.Check(t, errors.Join(call(), <-closed))
		}
	}
}

func TestAGuestsSyncOfAStrictFolderNeedsAMajority(t *testing.T) {
	a, b, guest := guestOfAStrictFolder(t)
	writer := guest.Launch("sh", "-c", "mkdir g/s/d; echo made; read go; mkdir g/s/e; sync g/s; echo $?")
	rig.Equal(t, "the first change", writer.Line(), "made")
	other := b
	if rig.JSON[[]struct{ Host string }](guest, "graft", "list")[0].Host == "b" {
		other = a
	}
	other.Pause()
	defer other.Resume()
	writer.Say("go")
	expectOutput(t, writer.Line(), "No route to host")
}

func TestInheritedVersionsTakeTheirPlaceInHistory(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("echo 0 > f; ficus sync")
	b.Apart(func() { b.Sh("for i in 1 2 3; do echo $i > f; done; echo brief > g; rm g") })
	a.Sh("echo 4 > f; echo 5 > f")
	b.Must("leave", b.Dir)
	var texts string
	for _, version := range rig.JSON[[]rig.Version](a, "history", a.Path("f")) {
		texts += strings.TrimSpace(a.Must("cat", a.Path("f"), "--version", version.ID))
	}
	rig.Equal(t, "the versions", texts, "543210")
	a.Sh("ficus restore f; ficus restore g")
	a.Expect("f", "4\n")
	a.Expect("g", "brief\n")
}

func TestNoResolutionLosesALocalFile(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	ways := []string{"--mine", "--theirs", "--both", "--delete"}
	a.Apart(func() {
		a.Must("policy", "set", a.Dir, "*.o", "--local")
		for i := range ways {
			a.Sh(fmt.Sprintf("mkdir %[1]d; printf local > %[1]d/f.o", i))
			b.Sh(fmt.Sprintf("mkdir %[1]d; printf shared > %[1]d/f.o", i))
		}
	})
	alias := a.Path("0/f.o.conflict-b")
	rig.Equal(t, "the other side", a.Must("cat", alias, "--version", a.Conflicts()[0].Versions[1].ID), "local")
	a.Refuses(4, "the other side is a local file", "resolve", alias, "--merge")
	for i, way := range ways {
		a.Must("resolve", a.Path(fmt.Sprint(i)), way)
		a.Expect(fmt.Sprint(i, "/f.o"), "local")
	}
	a.Sync()
	rig.Equal(t, "what is shared", b.Sh("cat */*"), "sharedshared")
}

func TestARestoreNamesWhatIsDamaged(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	a.Sh("mkdir d; for f in edited d/removed rewound; do head -c 100K /dev/urandom > $f; done")
	before := time.Now().Format(time.RFC3339Nano)
	a.Sh("echo new > edited; echo new > rewound; rm d/removed")
	a.Stop()
	rig.Exec(t, a.Home, nil, "sh", "-c", "rm volumes/*/packs/*").OK(t, "remove the packs")
	a.Start()
	for _, what := range []string{"edited", "d", "rewound --at " + before} {
		got := a.Try("ficus restore " + what)
		rig.Equal(t, "the status for "+what, got.Status, 1)
		expectOutput(t, got.Err, "it is back, but stored data is damaged")
	}
}

// startLeaving returns while the leave waits for a paused peer, with the volume unmounted.
func startLeaving(n, heir *rig.Node) (result <-chan rig.Result) {
	n.Sh("echo shared > f; ficus sync")
	heir.Pause()
	done := make(chan rig.Result, 1)
	go func() { done <- n.Run("leave", n.Dir) }()
	rig.Eventually(n.T, "the volume is unmounted", func() bool {
		mounts, err := os.ReadFile("/proc/self/mounts")
		return err == nil && !strings.Contains(string(mounts), " "+n.Dir+" ")
	})
	return done
}

func TestNothingIsImportedIntoAVolumeThatIsBeingLeft(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	source := t.TempDir()
	rig.Check(t, os.WriteFile(filepath.Join(source, "late"), []byte("late"), 0o644))
	left := startLeaving(b, a)
	resume := time.AfterFunc(500*time.Millisecond, a.Resume)
	defer resume.Stop()
	b.Refuses(1, "not in any Ficus volume", "import", source, b.Dir)
	(<-left).OK(t, "leave")
}

func TestARefusedLeaveSaysThatItCannotMountAgain(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	b.Sh("ficus policy set . '*.o' --local; echo local > x.o")
	left := startLeaving(b, a)
	b.Write("stray", "written to the bare folder")
	a.Resume()
	expectOutput(t, (<-left).Err, "--drop-local", "could not be mounted again")
}
