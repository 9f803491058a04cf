package blob

import (
	"context"
	"errors"
	"maps"
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/kv/badgerfile"
)

// Salvage indexes, in an empty table, every intact blob in the packs and in the
// remains of their old index. Lists may lack their subtrees until Prune.
func (s *Store) Salvage(ctx context.Context, old *kv.Remains, progress func(bytes int64)) error {
	index := func(key string, value []byte) error {
		tx := s.table.Begin()
		tx.Set(key, value)
		return errors.Join(tx.Commit(), ctx.Err())
	}
	for _, pack := range slices.Sorted(maps.Keys(s.packs.sizes())) {
		bytes, err := badgerfile.ReadPastFaults(pack.path(s.packs.dir))
		if err != nil {
			return err
		}
		err = scanPack(bytes, func(id api.BlobID, offset int, data []byte) error {
			return index(indexKey(id), location{pack, uint32(offset), uint32(len(data)), entryChecksum(id, data)}.encode())
		})
		if err != nil {
			return err
		}
		progress(int64(len(bytes)))
	}
	return old.Each(indexPrefix, func(remnant kv.Remnant) error {
		if _, inline := decodeInline(remnant.Value); inline {
			return index(remnant.Key, remnant.Value)
		}
		return nil
	})
}

// Prune ends a salvage, so that an indexed list again has its whole subtree: blobs missing
// under the roots are marked damaged, and other incomplete lists are dropped. It calls
// unclaimed for each whole tree that no root leads to.
func (s *Store) Prune(ctx context.Context, roots func(mark func(api.Ref)) error, unclaimed func(api.Ref)) error {
	w := &sweep{store: s}
	if err := w.markRoots(ctx, roots); err != nil {
		return err
	}
	for level := api.Level(1); level <= api.MaxLevel; level++ {
		if err := s.scanIndex(ctx, levelPrefix(level), "", func(id api.BlobID, _ []byte) error { return w.complete(id) }); err != nil {
			return err
		}
	}
	for level := api.MaxLevel; level >= 0; level-- {
		err := s.scanIndex(ctx, levelPrefix(api.Level(level)), "", func(id api.BlobID, _ []byte) error {
			if w.needs(id) {
				return nil
			}
			data, err := s.Get(id, nil)
			ref := api.Ref{BlobID: id, Size: int64(len(data))}
			if err == nil && level > 0 {
				var children []Entry
				children, err = DecodeList(id.Level, data)
				ref.Size = Total(children).Size
			}
			if err != nil {
				return err
			}
			unclaimed(ref)
			return w.mark(ctx, id)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// complete marks the missing children of a live list as damaged, and drops any other list that
// lacks a child.
func (w *sweep) complete(id api.BlobID) error {
	s := w.store
	if s.isDamaged(id) {
		return nil
	}
	data, err := s.Get(id, nil)
	if err != nil {
		return err
	}
	children, err := DecodeList(id.Level, data)
	if err == nil && w.live.has(id) {
		return s.missChildren(children)
	}
	whole := err == nil
	for _, child := range children {
		has, err := s.Has(child.BlobID)
		if err != nil {
			return err
		}
		whole = whole && (child.IsHole() || has && !s.isDamaged(child.BlobID))
	}
	if whole {
		return nil
	}
	tx := s.table.Begin()
	tx.Delete(indexKey(id))
	return tx.Commit()
}

// Miss indexes as damaged a blob that should be stored and is not, so that it is
// healed like any other.
func (s *Store) Miss(id api.BlobID) error {
	s.indexing.Lock()
	defer s.indexing.Unlock()
	if has, err := s.Has(id); has || err != nil {
		return err
	}
	s.noteDamage(id)
	tx := s.table.Begin()
	tx.Set(indexKey(id), []byte{missedValue})
	return tx.Commit()
}

func (s *Store) missChildren(children []Entry) error {
	for _, child := range children {
		if child.IsHole() {
			continue
		}
		if err := s.Miss(child.BlobID); err != nil {
			return err
		}
	}
	return nil
}
