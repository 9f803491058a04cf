package blob

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"ficus/api"
	"ficus/physical/internal/kv"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got %v, want %v", err, kind)
	}
}

type fixture struct {
	*Store
	db *kv.DB
}

func open(t testing.TB, dir string) fixture {
	t.Helper()
	db, err := kv.Open(dir, slog.New(slog.DiscardHandler))
	check(t, err)
	table, err := db.Table("", dir)
	check(t, err)
	store, err := Open(table, filepath.Join(dir, "packs"))
	check(t, err)
	f := fixture{store, db}
	t.Cleanup(func() { _ = f.close() })
	return f
}

func (f fixture) close() error { return errors.Join(f.Close(), f.db.Close()) }

func noise(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}).Read(data)
	return data
}

// putTree stores a tree with three entries in each list. Nearby seeds share subtrees.
func putTree(s *Session, level api.Level, seed uint64) (e Entry, err error) {
	data := noise(seed, 100+int(seed%7)*1000)
	e.Size, e.Stored = int64(len(data)), int64(len(data))
	if level > 0 {
		children := make([]Entry, 3)
		for i := range children {
			if children[i], err = putTree(s, level-1, 2*seed+uint64(i)); err != nil {
				return e, err
			}
		}
		e, data = Total(children), EncodeList(children)
	}
	e.BlobID, err = s.Put(level, data)
	return e, err
}

func mustPutTree(t testing.TB, s *Session, level api.Level, seed uint64) api.Ref {
	t.Helper()
	e, err := putTree(s, level, seed)
	check(t, err)
	return e.Ref
}

func readTree(s *Store, id api.BlobID) error {
	data, err := s.get(id, nil, true)
	if err != nil || id.Level == 0 {
		return err
	}
	children, err := DecodeList(id.Level, data)
	for _, child := range children {
		err = errors.Join(err, readTree(s, child.BlobID))
	}
	return err
}

func keep(refs ...api.Ref) func(func(api.Ref)) error {
	return func(mark func(api.Ref)) error {
		for _, ref := range refs {
			mark(ref)
		}
		return nil
	}
}

func (f fixture) sweep(t testing.TB, refs ...api.Ref) int64 {
	t.Helper()
	freed, err := f.Sweep(context.Background(), keep(refs...))
	check(t, err)
	return freed
}

func (f fixture) locate(t testing.TB, id api.BlobID) (path string, offset int64) {
	value, _, err := f.table.Get(indexKey(id))
	check(t, f.table.Sync())
	check(t, err)
	at, _ := decodeLocation(value)
	return at.pack.path(f.packs.dir), int64(at.offset)
}

func (f fixture) rot(t testing.TB, id api.BlobID) {
	path, offset := f.locate(t, id)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	check(t, err)
	_, err = file.WriteAt([]byte("rot"), offset+packHeader+9)
	check(t, errors.Join(err, file.Close()))
}

func TestBlobsSurviveReopeningWithFewDescriptors(t *testing.T) {
	dir := t.TempDir()
	f := open(t, dir)
	f.packs.limit = 1
	session := f.Begin()
	root := mustPutTree(t, session, 6, 1)
	size := f.Size()
	if mustPutTree(t, session, 6, 1); f.Size() != size {
		t.Fatal("equal blobs were stored twice")
	}
	if held := len(session.protected.chunks) + len(session.protected.lists); held != 1 {
		t.Fatalf("the session holds %d ids for one tree", held)
	}
	check(t, f.close())
	f = open(t, dir)
	check(t, readTree(f.Store, root.BlobID))
	if len(f.packs.size) <= maxReaders || len(f.packs.readers) > maxReaders {
		t.Fatalf("%d of %d packs are open", len(f.packs.readers), len(f.packs.size))
	}
}

func TestBadBlobsAreRefused(t *testing.T) {
	session := NewMemory(kv.NewMemory()).Begin()
	_, err := session.Put(0, make([]byte, api.MaxBlob+1))
	wantError(t, err, api.ErrInvalid)
	_, err = session.Put(1, []byte("not a list"))
	wantError(t, err, api.ErrDamaged)
	id := api.BlobID{Hash: api.Hash{1}}
	wantError(t, session.PutVerified(id, []byte("x")), api.ErrDamaged)
	_, err = session.Get(id, nil)
	wantError(t, err, api.ErrAbsent)
}

func TestDamageIsFoundAndHealed(t *testing.T) {
	for name, harm := range map[string]func(f fixture, id api.BlobID){
		"flipped": func(f fixture, id api.BlobID) { f.rot(t, id) },
		"short":   func(f fixture, id api.BlobID) { check(t, os.Truncate(f.locate(t, id))) },
		"missing": func(f fixture, id api.BlobID) {
			path, _ := f.locate(t, id)
			check(t, os.Remove(path))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := open(t, t.TempDir())
			f.packs.limit = 1
			session, data := f.Begin(), noise(1, 5000)
			id, err := session.Put(0, data)
			check(t, err)
			harm(f, id)
			_, err = f.Get(id, nil)
			wantError(t, err, api.ErrDamaged)
			if !slices.Equal(f.Damaged(), []api.BlobID{id}) {
				t.Fatalf("damaged: %v", f.Damaged())
			}
			check(t, session.PutVerified(id, data))
			if len(f.Damaged()) > 0 {
				t.Fatal("still listed as damaged")
			}
			check(t, readTree(f.Store, id))
		})
	}
}

func TestScrubAndSalvageStepOverRot(t *testing.T) {
	f := open(t, t.TempDir())
	session, stored := f.Begin(), map[api.BlobID][]byte{}
	var rotten []api.BlobID
	for seed := range uint64(30) {
		data := noise(seed, 2000)
		id, err := session.Put(0, data)
		check(t, err)
		if seed%10 == 3 {
			f.rot(t, id)
			rotten = append(rotten, id)
		} else {
			stored[id] = data
		}
	}
	calls := 0
	for last, done := (api.BlobID{}), false; !done; calls++ {
		var err error
		last, done, err = f.Scrub(t.Context(), last, 4*scrubFloor)
		check(t, err)
	}
	if slices.SortFunc(rotten, compareIDs); calls != 8 || !slices.Equal(f.Damaged(), rotten) {
		t.Fatalf("%d calls found %d damaged blobs", calls, len(f.Damaged()))
	}
	nothing, err := kv.OpenWreck(t.TempDir())
	check(t, err)
	remains, err := nothing.Table("", t.TempDir())
	check(t, err)
	fresh, err := Open(kv.NewMemory(), f.packs.dir)
	check(t, err)
	check(t, fresh.Salvage(t.Context(), remains, func(int64) {}))
	for id, want := range stored {
		if data, err := fresh.Get(id, nil); !bytes.Equal(data, want) {
			t.Errorf("blob %x was not salvaged: %v", id.Hash, err)
		}
	}
	_, err = fresh.Get(rotten[0], nil)
	wantError(t, err, api.ErrAbsent)
	check(t, fresh.Close())
}
