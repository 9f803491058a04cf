package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// keyStore is a way to run a LevelDB or a RocksDB.
type keyStore struct {
	name string
	// open is a command that opens the database $db, puts the key $key if there is one, and closes it.
	open string
	// list prints the keys of $db.
	list string
	// stay opens the database "db", puts each line that it reads as a key, and answers with a line.
	stay string
}

const (
	plyvel = `/usr/bin/python3 -uc 'import plyvel, sys; db = plyvel.DB(sys.argv[1], create_if_missing=True, paranoid_checks=True)` + "\n"
	// Unlike ldb's get and scan, its query opens the database for writing.
	ldbQuery = `ldb --db=$db query </dev/null; `
	ldbScan  = `ldb --db=$db scan --no_value`
	ldbStay  = `sed -u 's/.*/put & value/' | stdbuf -oL ldb --db=db query`
)

var keyStores = []keyStore{
	{
		name: "leveldb",
		open: plyvel + `for key in sys.argv[2:]: db.put(key.encode(), b"value")` + "\n" + `db.close()' $db $key`,
		list: plyvel + `for key, _ in db: print(key.decode())' $db`,
		stay: plyvel + `for key in sys.stdin: db.put(key.strip().encode(), b"value", sync=True); print("done")' db`,
	},
	{
		name: "rocksdb",
		open: `if [ "$key" ]; then ldb --db=$db --create_if_missing put $key value; else ` + ldbQuery + `fi`,
		list: ldbScan,
		stay: ldbStay,
	},
	{
		name: "rocksdb without a log",
		open: `if [ "$key" ]; then echo "$key ==> value" | ldb --db=$db --create_if_missing load --disable_wal; else ` + ldbQuery + `fi`,
		list: ldbScan,
	},
}

// put opens the database once for each key.
func (s keyStore) put(n *rig.Node, db, keys string) {
	n.T.Helper()
	n.Sh(fmt.Sprintf("db=%s; for key in %s; do %s\ndone", db, keys, s.open))
}

func (s keyStore) look(n *rig.Node, times int) {
	n.T.Helper()
	s.put(n, "db", strings.Repeat(`"" `, times))
}

// expect reads a copy, and so changes nothing.
func (s keyStore) expect(n *rig.Node, db, keys string) {
	n.T.Helper()
	got := n.Sh(fmt.Sprintf("db=%q/copy; cp -r %s $db; %s", n.T.TempDir(), db, s.list))
	rig.Equal(n.T, n.Name+"'s "+db, strings.Join(strings.Fields(got), " "), keys)
}

func (s keyStore) expectSettled(keys string, nodes ...*rig.Node) {
	nodes[0].T.Helper()
	syncAll(nodes...)
	for _, n := range nodes {
		n.ExpectConflicts()
		s.expect(n, "db", keys)
	}
}

// eachKeyStore runs a test on two nodes, which have a database "db" with the key k0.
func eachKeyStore(t *testing.T, stores []keyStore, test func(s keyStore, a, b *rig.Node)) {
	t.Helper()
	rig.NeedTools(t, "ldb", "/usr/bin/python3")
	if result := rig.Exec(t, "", nil, "/usr/bin/python3", "-c", "import plyvel"); result.Status != 0 {
		rig.Need(t, "python3-plyvel", errors.New(result.Err))
	}
	for _, s := range stores {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			a, b := rig.Pair(t)
			s.put(a, "db", "k0")
			syncAll(a, b)
			test(s, a, b)
		})
	}
}

func TestOpeningALevelDBIsNoChange(t *testing.T) {
	t.Parallel()
	eachKeyStore(t, keyStores, func(s keyStore, a, b *rig.Node) {
		keys := "k0"
		// The first look moves the writer's log into a table. Later ones outnumber the writer's files.
		for i, times := range []int{1, 4} {
			key := fmt.Sprint("k", i+1)
			apart([]*rig.Node{a, b}, func() { s.put(a, "db", key); s.look(b, times) })
			keys += " " + key
			s.expectSettled(keys, a, b)
		}
		apart([]*rig.Node{a, b}, func() { s.look(a, 2); s.look(b, 3) })
		s.expectSettled(keys, a, b)
		apart([]*rig.Node{a, b}, func() { s.look(a, 2); s.put(b, "db", "k3") })
		s.expectSettled(keys+" k3", a, b)
	})
}

func TestOpeningALevelDBWhileConnected(t *testing.T) {
	t.Parallel()
	eachKeyStore(t, keyStores, func(s keyStore, a, b *rig.Node) {
		together([]*rig.Node{a, b}, func(n *rig.Node) {
			if n == a {
				s.put(a, "db", "k1 k2 k3 k4 k5 k6")
			} else {
				s.look(b, 6)
			}
		})
		s.expectSettled("k0 k1 k2 k3 k4 k5 k6", a, b)
	})
}

func TestOpeningALevelDBThatItsWriterHasOpen(t *testing.T) {
	t.Parallel()
	eachKeyStore(t, keyStores[:2], func(s keyStore, a, b *rig.Node) {
		writer := a.Launch("bash", "-c", s.stay)
		for _, key := range []string{"k1", "k2", "k3"} {
			writer.Say(key)
			writer.Line()
			syncAll(a, b)
			s.look(b, 2)
			syncAll(a, b)
			a.ExpectConflicts()
		}
		writer.Say("k4")
		writer.Line()
		writer.End()
		s.expectSettled("k0 k1 k2 k3 k4", a, b)
	})
}

func TestWritesToALevelDBOnBothSides(t *testing.T) {
	t.Parallel()
	eachKeyStore(t, keyStores, func(s keyStore, a, b *rig.Node) {
		dbs := []string{"both", "mine", "theirs"}
		for _, db := range dbs {
			s.put(a, db, "k0")
		}
		apart([]*rig.Node{a, b}, func() {
			for _, db := range dbs {
				s.put(a, db, "a1 a2")
				s.put(b, db, "b1")
			}
		})
		for _, db := range dbs {
			s.put(a, db, `""`)
			s.put(b, db, "b2")
		}
		syncAll(a, b)
		sides := map[*rig.Node]string{a: "a1 a2 k0", b: "b1 b2 k0"}
		for n, keys := range sides {
			n.ExpectConflicts("both unit", "mine unit", "theirs unit")
			s.expect(n, "both", keys)
		}
		for _, db := range dbs {
			a.Must("resolve", a.Path(db), "--"+db)
		}
		s.expectSettled("k0", a, b)
		for n := range sides {
			for db, side := range map[string]*rig.Node{"mine": a, "theirs": b, "both": a, "both.conflict-b": b} {
				s.expect(n, db, sides[side])
			}
		}
	})
}

// An on-demand node has fetched no more than the program read.
func TestOpeningALevelDBOnDemand(t *testing.T) {
	t.Parallel()
	eachKeyStore(t, keyStores[:2], func(s keyStore, a, b *rig.Node) {
		c := rig.NewNode(a.T, "c")
		c.Start()
		c.JoinOnDemand(a)
		s.put(a, "db", "k1 k2")
		syncAll(a, b, c)
		a.Must("offline")
		s.put(a, "db", "k3")
		s.look(c, 3)
		a.Must("online")
		s.expectSettled("k0 k1 k2 k3", a, b, c)
		expectStays(c, 1, "db/"+c.Sh("cat db/CURRENT"), "")
	})
}

// None of these takes a sequence number.
func TestRocksDBChangesThatAreNoWrites(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "ldb")
	s := keyStores[1]
	a, b := rig.Pair(t)
	for _, db := range []string{"created", "dropped", "ingested"} {
		s.put(a, db, "k0")
	}
	a.Sh("ldb --db=dropped create_column_family extra; ldb --db=dropped --column_family=extra put k value")
	apart([]*rig.Node{a, b}, func() {
		a.Sh(`ldb --db=created create_column_family extra; ldb --db=dropped drop_column_family extra
			echo "z ==> value" | ldb --db=ingested write_extern_sst table; ldb --db=ingested ingest_extern_sst table`)
		for _, db := range []string{"created", "dropped", "ingested"} {
			s.put(b, db, "b1")
		}
	})
	a.ExpectConflicts("created unit", "dropped unit", "ingested unit")
	s.expect(a, "ingested", "k0 z")
	for _, db := range []string{"created", "dropped", "ingested"} {
		b.Must("resolve", b.Path(db), "--theirs")
	}
	apart([]*rig.Node{a, b}, func() {
		for _, db := range []string{"created", "dropped", "ingested"} {
			s.put(a, db, "a1")
			s.put(b, db, `"" ""`)
		}
	})
	expectNoConflicts(a, b)
}
