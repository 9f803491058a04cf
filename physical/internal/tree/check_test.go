package tree

import (
	"crypto/rand"
	"slices"
	"strings"
	"testing"
	"time"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/kv"
	"ficus/vv"
)

type nothingOpen struct{}

func (nothingOpen) Hold(api.ObjectID, api.Generation) Hold                { return Hold{} }
func (nothingOpen) Extend(api.ObjectID, api.Generation, api.Content) bool { return false }

// specimen is a tree that has dir/file, whose stored keys a test may spoil.
type specimen struct {
	*kv.Tx
	tb        testing.TB
	tree      *Tree
	dir, file *Row
}

func (s specimen) check(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatal(err)
	}
}

func newSpecimen(tb testing.TB) (s specimen) {
	table := kv.NewMemory()
	tree, err := Open(Config{Table: table, Blobs: blob.NewMemory(table), Files: nothingOpen{}, Now: time.Now, Rand: rand.Reader, Batch: 8})
	s = specimen{Tx: table.Begin(), tb: tb, tree: tree}
	s.check(err)
	tx := tree.Begin(Options{})
	tx.SetSelf(1)
	tx.PutMember(api.Member{ID: 1, Name: "a"})
	_, err = tx.Commit()
	s.check(err)
	tx = tree.Begin(Options{})
	s.dir, err = tx.Create(api.Place{Parent: api.Root, Name: "dir"}, api.Spec{Kind: api.KindDir}, Filling{}, ByPolicy)
	s.check(err)
	s.file, err = tx.Create(api.Place{Parent: s.dir.ID(), Name: "file"}, api.Spec{Kind: api.KindFile}, Filling{}, ByPolicy)
	s.check(err)
	_, err = tx.Commit()
	s.check(err)
	return s
}

func (s specimen) rewrite(row *Row, change func(*Row)) {
	change(row)
	var e api.Encoder
	row.encode(&e)
	s.Set(rowPrefix+IDKey(row.ID()), e.Message)
}

func (s specimen) flaws() (flaws []string) {
	s.check(s.Commit())
	s.check(s.tree.Table.Sync())
	snapshot, err := s.tree.Snapshot()
	s.check(err)
	defer snapshot.Close()
	s.check(snapshot.Check(func(*Row) error { return nil }, func(f Flaw) { flaws = append(flaws, f.Path+": "+f.What) }))
	return flaws
}

func TestEachCheckCanFail(t *testing.T) {
	if flaws := newSpecimen(t).flaws(); len(flaws) > 0 {
		t.Fatalf("a sound tree has %q", flaws)
	}
	slotOf := func(row *Row) api.Place { return row.Spots[0].slot() }
	putSlot := func(s specimen, at api.Place, change func(*slot)) {
		value, _, err := s.Get(placeKey(slotPrefix, at))
s.check(err)
stored, err := decodeSlot(value)
s.check(err)
change(&stored)
var e api.Encoder
stored.encode(&e)
s.Set(placeKey(slotPrefix, at), e.Message)
	}
	for want, spoil := range map[string]func(specimen){
		"the record under key":            func(s specimen) { s.Set(rowPrefix+IDKey(s.file.ID()), []byte{0xff}) },
		"dir/file: its record is missing": func(s specimen) { s.Delete(rowPrefix + IDKey(s.file.ID())) },
		"dir/file: invalid record":        func(s specimen) { s.rewrite(s.file, func(r *Row) { r.Known.Contents[0].Data.Size = -1 }) },
		"dir/file: it has a version that the replica does not know": func(s specimen) {
			s.rewrite(s.file, func(r *Row) { r.Known.Names[0].Stamp.Counter += 100 })
		},
		"dir/file: it shows a version":           func(s specimen) { s.rewrite(s.file, func(r *Row) { r.Shown = vv.Stamp{} }) },
		"dir/file: it is not shown where":        func(s specimen) { s.rewrite(s.file, func(r *Row) { r.Known.Names[0].Place.Name = "other" }) },
		"dir/file: it is missing from its":       func(s specimen) { s.Delete(placeKey(slotPrefix, slotOf(s.file))) },
		"dir/file: its entry in its folder":      func(s specimen) { s.Set(placeKey(slotPrefix, slotOf(s.file)), []byte{0xff}) },
		`dir/file: it is missing from index "i"`: func(s specimen) { s.Delete(indexKeys(s.file)[0]) },
		`dir/file: it is missing from index "p"`: func(s specimen) { s.rewrite(s.file, func(r *Row) { r.Lacking = true }) },
		`dir/file: index "i" has an entry`:       func(s specimen) { s.Set(stampKey(vv.Stamp{Writer: 999, Counter: 1}, s.file.ID()), nil) },
		`dir/file: index "t" has an entry`:       func(s specimen) { s.Set(garbagePrefix+IDKey(s.file.ID()), nil) },
		`dir/file: index "a" has an entry`:       func(s specimen) { s.Set(astrayPrefix+IDKey(s.file.ID()), nil) },
		"dir/file: it is listed as a conflict":   func(s specimen) { s.Set(placeKey(conflictPrefix, slotOf(s.file)), nil) },
		"dir/file: it is missing from the list": func(s specimen) {
			putSlot(s, slotOf(s.file), func(s *slot) { s.conflict = true })
		},
		"stray: its folder lists an object": func(s specimen) {
			putSlot(s, api.Place{Parent: api.Root, Name: "stray"}, func(at *slot) { at.files = []api.ObjectID{s.file.ID()} })
		},
		"dir: a file that lost this name": func(s specimen) {
			putSlot(s, slotOf(s.dir), func(at *slot) { at.files = []api.ObjectID{s.file.ID()} })
		},
		"dir: the folder's count": func(s specimen) { s.rewrite(s.dir, func(r *Row) { r.Children++ }) },
		".: the folder's count":   func(s specimen) { s.Delete(placeKey(slotPrefix, slotOf(s.dir))) },
		"the folder cannot be reached": func(s specimen) {
			s.rewrite(s.dir, func(r *Row) { r.Spots[0].Place.Parent = r.ID() })
		},
		"0 bytes, and has 4, 0 and 7": func(s specimen) { s.rewrite(s.file, func(r *Row) { r.Stored = 7 }) },
		"of the log cannot be read":   func(s specimen) { s.Set(eventKey(1), []byte{0xff}) },
	} {
		s := newSpecimen(t)
		spoil(s)
		if flaws := s.flaws(); !slices.ContainsFunc(flaws, func(flaw string) bool { return strings.Contains(flaw, want) }) {
			t.Errorf("want %q among %q", want, flaws)
		}
	}
}

// FuzzStoredRecord puts arbitrary bytes in the place of a row, a slot and an event.
func FuzzStoredRecord(f *testing.F) {
	s := newSpecimen(f)
	s.check(s.Scan("", "", func(_ string, value []byte) bool {
		f.Add(value)
		return true
	}))
	f.Fuzz(func(t *testing.T, value []byte) {
		s := newSpecimen(t)
		for _, key := range []string{rowPrefix + IDKey(s.dir.ID()), placeKey(slotPrefix, s.file.Spots[0].slot()), eventKey(1)} {
			s.Set(key, value)
		}
		if len(s.flaws()) == 0 {
			t.Fatal("the check found nothing")
		}
	})
}
