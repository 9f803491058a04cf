package faulttest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// populate writes enough files for their records to fill many blocks.
func populate(n *rig.Node) {
	source := n.T.TempDir()
	for i := range 200 {
		name := fmt.Sprintf("file-%03d", i)
		rig.Check(n.T, os.WriteFile(filepath.Join(source, name), noise("many/"+name, 1000), 0o644))
	}
	n.Must("import", source, n.Path("many"))
}

// corruptRecord damages the block that has a file's record, which holds its name as a Place's second field.
func corruptRecord(n *rig.Node, name string) {
	n.T.Helper()
	corrupt(n, "db/*.sst", append([]byte{0x12, byte(len(name))}, name...))
}

func sums(n *rig.Node, dir string) string {
	return rig.Exec(n.T, dir, nil, "sh", "-c", "find db volumes -type f -exec sha256sum {} + 2>/dev/null | sort").OK(n.T, "hash the store")
}

// expectRefusal checks that a damaged store is refused and left as it is, and returns its hashes.
func expectRefusal(n *rig.Node) string {
	n.T.Helper()
	before := sums(n, n.Home)
	n.Refuses(1, "ficus fsck --repair", "sync")
	if found := fsck(n); found.Clean || found.Database == "" {
		n.T.Fatalf("fsck: %+v", found)
	}
	rig.Equal(n.T, "the store after a refusal", sums(n, n.Home), before)
	return before
}

func TestRebuildWithAPeerLosesNothing(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	populate(a)
	a.Sync()
	b.Must("offline")
	a.Sh("cd many; echo theirs > file-010; rm file-011; echo theirs > file-100")
	b.Sh("cd many; echo unsent > file-020; rm file-021; mv file-022 ../moved; chmod 600 file-023; mkdir ../new; echo unsent > ../new/file")
	b.Stop()
	corruptRecord(b, "file-100")
	before := expectRefusal(b)

	// Away from its peer it is usable, but for the lost records, and sends nothing.
	found := fsck(b, "--repair")
	rig.Equal(t, "the store that was set aside", sums(b, found.SetAside), before)
	if !strings.Contains(found.problems(), "many/file-100: its record is lost") || !strings.Contains(found.problems(), "until it has heard from a peer") {
		t.Fatalf("fsck --repair: %s", found.problems())
	}
	b.Expect("new/file", "unsent\n")
	b.Write("after", "the rebuild")
	b.Must("online")
	if found := fsck(b, "--repair"); !found.Clean {
		t.Fatalf("fsck --repair, online: %s", found.problems())
	}
	b.Sync()
	b.SameTree(a.Dir)
	rig.Equal(t, "the files", a.Sh("cd many; ls | wc -l; cat file-010 file-020 file-100 ../new/file ../after; stat -c %a file-023"),
		"197\ntheirs\nunsent\ntheirs\nunsent\nthe rebuild600")
	a.ExpectConflicts()
	expectClean(a)
	expectClean(b)
}

func TestRebuildOfTheOnlyCopyNamesWhatIsLost(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	populate(a)
	a.Restart()
	corruptRecord(a, "file-100") // under the running daemon
	found := fsck(a, "--repair")
	kept := a.Sh("ls many | wc -l")
	lost := strings.Count(found.problems(), "its record is lost")
	if rig.Equal(t, "the files kept", kept, fmt.Sprint(200-lost)); lost == 0 || lost > 20 {
		t.Fatalf("fsck --repair: %s", found.problems())
	}
	unnamed, err := filepath.Glob(filepath.Join(found.SetAside, "unnamed", "*", "*"))
	rig.Check(t, err)
	rig.Equal(t, "the contents without a name", len(unnamed), lost)
	// The bytes of every lost file are among them.
	a.Sh("cp " + strings.Join(unnamed, " ") + " many")
	rig.Equal(t, "distinct contents", a.Sh("sha256sum many/* | cut -c1-64 | sort -u | wc -l"), "200")
	expectClean(a)

	b := rig.NewNode(t, "b")
	b.Start()
	b.Join(a)
	b.SameTree(a.Dir)
}

func TestMissingDatabaseIsRefusedAndRejoins(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	writeNoise(a, "sent", rotSize)
	a.Sync()
	b.Must("offline")
	writeNoise(b, "unsent", rotSize)
	b.Stop()
	db := filepath.Join(b.Home, "db")
	rig.Check(t, os.RemoveAll(db))
	expectRefusal(b)
	rig.Check(t, os.Mkdir(db, 0o700))
	expectRefusal(b)

	found := fsck(b, "--repair")
	if found.Clean || !strings.Contains(found.problems(), "ficus join") {
		t.Fatalf("fsck --repair: %s", found.problems())
	}
	b.Join(a)
	expectNoise(a, "sent", rotSize)
	b.Sh("cp " + found.SetAside + "/unnamed/*/* .")
	rig.Equal(t, "distinct contents", b.Sh("sha256sum * | cut -c1-64 | sort -u | wc -l"), "2")
	expectClean(b)
}

func TestCorruptionInTheLogAfterACrash(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	b.Must("offline")
	b.Sh("for name in first second third; do echo the $name words > $name; sync $name; done")
	b.Kill()
	corrupt(b, "db/*.mem", []byte("the first words"))
	expectRefusal(b)
	if found := fsck(b, "--repair").problems(); !strings.Contains(found, "first: its content is missing") {
		t.Fatalf("fsck --repair: %s", found)
	}
	b.Must("online")
	a.Await("third", "the third words\n")
	a.Expect("second", "the second words\n")
}

func TestBothMembersRebuilt(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	populate(a)
	a.Sync()
	a.Stop()
	b.Stop()
	corruptRecord(a, "file-050")
	corruptRecord(b, "file-150")
	fsck(a, "--repair")
	fsck(b, "--repair")
	rig.Eventually(t, "they repair each other", func() bool { return a.Run("sync").Status == 0 })
	a.SameTree(b.Dir)
	rig.Equal(t, "the files", a.Sh("ls many | wc -l"), "200")
	a.ExpectConflicts()
	expectClean(a)
	expectClean(b)
}

func TestRebuildDerivesTheSameTree(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "sqlite3")
	a, b := rig.Pair(t)
	a.Sh("mkdir x y gone; echo base | tee both spared gone/kept; ln both link; ln -s both symlink; mkfifo fifo; truncate -s 9M sparse")
	b.Apart(func() {
		a.Sh("echo a > both; rm -r spared gone; mkdir union; echo a > union/a; echo a > clash; mv x y/")
		b.Sh("echo b | tee both spared gone/kept; mkdir union clash; echo b > union/b; mv y x/")
	})
	sqlite := b.Launch("sqlite3", "db")
	sqlite.Say("pragma journal_mode=wal; create table t(x); insert into t values(7); select 'done';")
	rig.Equal(t, "SQLite's answers", sqlite.Line()+sqlite.Line(), "waldone")
	sqlite.Kill() // the row is only in the WAL
	b.Sync()
	b.Must("offline")
	state := func() string {
		return b.Sh(`find . -mindepth 1 ! -name 'db-*' -printf '%p %y %m %n %s %T@\n' | sort; find . -type f ! -name db-shm -exec sha256sum {} + | sort`) + b.Must("conflicts", "--json") + b.Must("history", b.Path("both"))
	}
	before, conflicts := state(), len(b.Conflicts())
	b.Stop()
	rig.Check(t, os.Truncate(filepath.Join(b.Home, "db", "MANIFEST"), 3))
	fsck(b, "--repair")
	rig.Equal(t, "the tree", state(), before)
	b.Must("online")
	b.Sync()
	rig.Equal(t, "the conflicts", len(a.Conflicts()), conflicts)
	rig.Equal(t, "the row", b.Sh("sqlite3 db 'select x from t'"), "7")
	expectClean(b)
}
