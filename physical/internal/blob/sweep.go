package blob

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"ficus/api"
	"ficus/physical/internal/kv"
)

const deleteBatch = 512

// sweep is one run of Store.Sweep.
type sweep struct {
	store *Store
	live  blobSet
	// awaited lists were wanted while absent, and may be stored at any moment.
	awaited blobSet
	freed   int64
}

// Sweep deletes the blobs that neither a root nor a session needs, and returns
// the bytes that it freed. Writers and readers go on meanwhile. It deletes nothing
// if roots fails or a stored list cannot be read; absent roots are fine.
func (s *Store) Sweep(ctx context.Context, roots func(mark func(api.Ref)) error) (freed int64, err error) {
	s.sweeping.Lock()
	defer s.sweeping.Unlock()
	defer s.protection.track()()
	w := &sweep{store: s}
	if err := w.markRoots(ctx, roots); err != nil {
		return 0, err
	}
	// Damage in the database could have hidden a root.
	if err := s.table.Verify(); err != nil {
		return 0, err
	}
	// From the top down, so that a crash never leaves a list without its subtree.
	for level := api.MaxLevel; level >= 0; level-- {
		if err := w.deleteLevel(ctx, api.Level(level)); err != nil {
			return w.freed, err
		}
	}
	if s.packs != nil {
		freed, err = s.compact(ctx)
	}
	return w.freed + freed, err
}

// track collects in fresh all that sessions protect, now or until stop is called.
func (g *protection) track() (stop func()) {
	g.Lock()
	defer g.Unlock()
	g.fresh = &blobSet{}
	for session := range g.sessions {
		for chunk := range session.protected.chunks {
			add(&g.fresh.chunks, chunk)
		}
		for list := range session.protected.lists {
			g.fresh.add(list)
		}
	}
	return func() {
		g.Lock()
		defer g.Unlock()
		g.fresh = nil
	}
}

func (w *sweep) markRoots(ctx context.Context, roots func(mark func(api.Ref)) error) error {
	var failure error
	err := roots(func(ref api.Ref) {
		if failure == nil && !ref.IsHole() {
			failure = w.mark(ctx, ref.BlobID)
		}
	})
	if err := cmp.Or(err, failure); err != nil {
		return fmt.Errorf("find the content in use: %w", err)
	}
	return nil
}

func (w *sweep) mark(ctx context.Context, id api.BlobID) error {
	if id.Level == 0 || w.live.has(id) {
		w.live.add(id)
		return nil
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	data, err := w.store.Get(id, nil)
	if errors.Is(err, api.ErrAbsent) {
		w.awaited.add(id)
		return nil
	} else if err != nil {
		return err
	}
	children, err := DecodeList(id.Level, data)
	if err != nil {
		return err
	}
	w.live.add(id)
	for _, child := range children {
		if child.IsHole() {
			continue
		}
		if err := w.mark(ctx, child.BlobID); err != nil {
			return err
		}
	}
	return nil
}

// takeFresh is called with g locked.
func (g *protection) takeFresh() (fresh blobSet) {
	fresh, *g.fresh = *g.fresh, blobSet{}
	return fresh
}

func (w *sweep) markAll(ctx context.Context, set blobSet) error {
	for chunk := range set.chunks {
		add(&w.live.chunks, chunk)
	}
	for list := range set.lists {
		if err := w.mark(ctx, list); err != nil {
			return err
		}
	}
	return nil
}

func (w *sweep) needs(id api.BlobID) bool { return w.live.has(id) || w.awaited.has(id) }

// garbage is a blob that was not needed when the index was scanned.
type garbage struct {
	id     api.BlobID
	inline int
}

func (w *sweep) deleteLevel(ctx context.Context, level api.Level) error {
	var batch []garbage
	err := w.store.scanIndex(ctx, levelPrefix(level), "", func(id api.BlobID, value []byte) error {
		if w.needs(id) {
			return nil
		}
		found := garbage{id: id}
		if data, ok := decodeInline(value); ok {
			found.inline = len(data)
		}
		if batch = append(batch, found); len(batch) < deleteBatch {
			return nil
		}
		full := batch
		batch = batch[:0]
		return w.delete(ctx, full)
	})
	if err != nil || len(batch) == 0 {
		return err
	}
	return w.delete(ctx, batch)
}

func (w *sweep) delete(ctx context.Context, batch []garbage) error {
	if err := w.store.table.Room(0, kv.Relief); err != nil {
		return err
	}
	// Most fresh blobs are marked without the lock, so that sessions wait only briefly.
	g := &w.store.protection
	g.Lock()
	fresh := g.takeFresh()
	g.Unlock()
	if err := w.markAll(ctx, fresh); err != nil {
		return err
	}
	g.Lock()
	defer g.Unlock()
	if err := w.markAll(ctx, g.takeFresh()); err != nil {
		return err
	}
	tx := w.store.table.Begin()
	var freed int64
	for _, blob := range batch {
		if !w.needs(blob.id) {
			tx.Delete(indexKey(blob.id))
			w.store.forgetDamage(blob.id)
			freed += int64(blob.inline)
		}
	}
	if err := tx.Commit(); err != nil {
		return err
	}
	w.freed += freed
	return nil
}
