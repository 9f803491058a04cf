package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// journalModes are the ways to run SQLite. Each test has a database called by each.
var journalModes = []string{"delete", "delete-exclusive", "memory", "memory-exclusive", "persist", "persist-exclusive", "truncate", "wal", "wal-exclusive"}

const (
	createRows = "create table t(who, pad); insert into t select 'base', randomblob(900) from generate_series(1, 60);"
	// spillRows outgrows the cache, so SQLite writes to the file before it commits.
	spillRows = "begin; update t set who = 'uncommitted'; insert into t select 'uncommitted', randomblob(900) from generate_series(1, 200);"
	listRows  = "pragma integrity_check; select distinct who from t order by who;"
)

func addRow(who string) string { return "insert into t values('" + who + "', 0);" }

func pragmas(mode string) string {
	journal, exclusive := strings.CutSuffix(mode, "-exclusive")
	text := "pragma cache_size=5; pragma journal_mode=" + journal + ";"
	if exclusive {
		return "pragma locking_mode=exclusive;" + text
	}
	return text
}

// connection is an sqlite3 that stays open.
type connection struct{ *rig.Program }

func connect(n *rig.Node, path, mode string) connection {
	n.T.Helper()
	c := connection{n.Launch("sqlite3", "-batch", "-bail", path)}
	c.do(pragmas(mode))
	return c
}

func (c connection) do(statements string) string {
	c.Say(statements + " select 'done';")
	var words []string
	for line := c.Line(); line != "done"; line = c.Line() {
		words = append(words, line)
	}
	return strings.Join(words, " ")
}

// runSQL runs statements in each mode's database, with a connection of their own.
func runSQL(n *rig.Node, modes []string, statements string) {
	n.T.Helper()
	var script strings.Builder
	for _, mode := range modes {
		fmt.Fprintf(&script, "sqlite3 -bail %s %q\n", mode, pragmas(mode)+statements)
	}
	n.Sh(script.String())
}

// expectRows reads a copy of a database and its sidecars, and so changes nothing.
func expectRows(n *rig.Node, path, want string) {
	n.T.Helper()
	got := n.Sh(fmt.Sprintf(`to=%q; for end in "" -journal -wal; do if [ -e %q$end ]; then cp %[2]q$end "$to$end"; fi; done; sqlite3 "$to" %q | xargs`,
		filepath.Join(n.T.TempDir(), "copy"), path, listRows))
	rig.Equal(n.T, n.Name+": "+path, got, "ok "+want)
}

func databasePair(t *testing.T) (a, b *rig.Node) {
	t.Helper()
	rig.NeedTools(t, "sqlite3")
	a, b = rig.Pair(t)
	runSQL(a, journalModes, createRows)
	a.Sync()
	return a, b
}

func connectAll(n *rig.Node, modes []string, statements string) (all []connection) {
	n.T.Helper()
	for _, mode := range modes {
		c := connect(n, mode, mode)
		c.do(statements)
		all = append(all, c)
	}
	return all
}

func syncWithheld(n *rig.Node) []string {
	n.T.Helper()
	return rig.JSON[[]struct{ Withheld []string }](n, "sync")[0].Withheld
}

// syncOnceReleased is for killed programs, whose files the kernel releases in its own time.
func syncOnceReleased(n *rig.Node) {
	n.T.Helper()
	rig.Eventually(n.T, "no database is withheld", func() bool { return len(syncWithheld(n)) == 0 })
}

func TestOnlyCommittedTransactionsTravel(t *testing.T) {
	t.Parallel()
	a, b := databasePair(t)
	open := connectAll(a, journalModes, addRow("first"))
	a.Sync()
	for i, mode := range journalModes {
		open[i].do(spillRows)
		if mode == "memory-exclusive" { // nothing shows where its transactions end
			expectRows(b, mode, "base")
		} else {
			expectRows(b, mode, "base first")
		}
	}
	before := b.Sh("sha256sum delete* memory* persist* truncate*")
	a.Sync()
	rig.Equal(t, "b's databases", b.Sh("sha256sum delete* memory* persist* truncate*"), before)
	expectRows(b, "wal", "base first")
	expectRows(b, "wal-exclusive", "base first")

	for _, c := range open {
		c.do("rollback;" + addRow("second"))
	}
	rig.Eventually(t, "a commit travels by itself", func() bool { return b.Try("sqlite3 memory 'select who from t' | grep second").Status == 0 })
	for _, c := range open {
		c.End()
	}
	a.Sync()
	for _, mode := range journalModes {
		expectRows(b, mode, "base first second")
	}
	b.ExpectConflicts()
	rig.Equal(t, "b's files", b.Sh("LC_ALL=C ls | xargs"), strings.Join(journalModes, " "))
}

func TestCommandsAdmitToACommitThatCannotTravelYet(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "sqlite3")
	a, b := rig.Pair(t)
	modes := []string{"memory-exclusive", "wal"}
	runSQL(a, modes, createRows)
	a.Sync()
	report := func() string {
		withheld := syncWithheld(a)
		checked := rig.JSON[struct {
			OnlyHere struct{ Files int } `json:"only_here"`
		}](a, "policy", "check", a.Dir)
		return fmt.Sprint(withheld, checked.OnlyHere.Files, a.Status().Unsent)
	}
	open := connectAll(a, modes, addRow("first"))
	rig.Equal(t, "withheld, only here and unsent", report(), "[memory-exclusive] 1 1")
	expectOutput(t, a.Must("sync"), "the latest changes to memory-exclusive stay here")
	expectOutput(t, a.Must("status"), "has all but the latest writes")
	expectRows(b, "memory-exclusive", "base")
	for _, c := range open {
		c.End()
	}
	rig.Equal(t, "the same once it is closed", report(), "[] 0 0")
	expectRows(b, "memory-exclusive", "base first")
}

func TestTransactionsThatAreHardToSee(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "sqlite3")
	a, b := rig.Pair(t)
	// One has no header until its first commit; one has a journal that is not its own.
	fresh := connect(a, "fresh", "delete")
	fresh.do("begin; create table t(who, pad); insert into t select 'new', randomblob(900) from generate_series(1, 200);")
	a.Sh(fmt.Sprintf("sqlite3 switched %q", pragmas("persist")+createRows))
	a.Sync()
	switched := connect(a, "switched", "memory")
	switched.do(spillRows)
	a.Sh("test -s fresh; test -e switched-journal")
	a.Sync()
	rig.Equal(t, "b's files", b.Sh("ls | xargs; stat -c %s fresh"), "fresh switched\n0")
	expectRows(b, "switched", "base")
	fresh.do("commit;")
	switched.do("commit;")
	a.Sync()
	expectRows(b, "fresh", "new")
	expectRows(b, "switched", "uncommitted")
}

func TestReadingADatabaseIsNoUpdate(t *testing.T) {
	t.Parallel()
	a, b := databasePair(t)
	b.Apart(func() {
		runSQL(a, journalModes, addRow("a"))
		runSQL(b, journalModes, listRows)
	})
	b.ExpectConflicts()

	// A connection that stays open keeps its version, and catches up when it closes.
	open := connectAll(b, journalModes, listRows)
	runSQL(a, journalModes, addRow("later"))
	said := b.Sync()
	for i, mode := range journalModes {
		rig.Equal(t, "whether sync names "+mode, strings.Contains(said, " "+mode+" is open"), true)
		rig.Equal(t, mode, open[i].do(listRows), "ok a base")
		open[i].End()
	}
	b.Sync()
	a.ExpectConflicts()
	for _, mode := range journalModes {
		expectRows(b, mode, "a base later")
	}
}

func TestConcurrentCommitsAndEachResolution(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "sqlite3")
	a, b := rig.Pair(t)
	var paths []string
	for _, action := range []string{"both", "delete", "mine", "take", "theirs", "with"} {
		for _, mode := range []string{"persist", "wal"} {
			paths = append(paths, action+"."+mode)
			a.Sh(fmt.Sprintf("sqlite3 %s.%s %q", action, mode, pragmas(mode)+createRows))
		}
	}
	open := map[*rig.Node][]connection{}
	b.Apart(func() {
		for _, n := range []*rig.Node{a, b} {
			for _, path := range paths {
				c := connect(n, path, filepath.Ext(path)[1:])
				c.do(addRow(n.Name))
				open[n] = append(open[n], c)
			}
		}
	})
	rig.Equal(t, "conflicts", b.Status().Conflicts, len(paths))
	b.Refuses(1, "close the programs", "resolve", b.Path("theirs.wal"), "--theirs")
	for n, connections := range open {
		for i, c := range connections {
			rig.Equal(t, n.Name+": "+paths[i], c.do(addRow(n.Name+"2")+listRows), "ok "+n.Name+" "+n.Name+"2 base")
			c.Kill() // which leaves the rows in the WAL
		}
	}
	b.Sync()

	for _, mode := range []string{".persist", ".wal"} {
		printed := filepath.Join(t.TempDir(), "printed")
		b.Sh("ficus cat with" + mode + " --version " + versionBy(b, "with"+mode, "a") + " > " + printed)
		b.Sh(fmt.Sprintf("sqlite3 %s %q", printed, addRow("merged")))
		b.Must("resolve", b.Path("with"+mode), "--with", printed)
		b.Must("resolve", b.Path("take"+mode), "--take", versionBy(b, "take"+mode, "a"))
		for _, action := range []string{"both", "delete", "mine", "theirs"} {
			b.Must("resolve", b.Path(action+mode), "--"+action)
		}
	}
	b.Sync()
	for _, n := range []*rig.Node{a, b} {
		n.ExpectConflicts()
		rig.Equal(t, "what is left of the deleted", n.Sh("find . -name 'delete*'"), "")
		for _, mode := range []string{".persist", ".wal"} {
			for path, want := range map[string]string{
				"both" + mode: "b b2 base", "both" + mode + ".conflict-a": "a a2 base", "mine" + mode: "b b2 base",
				"take" + mode: "a a2 base", "theirs" + mode: "a a2 base", "with" + mode: "a a2 base merged",
			} {
				expectRows(n, path, want)
			}
		}
	}
}

func TestAKilledSQLiteRecoversOnAnyNode(t *testing.T) {
	t.Parallel()
	a, b := databasePair(t)
	// With its journal in memory, SQLite itself does not survive this.
	modes := slices.DeleteFunc(slices.Clone(journalModes), func(mode string) bool { return strings.HasPrefix(mode, "memory") })
	for _, c := range connectAll(a, modes, addRow("committed")+spillRows) {
		c.Kill()
	}
	syncOnceReleased(a)
	b.Sh("test -s delete-journal; test -s wal-wal; test ! -e wal-shm")
	running, stopped, printed := t.TempDir(), t.TempDir(), t.TempDir()
	b.Must("export", b.Dir, running)
	b.Stop()
	b.Must("export", b.Dir, stopped)
	b.Start()
	for _, mode := range modes {
		b.Sh("ficus cat " + mode + " > " + filepath.Join(printed, mode))
		for _, dir := range []string{b.Dir, running, stopped, printed} {
			expectRows(b, filepath.Join(dir, mode), "base committed")
		}
	}

	// Both recover it while apart, to the same bytes.
	b.Apart(func() {
		runSQL(a, modes, listRows)
		runSQL(b, modes, listRows)
	})
	a.ExpectConflicts()
	runSQL(b, modes, addRow("later"))
	b.Sync()
	for _, mode := range modes {
		expectRows(a, mode, "base committed later")
	}
}

func TestADatabaseIsCopiedMovedAndRemovedWithItsSidecars(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "sqlite3")
	a, b := rig.Pair(t)
	for _, mode := range []string{"delete", "wal"} {
		c := connect(a, mode, mode)
		c.do(createRows + addRow("committed") + spillRows)
		c.Kill()
	}
	syncOnceReleased(a)
	// The database goes first or last, and an exchange may fall in between.
	const databases, companions = "delete wal", "delete-journal wal-wal wal-shm"
	for _, step := range []struct{ first, second, dir string }{
		{"mkdir c1; cp " + databases + " c1", "cp " + companions + " c1", "c1"},
		{"mkdir c2; cp " + companions + " c2", "cp " + databases + " c2", "c2"},
		{"mkdir m1; cd c1; mv " + databases + " ../m1", "cd c1; mv " + companions + " ../m1", "m1"},
		{"mkdir m2; cd c2; mv " + companions + " ../m2", "cd c2; mv " + databases + " ../m2", "m2"},
		{"mv m2 renamed", "cp -a renamed whole", "whole"},
	} {
		for _, script := range []string{step.first, step.second} {
			a.Sh(script)
			a.Sync()
		}
		for _, n := range []*rig.Node{a, b} {
			expectRows(n, step.dir+"/delete", "base committed")
			expectRows(n, step.dir+"/wal", "base committed")
		}
	}
	b.Sh("rmdir c1 c2; rm -r whole renamed; rm m1/delete m1/wal; rm m1/*; rm *-*; rm delete wal")
	b.Sync()
	for _, n := range []*rig.Node{a, b} {
		rig.Equal(t, n.Name+"'s files", n.Sh("find *"), "m1")
		n.ExpectConflicts()
	}
}

func TestFilesThatAreOnlyNamedLikeSidecars(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh(`for end in wal journal shm; do echo alone > alone-$end; done
		echo text > text; : > empty; mkdir folder; exec 3> open 4> blank
		for name in text empty folder open blank; do for end in wal journal shm; do echo $name > $name-$end; done; done
		echo filled >&3`)
	a.Sync()
	a.SameTree(b.Dir)
	b.Sh("echo edit | tee *-wal *-journal *-shm; rm text open")
	b.Sync()
	a.SameTree(b.Dir)
	rig.Equal(t, "edits", a.Sh("cat *-* | grep -c edit"), "18")
}
