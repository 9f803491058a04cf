package blob

import (
	"errors"
	"math/rand/v2"
	"os"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"ficus/api"
	"ficus/physical/internal/kv"
)

func TestSweepKeepsOnlyWhatIsNeeded(t *testing.T) {
	dir := t.TempDir()
	f := open(t, dir)
	writer, reader := f.Begin(), f.Begin()
	rooted, pinned := mustPutTree(t, writer, 2, 10), mustPutTree(t, writer, 2, 20)
	found, unwanted := mustPutTree(t, writer, 2, 30), mustPutTree(t, writer, 3, 40)
	writer.Reset()
	written := mustPutTree(t, writer, 2, 50)
	reader.Pin(pinned)
	_, err := reader.Has(found.BlobID)
	check(t, err)

	absent := api.Ref{BlobID: api.BlobID{Hash: api.Hash{1}, Level: 2}, Size: 1}
	before := f.Size()
	if freed := f.sweep(t, rooted, absent); f.Size() >= before || freed < before-f.Size() {
		t.Fatalf("freed %d, and packs went from %d to %d", freed, before, f.Size())
	}
	for _, ref := range []api.Ref{rooted, pinned, found, written} {
		check(t, readTree(f.Store, ref.BlobID))
	}
	wantError(t, readTree(f.Store, unwanted.BlobID), api.ErrAbsent)

	check(t, f.close())
	check(t, os.WriteFile(packID(99).path(f.packs.dir), []byte("an orphan"), 0o600))
	f = open(t, dir)
	f.sweep(t)
	if left, err := os.ReadDir(f.packs.dir); err != nil || len(left) > 0 {
		t.Fatalf("packs left: %v, %v", left, err)
	}
}

func TestSweepDestroysNothingWhenInDoubt(t *testing.T) {
	f := open(t, t.TempDir())
	f.inlineLimit = 0
	session := f.Begin()
	root, other := mustPutTree(t, session, 1, 1), mustPutTree(t, session, 3, 9)
	chunk := mustPutTree(t, session, 0, 2)
	session.Close()
	failure := errors.New("no roots")
	_, err := f.Sweep(t.Context(), func(func(api.Ref)) error { return failure })
	wantError(t, err, failure)
	f.rot(t, root.BlobID)
	_, err = f.Sweep(t.Context(), keep(root))
	wantError(t, err, api.ErrDamaged)
	check(t, readTree(f.Store, other.BlobID))

	f.rot(t, chunk.BlobID)
	f.sweep(t, chunk)
	path, _ := f.locate(t, chunk.BlobID)
	_, err = os.Stat(path)
	check(t, err)
}

func TestSweepRacesWriters(t *testing.T) {
	t.Run("memory", func(t *testing.T) { raceSweep(t, NewMemory(kv.NewMemory())) })
	t.Run("disk", func(t *testing.T) { raceSweep(t, open(t, t.TempDir()).Store) })
}

// raceSweep has writers bring the same few trees back from the garbage, again and again.
func raceSweep(t *testing.T, store *Store) {
	var mu sync.Mutex
	var roots [3]api.Ref
	writers, done := errgroup.WithContext(t.Context())
	for w := range roots {
		writers.Go(func() error {
			rng := rand.New(rand.NewPCG(uint64(w), 0))
			var past []api.Ref
			for range 300 {
				session := store.Begin()
				e, err := putTree(session, 2, rng.Uint64N(30))
				if err != nil {
					return err
				}
				past = append(past, e.Ref)
				old := past[rng.IntN(len(past))]
				if found, err := session.Has(old.BlobID); err != nil {
					return err
				} else if found {
					e.Ref = old
				}
				mu.Lock()
				roots[w] = e.Ref
				mu.Unlock()
				session.Close()
				if err := readTree(store, e.BlobID); err != nil {
					return err
				}
			}
			return nil
		})
	}
	var sweeper errgroup.Group
	sweeper.Go(func() (err error) {
		for err == nil && done.Err() == nil {
			_, err = store.Sweep(t.Context(), func(mark func(api.Ref)) error {
				mu.Lock()
				now := roots
				mu.Unlock()
				return keep(now[:]...)(mark)
			})
		}
		return err
	})
	check(t, errors.Join(writers.Wait(), sweeper.Wait()))
}
