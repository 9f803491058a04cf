package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// crashModes are the journalModes in which SQLite survives being killed.
var crashModes = []string{"delete", "delete-exclusive", "persist", "truncate", "wal", "wal-exclusive"}

// killWriters leaves each database with a commit, and with a hot journal or a WAL.
func killWriters(n *rig.Node, who string) {
	n.T.Helper()
	for _, c := range connectAll(n, crashModes, addRow(who)+spillRows) {
		c.Kill()
	}
	syncOnceReleased(n)
}

// expectRead reads the databases in place, which makes SQLite recover them.
func expectRead(n *rig.Node, paths []string, want string) {
	n.T.Helper()
	for _, path := range paths {
		rig.Equal(n.T, n.Name+": "+path, n.Sh("sqlite3 -bail "+path+" '"+listRows+"' | xargs"), "ok "+want)
	}
}

func TestRecoveryByAReaderIsNoUpdate(t *testing.T) {
	t.Parallel()
	a, b := databasePair(t)
	killWriters(a, "first")
	b.Apart(func() {
		runSQL(b, crashModes, listRows)
		runSQL(a, crashModes, addRow("second"))
		b.Restart()
		expectRead(b, crashModes, "base first")
	})
	b.ExpectConflicts()
	expectRead(b, crashModes, "base first second")

	// What a reader left is whole without its sidecars, and can be moved and written.
	killWriters(a, "third")
	expectRead(b, crashModes, "base first second third")
	b.Sh("mkdir moved; mv " + strings.Join(crashModes, " ") + " moved; cp moved/wal copy")
	b.Sync()
	for _, n := range []*rig.Node{a, b} {
		expectRead(n, []string{"copy", "moved/wal", "moved/delete"}, "base first second third")
	}
	b.Sh(`sqlite3 moved/wal "` + addRow("z") + `"`)
	b.Sync()
	expectRead(a, []string{"moved/wal"}, "base first second third z")
	a.ExpectConflicts()
	b.Must("fsck")
}

func TestReadersBesideALiveWriter(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "sqlite3")
	a, full := rig.Pair(t)
	readOnly, onDemand := rig.NewNode(t, "ro"), rig.NewNode(t, "od")
	readOnly.Start()
	readOnly.Join(a, "--read-only")
	onDemand.Start()
	onDemand.JoinOnDemand(a)
	readers, want := []*rig.Node{full, readOnly, onDemand}, "base"
	writer := connect(a, "db", "wal")
	writer.do(createRows)
	for _, who := range []string{"first", "second", "third"} {
		writer.do(addRow(who))
		if want += " " + who; who == "third" {
			writer.End()
		}
		a.Sync()
		for _, n := range readers {
			expectRead(n, []string{"db", "db"}, want)
			n.Sync()
			n.ExpectConflicts()
		}
		if who == "second" {
			onDemand.Must("evict", onDemand.Path("db"))
			expectRead(onDemand, []string{"db"}, want)
		}
	}
	for _, n := range readers {
		rig.Eventually(t, n.Name+" has one file", func() bool { return n.Sh("ls") == "db" })
	}
}

func TestAReadOnlyMemberReadsWhatAKilledWriterLeft(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "sqlite3")
	a, b := rig.Volume(t, "a")[0], rig.NewNode(t, "b")
	b.Start()
	b.Join(a, "--read-only")
	runSQL(a, crashModes, createRows)
	killWriters(a, "first")
	expectRead(b, crashModes, "base first")
	copied := filepath.Join(t.TempDir(), "copy")
	b.Sh("cp delete " + copied)
	expectRead(b, []string{copied}, "base first")
	for _, script := range []string{`sqlite3 wal "` + addRow("b") + `"`, "echo x >> wal-wal", "rm wal-wal", "touch wal-journal"} {
		rig.Equal(t, "whether this fails: "+script, b.Try(script).Status != 0, true)
	}

	open := connect(b, "wal", "wal")
	open.do(listRows)
	killWriters(a, "second")
	rig.Equal(t, "an open connection", open.do(listRows), "ok base first")
	open.End()
	rig.Eventually(t, "the update is shown", func() bool { return !strings.Contains(b.Sync(), "is open") })
	expectRead(b, crashModes, "base first second")
	b.Must("fsck")
}

func connectEncrypted(n *rig.Node, mode string) connection {
	n.T.Helper()
	c := connection{n.Launch("sqlcipher", "-batch", "-bail", mode)}
	c.do("pragma key='secret'; pragma kdf_iter=10;" + pragmas(mode))
	return c
}

// runEncrypted runs statements in a connection of their own, and returns what they print.
func runEncrypted(n *rig.Node, mode, statements string) string {
	n.T.Helper()
	c := connectEncrypted(n, mode)
	defer c.End()
	return c.do(statements)
}

func TestEncryptedDatabases(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "sqlcipher")
	const grow = "insert into t select who, randomblob(900) from t;"
	const spill = "begin; update t set who = 'uncommitted';" + grow
	a, b := rig.Pair(t)
	modes, outside := []string{"delete", "persist", "wal"}, t.TempDir()
	for _, mode := range modes {
		runEncrypted(a, mode, "create table t(who, pad);"+addRow("base")+strings.Repeat(grow, 7))
	}
	// A copy has never had a sidecar, so nothing shows yet that it is a database.
	a.Sh("mv wal " + outside + "; cp " + outside + "/wal .")
	b.Apart(func() {
		for _, mode := range modes {
			rig.Equal(t, mode, runEncrypted(b, mode, listRows), "ok base")
			c := connectEncrypted(a, mode)
			c.do(addRow("first") + spill)
			c.Kill()
		}
	})
	syncOnceReleased(a)
	b.ExpectConflicts()

	// Reading forks nothing.
	b.Apart(func() {
		for _, mode := range modes {
			rig.Equal(t, mode, runEncrypted(b, mode, listRows), "ok base first")
			runEncrypted(a, mode, addRow("second"))
		}
	})
	b.ExpectConflicts()

	// Each side keeps its own journal.
	b.Apart(func() {
		for _, mode := range modes {
			runEncrypted(b, mode, addRow("b"))
			c := connectEncrypted(a, mode)
			c.do(addRow("a") + spill)
			c.Kill()
		}
	})
	syncOnceReleased(a)
	b.ExpectConflicts("delete update/update", "persist update/update", "wal update/update")
	b.Must("resolve", b.Dir, "--both")
	b.Sync()
	for _, mode := range modes {
		rig.Equal(t, mode, runEncrypted(a, mode, listRows), "ok b base first second")
		got := a.Sh("sqlcipher " + mode + `.conflict-a "pragma key='secret'; pragma kdf_iter=10;` + listRows + `" | xargs`)
		rig.Equal(t, "the other side of "+mode, got, "ok a base first second")
	}
}
