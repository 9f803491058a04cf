package physical

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/layout"
)

// keeper is a store with one volume, and the blobs that a peer would have.
type keeper struct {
	*Replica
	t     *testing.T
	dir   string
	store *Store
	peer  map[api.BlobID][]byte
}

func (k *keeper) check(err error) {
	k.t.Helper()
	if err != nil {
		k.t.Fatal(err)
	}
}

func newKeeper(t *testing.T) *keeper {
	k := &keeper{t: t, dir: t.TempDir(), peer: map[api.BlobID][]byte{}}
	var err error
	k.store, err = Open(k.dir, Options{})
	k.check(err)
	k.Replica, err = k.store.Create(api.VolumeID{1}, 1, func(r *Replica) error { return r.PutMember(api.Member{ID: 1, Name: "a"}) })
	k.check(err)
	t.Cleanup(func() { k.check(k.store.Close()) })
	return k
}

func (k *keeper) connect() {
	k.Hook(func(hooks *Hooks) {
		hooks.Fetch = func(_ context.Context, ids []api.BlobID, receive func(api.BlobID, []byte) error) (err error) {
			for _, id := range ids {
				err = errors.Join(err, receive(id, k.peer[id]))
			}
			return err
		}
	})
}

// write stores bytes that no file has yet. They are safe until the content is closed.
func (k *keeper) write(size int) (*Content, api.Ref) {
	data := make([]byte, size)
	_, err := rand.NewChaCha8([32]byte{}).Read(data)
	k.check(err)
	content := k.Content(api.Ref{})
	_, err = content.WriteAt(data, 0)
	k.check(err)
	ref, err := content.Seal(int64(len(data)))
	k.check(err)
	return content, ref
}

// add makes a file of several chunks, and returns its content.
func (k *keeper) add() api.Ref {
	content, ref := k.write(1 << 20)
	defer content.Close()
	_, err := k.Put(api.Place{Parent: api.Root, Name: "file"}, api.Spec{Kind: api.KindFile}, ref, 0, nil)
	k.check(errors.Join(err, k.Sync()))
	k.check(k.core.Table.Scan("B", "", func(key string, _ []byte) bool {
		id := api.BlobID{Level: api.Level(key[1]), Hash: api.Hash([]byte(key[2:]))}
		if k.peer[id] == nil {
			k.peer[id], err = k.core.Blobs.Get(id, nil)
		}
		return err == nil
	}))
	k.check(err)
	return ref
}

func (k *keeper) rot(id api.BlobID) {
	path := filepath.Join(layout.PackDir(k.dir, k.Volume()), "00000001.pack")
	pack, err := os.ReadFile(path)
	k.check(err)
	pack[bytes.Index(pack, k.peer[id])] ^= 1
	k.check(os.WriteFile(path, pack, 0o600))
}

func (k *keeper) expect(problems ...Problem) *Findings {
	k.t.Helper()
	found, err := k.Check(k.t.Context(), func(api.Progress) {})
	if k.check(err); len(found.Problems) != len(problems) || len(problems) > 0 && found.Problems[0] != problems[0] {
		k.t.Fatalf("found %+v, want %+v", found.Problems, problems)
	}
	return found
}

func TestScrubHealsWhatNobodyReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k := newKeeper(t)
		k.add()
		for id := range k.peer {
			if id.Level == 0 {
				k.rot(id)
			}
		}
		time.Sleep(time.Minute + time.Second)
		if damaged := k.Status().Damaged; len(damaged) != 1 {
			t.Fatalf("peers would be told of %v", damaged)
		}
		k.connect()
		time.Sleep(time.Minute)
		if len(k.core.Blobs.Damaged())+len(k.Status().Damaged) > 0 {
			t.Fatal("the damage is still there")
		}
		k.expect()
	})
}

func TestSweepsComeDailyWhateverRestarts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k := newKeeper(t)
		garbage := k.Content(api.Ref{})
		_, err := garbage.WriteAt(bytes.Repeat([]byte("garbage"), 1000), 0)
		k.check(err)
		_, err = garbage.Seal(7000)
		k.check(err)
		garbage.Close()
		for _, swept := range []bool{false, true} {
			k.check(k.store.Close())
			k.store, err = Open(k.dir, Options{})
			k.check(err)
			k.Replica = k.store.Replicas()[0]
			if time.Sleep(16 * time.Hour); (k.Size() == 0) != swept {
				t.Fatalf("%d bytes are left; a sweep was due: %t", k.Size(), swept)
			}
		}
	})
}

func TestContentThatIsNotIndexedIsFoundAndFetched(t *testing.T) {
	k := newKeeper(t)
	k.add()
	tx := k.core.Table.Begin()
	for id := range k.peer {
		tx.Delete("B" + string([]byte{byte(id.Level)}) + string(id.Hash[:]))
	}
	k.check(tx.Commit())
	found := k.expect(Problem{Path: "file", What: "its content is missing"})
	k.connect()
	_, err := k.Heal(t.Context(), found, func(api.Progress) {})
	k.check(err)
	k.expect()
}

func TestADamagedListStopsSweepsOnlyWhileItsFileStands(t *testing.T) {
	k := newKeeper(t)
	k.rot(k.add().BlobID)
	if _, err := k.Sweep(t.Context()); !errors.Is(err, api.ErrDamaged) || k.Size() < 1<<20 {
		t.Fatalf("the sweep left %d bytes: %v", k.Size(), err)
	}
	k.check(k.Unlink(api.Place{Parent: api.Root, Name: "file"}))
	_, err := k.Collect(k.Status().Knowledge)
	k.check(err)
	k.expect(Problem{Path: "file", What: "an earlier version, in history, is damaged"})
	if freed, err := k.Sweep(t.Context()); err != nil || freed < 1<<20 {
		t.Fatalf("freed %d bytes: %v", freed, err)
	}
	k.expect()
}

func TestRebuildMendsIndexesAndSurvivesACrashInItsSwap(t *testing.T) {
	k := newKeeper(t)
	k.add()
	tx := k.core.Table.Begin()
	k.check(k.core.Table.Scan("i", "", func(key string, _ []byte) bool {
		tx.Delete(key)
		return true
	}))
	k.check(errors.Join(tx.Commit(), k.store.Close()))
	rebuilt, err := Rebuild(t.Context(), k.dir, api.NodeKey{}, Options{}, func(api.Progress) {})
	if k.check(err); rebuilt.Volumes[0].Incomplete {
		t.Errorf("records are said to be lost: %+v", rebuilt)
	}
	// Back to the moment at which the old database has gone and the new has not come.
	halfway := filepath.Join(k.dir, "rebuilt")
	k.check(os.Rename(rebuilt.Aside, halfway))
	k.check(os.Mkdir(filepath.Join(halfway, "fresh"), 0o700))
	k.check(os.Rename(filepath.Join(k.dir, kv.Folder), filepath.Join(halfway, "fresh", kv.Folder)))

	k.store, err = Open(k.dir, Options{})
	k.check(err)
	k.Replica = k.store.Replicas()[0]
	k.expect()
	if _, err := k.Lookup(api.Place{Parent: api.Root, Name: "file"}); err != nil || layout.PathExists(halfway) {
		t.Fatalf("the swap was not finished: %v", err)
	}
}
