package physical

import (
	"errors"

	"ficus/api"
	"ficus/physical/internal/kv"
)

const (
	// A search for room frees one part in so many of the disk more than it must, if that
	// costs nothing of more worth, so that the next write does not start another.
	headroomShare = 100
	// A disk is short for other programs with less than one part in so many free, up to a limit.
	shortShare = 20
	maxShort   = 10 << 30
)

// room says whether the disk can take some bytes, after history has given way. That
// gives up nothing for bytes that would not fit even so. It must be called without the
// replica's lock.
func (r *Replica) room(bytes int64, need kv.Need) error {
	return r.store.retry(func() error { return r.table.Room(bytes, need) }, func(before uint64) bool {
		return r.store.makeRoom(r, bytes, need, before)
	})
}

// withRoom repeats a write that failed for lack of space, while room is being made for
// its next step. Whoever knows how much is to come asks room first.
func (r *Replica) withRoom(write func() error) error {
	return r.store.retry(write, func(before uint64) bool {
		if r.table.Room(kv.ReliefRoom, kv.Relief) != nil {
			return r.store.makeRoom(r, 0, kv.Relief, before)
		}
		return r.store.makeRoom(r, 2*api.MaxBlob, kv.Growth, before)
	})
}

// retry also serves the nil store of a replica in memory.
func (s *Store) retry(write func() error, makeRoom func(before uint64) bool) error {
	if s == nil {
		return write()
	}
	for {
		before := s.reliefs.Load()
		if err := write(); !errors.Is(err, api.ErrNoSpace) || !makeRoom(before) {
			return err
		}
	}
}

// makeRoom sweeps every replica and then gives up the caches and history, until there
// is room for the one that asks. It reports whether anything was freed since the count of reliefs that
// it is given, by this search or by another's.
func (s *Store) makeRoom(asking *Replica, bytes int64, need kv.Need, before uint64) bool {
	s.relief.Lock()
	defer s.relief.Unlock()
	for search := newSearch(s); s.reliefs.Load() == before || search.dropped; {
		search.sweep()
		total, spare, err := s.db.Space()
		short := max(1, bytes-spare)
		if need == kv.Relief {
			// Such work may use the reserve, and so lacks only a little.
			short = bytes + kv.ReliefRoom
			if asking.table.Room(short, need) == nil {
				break
			}
		} else if asking.table.Room(bytes, need) == nil {
			short = 0
		}
		if err != nil || short == 0 && (search.dropped || spare-bytes >= total/headroomShare/2) {
			break
		}
		// Whatever can be had is worth having for a removal, or a write that was accepted.
		if !search.shed(short+total/headroomShare) && !search.giveUp(short, total/headroomShare, need == kv.Relief) {
			break
		}
	}
	return s.reliefs.Load() != before
}

// keepToShare gives other programs the room that history takes beyond its share, while
// the disk is short.
func (s *Store) keepToShare() {
	retention, err := s.Retention()
	total, spare, spaceErr := s.db.Space()
	enough, share := min(total/shortShare, maxShort), total/100*int64(retention.Percent)
	if err != nil || spaceErr != nil || spare >= enough || s.reclaimable() <= share {
		return
	}
	s.relief.Lock()
	defer s.relief.Unlock()
	search := newSearch(s)
	search.sweep()
	if _, spare, err = s.db.Space(); err == nil && spare < enough {
		if excess := search.surplusBytes() - share; excess > 0 && search.giveUp(min(excess, enough-spare), 0, false) {
			search.sweep()
		}
	}
}

// reclaimable estimates the bytes that would give way to a write: caches, history and
// garbage. It errs low, as content that files share counts for each of them.
func (s *Store) reclaimable() (bytes int64) {
	for _, r := range s.Replicas() {
		size := r.Size()
		bytes += max(0, size-size/50-r.Standing().Shown) + r.Cached()
	}
	return bytes
}

// space counts as free whatever a write could have.
func (s *Store) space() (total, free int64, err error) {
	total, spare, err := s.db.Space()
	return total, max(0, spare+s.reclaimable()), err
}
