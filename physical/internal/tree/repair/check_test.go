package repair

import (
	"crypto/rand"
	"slices"
	"strings"
	"testing"
	"time"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

type nothingOpen struct{}

func (nothingOpen) Writing() []api.ObjectID { return nil }

func (nothingOpen) State(api.ObjectID, api.Generation) view.OpenState { return view.OpenState{} }

func (nothingOpen) Extend(api.ObjectID, api.Generation, api.Content) bool { return false }

// specimen is a tree that has dir/file, whose stored keys a test may spoil.
type specimen struct {
	*kv.Tx
	tb        testing.TB
	tree      *tree.Tree
	dir, file *rowstore.Row
}

func (s specimen) check(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatal(err)
	}
}

func newSpecimen(tb testing.TB) (s specimen) {
	table := kv.NewMemory()
	opened, err := tree.Open(tree.Config{Table: table, Blobs: blob.NewMemory(table), Files: nothingOpen{}, Now: time.Now, Rand: rand.Reader, Batch: 8})
	s = specimen{Tx: table.Begin(), tb: tb, tree: opened}
	s.check(err)
	tx := opened.Begin(tree.Options{})
	fsops.SetSelf(tx, 1)
	fsops.PutMember(tx, api.Member{ID: 1, Name: "a"})
	_, err = tx.Commit()
	s.check(err)
	tx = opened.Begin(tree.Options{})
	s.dir, err = fsops.Create(tx, api.Place{Parent: api.Root, Name: "dir"}, api.Spec{Kind: api.KindDir}, tree.Initial{}, fsops.ByPolicy)
	s.check(err)
	s.file, err = fsops.Create(tx, api.Place{Parent: s.dir.ID(), Name: "file"}, api.Spec{Kind: api.KindFile}, tree.Initial{}, fsops.ByPolicy)
	s.check(err)
	_, err = tx.Commit()
	s.check(err)
	return s
}

func (s specimen) rewrite(row *rowstore.Row, change func(*rowstore.Row)) {
	change(row)
	var e api.Encoder
	row.Encode(&e)
	s.Set(rowstore.RowPrefix+rowstore.IDKey(row.ID()), e.Message)
}

func (s specimen) flaws() (problems []string) {
	s.check(s.Commit())
	s.check(s.tree.Table.Sync())
	snapshot, err := s.tree.Snapshot()
	s.check(err)
	defer snapshot.Close()
	s.check(Check(snapshot, func(*rowstore.Row) error { return nil }, func(f Inconsistency) { problems = append(problems, f.Path+": "+f.What) }))
	return problems
}

func TestEachCheckCanFail(t *testing.T) {
	if problems := newSpecimen(t).flaws(); len(problems) > 0 {
		t.Fatalf("a sound tree has %q", problems)
	}
	slotOf := func(row *rowstore.Row) api.Place { return row.Dentries[0].BucketKey() }
	putSlot := func(s specimen, at api.Place, change func(*rowstore.Bucket)) {
		value, _, err := s.Get(rowstore.PlaceKey(rowstore.BucketPrefix, at))
		s.check(err)
		stored, err := rowstore.DecodeBucket(value)
		s.check(err)
		change(&stored)
		var e api.Encoder
		stored.Encode(&e)
		s.Set(rowstore.PlaceKey(rowstore.BucketPrefix, at), e.Message)
	}
	for want, spoil := range map[string]func(specimen){
		"the record under key":            func(s specimen) { s.Set(rowstore.RowPrefix+rowstore.IDKey(s.file.ID()), []byte{0xff}) },
		"dir/file: its record is missing": func(s specimen) { s.Delete(rowstore.RowPrefix + rowstore.IDKey(s.file.ID())) },
		"dir/file: invalid record":        func(s specimen) { s.rewrite(s.file, func(r *rowstore.Row) { r.Known.Contents[0].Data.Size = -1 }) },
		"dir/file: it has a version that the replica does not know": func(s specimen) {
			s.rewrite(s.file, func(r *rowstore.Row) { r.Known.Names[0].Stamp.Counter += 100 })
		},
		"dir/file: it shows a version":           func(s specimen) { s.rewrite(s.file, func(r *rowstore.Row) { r.Shown = vv.Stamp{} }) },
		"dir/file: it is not shown where":        func(s specimen) { s.rewrite(s.file, func(r *rowstore.Row) { r.Known.Names[0].Place.Name = "other" }) },
		"dir/file: it is missing from its":       func(s specimen) { s.Delete(rowstore.PlaceKey(rowstore.BucketPrefix, slotOf(s.file))) },
		"dir/file: its entry in its folder":      func(s specimen) { s.Set(rowstore.PlaceKey(rowstore.BucketPrefix, slotOf(s.file)), []byte{0xff}) },
		`dir/file: it is missing from index "i"`: func(s specimen) { s.Delete(rowstore.IndexKeys(s.file)[0]) },
		`dir/file: it is missing from index "p"`: func(s specimen) { s.rewrite(s.file, func(r *rowstore.Row) { r.Lacking = true }) },
		`dir/file: index "i" has an entry`:       func(s specimen) { s.Set(rowstore.StampKey(vv.Stamp{Writer: 999, Counter: 1}, s.file.ID()), nil) },
		`dir/file: index "t" has an entry`:       func(s specimen) { s.Set(rowstore.GarbagePrefix+rowstore.IDKey(s.file.ID()), nil) },
		`dir/file: index "a" has an entry`:       func(s specimen) { s.Set(rowstore.DisplacedPrefix+rowstore.IDKey(s.file.ID()), nil) },
		"dir/file: it is listed as a conflict":   func(s specimen) { s.Set(rowstore.PlaceKey(rowstore.ConflictPrefix, slotOf(s.file)), nil) },
		"dir/file: it is missing from the list": func(s specimen) {
			putSlot(s, slotOf(s.file), func(s *rowstore.Bucket) { s.Conflict = true })
		},
		"stray: its folder lists an object": func(s specimen) {
			putSlot(s, api.Place{Parent: api.Root, Name: "stray"}, func(at *rowstore.Bucket) { at.Files = []api.ObjectID{s.file.ID()} })
		},
		"dir: a file that lost this name": func(s specimen) {
			putSlot(s, slotOf(s.dir), func(at *rowstore.Bucket) { at.Files = []api.ObjectID{s.file.ID()} })
		},
		"dir: the folder's count": func(s specimen) { s.rewrite(s.dir, func(r *rowstore.Row) { r.Children++ }) },
		".: the folder's count":   func(s specimen) { s.Delete(rowstore.PlaceKey(rowstore.BucketPrefix, slotOf(s.dir))) },
		"the folder cannot be reached": func(s specimen) {
			s.rewrite(s.dir, func(r *rowstore.Row) { r.Dentries[0].Place.Parent = r.ID() })
		},
		"0 bytes, and has 4, 0 and 7": func(s specimen) { s.rewrite(s.file, func(r *rowstore.Row) { r.StoredBytes = 7 }) },
		"of the log cannot be read":   func(s specimen) { s.Set(rowstore.EventKey(1), []byte{0xff}) },
	} {
		s := newSpecimen(t)
		spoil(s)
		if problems := s.flaws(); !slices.ContainsFunc(problems, func(problem string) bool { return strings.Contains(problem, want) }) {
			t.Errorf("want %q among %q", want, problems)
		}
	}
}

// FuzzStoredRecord puts arbitrary bytes in the place of a row, a bucket and an event.
func FuzzStoredRecord(f *testing.F) {
	s := newSpecimen(f)
	s.check(s.Scan("", "", func(_ string, value []byte) bool {
		f.Add(value)
		return true
	}))
	f.Fuzz(func(t *testing.T, value []byte) {
		s := newSpecimen(t)
		for _, key := range []string{rowstore.RowPrefix + rowstore.IDKey(s.dir.ID()), rowstore.PlaceKey(rowstore.BucketPrefix, s.file.Dentries[0].BucketKey()), rowstore.EventKey(1)} {
			s.Set(key, value)
		}
		if len(s.flaws()) == 0 {
			t.Fatal("the check found nothing")
		}
	})
}
