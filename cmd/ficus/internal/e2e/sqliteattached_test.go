package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

const (
	createNumbers = "create table t(n, pad); insert into t select 0, zeroblob(3000) from generate_series(1, 40);"
	listNumbers   = "pragma integrity_check; select distinct n from t;"
)

func raiseBoth(other string) string {
	return "attach '" + other + "' as o; begin; update t set n = n + 1; update o.t set n = n + 1; commit;"
}

func numbers(n *rig.Node, path string) string {
	n.T.Helper()
	return n.Sh(fmt.Sprintf("sqlite3 -bail %q %q | xargs", path, listNumbers))
}

func TestACutTransactionOverAttachedDatabases(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "sqlite3", "strace")
	a, b := rig.Pair(t)
	type cut struct{ main, other, mode, file, call, want string }
	var cuts []cut
	for i, c := range []cut{
		{"x", "y", "delete", "x", "pwrite64:when=20", "0"},
		{"x", "y", "delete", "y", "pwrite64:when=1", "0"},
		{"x", "sub/y", "persist", "sub/y", "pwrite64:when=20", "0"},
		{"x", "y", "delete", "", "unlink:when=1", "0"}, // the super-journal's removal
		{"x", "y", "delete", "", "unlink:when=2", "1"},
		{"x", "y", "delete", "", "unlink:when=3", "1"},
		{"x", "y", "truncate", "y-journal", "ftruncate:when=1", "1"},
		{t.TempDir() + "/x", "y", "delete", "y", "pwrite64:when=20", "0"},
		{t.TempDir() + "/x", "y", "delete", "", "unlink:when=3", "1"},
	} {
		dir, only := fmt.Sprint("é", i), ""
		if c.other = filepath.Join(dir, c.other); !filepath.IsAbs(c.main) {
			c.main = filepath.Join(dir, c.main)
		}
		if c.file != "" {
			only = "-P " + a.Path(filepath.Join(dir, c.file))
		}
		a.Sh(fmt.Sprintf("mkdir -p %s/sub; sqlite3 %s %[4]q; sqlite3 %[3]s %[4]q", dir, c.main, c.other, createNumbers))
		script := strings.Replace(raiseBoth(c.other), "begin;", "pragma journal_mode="+c.mode+"; begin;", 1)
		killed := a.Try(fmt.Sprintf("strace -o /dev/null %s -e inject=%s:signal=KILL sqlite3 %s %q", only, c.call, c.main, script))
		rig.Equal(t, fmt.Sprint("whether it was killed: ", c), killed.Status != 0, true)
		cuts = append(cuts, c)
	}
	syncOnceReleased(a)
	a.Stop() // b is another machine, which has nothing at a's paths
	printed := filepath.Join(t.TempDir(), "printed")
	check := func(n *rig.Node) {
		for _, c := range cuts {
			for _, path := range []string{c.main, c.other} {
				if !filepath.IsAbs(path) {
					n.Sh("ficus cat " + path + " > " + printed)
					rig.Equal(t, fmt.Sprint(n.Name, " prints ", path, c), numbers(n, printed), "ok "+c.want)
				}
				rig.Equal(t, fmt.Sprint(n.Name, " has ", path, c), numbers(n, path), "ok "+c.want)
			}
		}
	}
	check(b)
	a.Start()
	check(a)
	a.Sync()
	a.ExpectConflicts()
}

func TestAttachedDatabasesArriveTogether(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "sqlite3")
	a, b := rig.Pair(t)
	a.Sh(fmt.Sprintf("mkdir sub; for db in x sub/y; do sqlite3 $db %q; done", createNumbers))
	a.Sync()

	// One is open on b, so the other waits too.
	reader := connect(b, "x", "delete")
	a.Sh(fmt.Sprintf("sqlite3 x %q", raiseBoth("sub/y")))
	a.Sync()
	rig.Equal(t, "both", reader.do("attach 'sub/y' as o; select distinct n from t; select distinct n from o.t;"), "0 0")
	reader.End()
	rig.Eventually(t, "the transaction is shown", func() bool { return numbers(b, "sub/y") == "ok 1" })

	// One is in its next transaction on a, so the other waits too.
	writer := connect(a, "x", "truncate")
	writer.do(raiseBoth("sub/y") + "begin; update t set n = -1;")
	a.Sync()
	rig.Equal(t, "x against y", numbers(b, "x"), numbers(b, "sub/y"))
	writer.do("rollback;")
	a.Sync()
	rig.Eventually(t, "both are shown", func() bool { return numbers(b, "x")+numbers(b, "sub/y") == "ok 2ok 2" })
}
