package e2e

import (
	"strings"
	"testing"

	"github.com/dgraph-io/badger/v4"

	"ficus/cmd/ficus/internal/rig"
)

// useBadger opens a database, puts some keys, and returns all that it has.
func useBadger(n *rig.Node, path string, put ...string) string {
	n.T.Helper()
	db, err := badger.Open(badger.DefaultOptions(n.Path(path)).WithLogger(nil).WithValueLogFileSize(1 << 20).WithMemTableSize(1 << 20).WithValueThreshold(1))
	rig.Check(n.T, err)
	defer func() { rig.Check(n.T, db.Close()) }()
	var values []string
	rig.Check(n.T, db.Update(func(txn *badger.Txn) error {
		for _, key := range put {
			rig.Check(n.T, txn.Set([]byte(key), []byte(key)))
		}
		all := txn.NewIterator(badger.DefaultIteratorOptions)
		defer all.Close()
		for all.Rewind(); all.Valid(); all.Next() {
			value, err := all.Item().ValueCopy(nil)
			rig.Check(n.T, err)
			values = append(values, string(value))
		}
		return nil
	}))
	return strings.Join(values, " ")
}

func TestBadgerStaysWhole(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	useBadger(a, "db", "k0")
	apart([]*rig.Node{a, b}, func() {
		useBadger(a, "db", "a1")
		useBadger(a, "db", "a2")
		useBadger(b, "db", "b1")
	})
	a.ExpectConflicts("db unit")
	rig.Equal(t, "a's side", useBadger(a, "db"), "a1 a2 k0")
	rig.Equal(t, "b's side", useBadger(b, "db"), "b1 k0")
	syncAll(a, b)
	a.Must("resolve", a.Path("db"), "--both")
	syncAll(a, b)
	rig.Equal(t, "the database", useBadger(b, "db"), "a1 a2 k0")
	rig.Equal(t, "the copy", useBadger(b, "db.conflict-b"), "b1 k0")

	apart([]*rig.Node{a, b}, func() {
		useBadger(a, "db", "a3")
		useBadger(b, "db")
		useBadger(b, "db")
	})
	a.ExpectConflicts()
	rig.Equal(t, "after b only looked", useBadger(b, "db"), "a1 a2 a3 k0")
}

func TestSubversionStaysWhole(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "svn", "svnadmin", "svnlook")
	a, b := rig.Pair(t)
	commit := func(n *rig.Node, name string) {
		n.Sh(`svn mkdir -q --config-dir "` + t.TempDir() + `" -m added "file://$PWD/repo/` + name + `"`)
	}
	expect := func(n *rig.Node, repo, want string) {
		t.Helper()
		rig.Equal(t, n.Name+"'s "+repo, n.Sh("svnadmin verify -q "+repo+"; svnlook tree --full-paths "+repo+" | sort | xargs"), want)
	}
	a.Sh("svnadmin create repo")
	commit(a, "base")
	apart([]*rig.Node{a, b}, func() {
		commit(a, "a1")
		expect(b, "repo", "/ base/")
	})
	a.ExpectConflicts()
	apart([]*rig.Node{a, b}, func() {
		commit(a, "a2")
		commit(b, "b1")
		commit(b, "b2")
	})
	a.ExpectConflicts("repo unit")
	expect(a, "repo", "/ a1/ a2/ base/")
	expect(b, "repo", "/ a1/ b1/ b2/ base/")
	a.Must("resolve", a.Path("repo"), "--both")
	syncAll(a, b)
	expect(b, "repo", "/ a1/ a2/ base/")
	expect(b, "repo.conflict-b", "/ a1/ b1/ b2/ base/")
}
