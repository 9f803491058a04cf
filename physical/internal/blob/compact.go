package blob

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
)

const (
	garbageShare = 10      // a pack is compacted when over one part in this many is garbage
	tightShare   = 100     // the same, on a disk that is nearly full
	maxMoves     = 1 << 17 // index entries held in memory at once
)

// usage is how much of a pack the index names.
type usage struct {
	pack         packID
	bytes, blobs int64
}

type move struct {
	id   api.BlobID
	from location
}

// compact rewrites the packs with much garbage. The emptiest go first, and make
// room for the copying of the others.
func (s *Store) compact(ctx context.Context) (freed int64, err error) {
	victims, err := s.wastefulPacks(ctx)
	if err != nil {
		return 0, err
	}
	s.indexing.Lock() // after this, no new index entry names a victim
	for _, victim := range victims {
		s.packs.retire(victim.pack)
	}
	s.indexing.Unlock()

	for len(victims) > 0 {
		count, blobs := 0, int64(0)
		for ; count < len(victims) && blobs < maxMoves; count++ {
			blobs += victims[count].blobs
		}
		moves, err := s.planMoves(ctx, victims[:count])
		if err != nil {
			return freed, err
		}
		for _, victim := range victims[:count] {
			// A copy that stops halfway would only take room.
			if errors.Is(s.table.Room(victim.bytes, kv.Relief), api.ErrNoSpace) {
				return freed, nil
			}
			gain, err := s.evacuate(ctx, victim.pack, moves[victim.pack])
			if err != nil {
				return freed, err
			}
			freed += gain
		}
		victims = victims[count:]
	}
	return freed, nil
}

func (s *Store) scanLocations(ctx context.Context, visit func(api.BlobID, location)) error {
	return s.scanIndex(ctx, indexPrefix, "", func(id api.BlobID, value []byte) error {
		if at, ok := decodeLocation(value); ok {
			visit(id, at)
		}
		return nil
	})
}

func (s *Store) wastefulPacks(ctx context.Context) ([]usage, error) {
	s.indexing.Lock() // every entry within these sizes is indexed, or garbage
	sizes := s.packs.sizes()
	s.indexing.Unlock()
	used := map[packID]usage{}
	err := s.scanLocations(ctx, func(_ api.BlobID, at location) {
		if int64(at.offset) < sizes[at.pack] {
			u := used[at.pack]
			used[at.pack] = usage{bytes: u.bytes + at.entrySize(), blobs: u.blobs + 1}
		}
	})
	share := int64(garbageShare)
	if s.table.Room(2*packLimit, kv.Growth) != nil {
		share = tightShare
	}
	var victims []usage
	for pack, size := range sizes {
		if u := used[pack]; u.blobs == 0 || size-u.bytes > size/share {
			victims = append(victims, usage{pack, u.bytes, u.blobs})
		}
	}
	slices.SortFunc(victims, func(a, b usage) int { return cmp.Compare(a.bytes, b.bytes) })
	return victims, err
}

func (s *Store) planMoves(ctx context.Context, victims []usage) (map[packID][]move, error) {
	moves := map[packID][]move{}
	for _, victim := range victims {
		moves[victim.pack] = make([]move, 0, victim.blobs)
	}
	err := s.scanLocations(ctx, func(id api.BlobID, at location) {
		if planned, isVictim := moves[at.pack]; isVictim {
			moves[at.pack] = append(planned, move{id, at})
		}
	})
	return moves, err
}

// evacuate copies a pack's blobs and deletes it. A pack with a damaged blob stays until that
// blob is repaired or no longer needed.
func (s *Store) evacuate(ctx context.Context, pack packID, moves []move) (freed int64, err error) {
	slices.SortFunc(moves, func(a, b move) int { return cmp.Compare(a.from.offset, b.from.offset) })
	buf := make([]byte, api.MaxBlob)
	freed = s.packs.sizes()[pack]
	keep := false
	for _, m := range moves {
		data, err := s.Get(m.id, buf)
		if kv.IsDamage(err) {
			keep = true
			continue
		}
		if err = cmp.Or(err, ctx.Err()); err == nil {
			err = s.write(m.id, data, kv.Relief)
		}
		if err != nil {
			return 0, err
		}
		freed -= m.from.entrySize()
	}
	if err := s.table.Sync(); err != nil || keep {
		return 0, err
	}
	if err := s.packs.remove(pack); err != nil {
		return freed, err
	}
	tx := s.table.Begin()
	tx.Delete(lengthKey(pack))
	return freed, tx.Commit()
}
