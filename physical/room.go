package physical

import (
	"context"
	"errors"
	"time"

	"ficus/api"
	"ficus/physical/internal/kv"
)

const (
	// reliefHeadroom is what a search for room aims to free, so that the next write
	// does not start another.
	reliefHeadroom = 16 << 20
	// After a search in vain, an unchanged replica rests for at least minRest, and
	// for restFactor times as long as the search took.
	minRest    = time.Second
	restFactor = 20
)

// room says whether the disk can take some bytes, after history has given way.
// It must be called without the replica's lock.
func (r *Replica) room(bytes int64, need kv.Need) error {
	return r.withRoom(func() error { return r.table.Room(bytes, need) })
}

// withRoom repeats a write that failed for lack of space, while room is being made.
func (r *Replica) withRoom(write func() error) error {
	if r.store == nil {
		return write()
	}
	for {
		before := r.store.reliefs.Load()
		if err := write(); !errors.Is(err, api.ErrNoSpace) || !r.store.makeRoom(r, before) {
			return err
		}
	}
}

// makeRoom sweeps every replica and then gives up history, oldest first, until
// there is room for the one that asks. It reports whether anything was freed since
// the count of reliefs that it is given, by this search or by another's.
func (s *Store) makeRoom(asking *Replica, before uint64) bool {
	s.relief.Lock()
	defer s.relief.Unlock()
	for again := s.reliefs.Load() == before; again; {
		again = false
		for _, r := range s.Replicas() {
			freed, more := r.giveWay()
			if again = again || more; freed > 0 {
				s.reliefs.Add(1)
			}
		}
		if asking.table.Room(reliefHeadroom, kv.Growth) == nil {
			break
		}
	}
	return s.reliefs.Load() != before
}

// exhaustion is the state in which a replica had nothing to give.
type exhaustion struct {
	event            api.EventID
	tombstones, size int64
	openFiles        int // one that has no name keeps its bytes until it is closed
}

func (r *Replica) exhaustion() exhaustion {
	r.mu.Lock()
	defer r.mu.Unlock()
	return exhaustion{r.tree.LastEvent(), r.tree.Tombstones(), r.Size(), len(r.open)}
}

// giveWay frees garbage if there may be any, and otherwise half of history. It
// reports whether it could free more.
func (r *Replica) giveWay() (freed int64, more bool) {
	state, began := r.exhaustion(), r.options.Now()
	if state == r.upkeep.exhausted && began.Before(r.upkeep.restUntil) {
		return 0, false
	}
	freed, err := r.sweep(context.Background(), true)
	if more = err == nil; more && freed < reliefHeadroom {
		more, err = r.halveHistory(true)
	}
	if err != nil && !errors.Is(err, api.ErrNoSpace) && !errors.Is(err, api.ErrClosed) {
		r.options.Log.Warn("cannot make room", "volume", r.id, "error", err)
	}
	if r.upkeep.exhausted = (exhaustion{}); !more {
		now := r.options.Now()
		state.size = r.Size()
		r.upkeep.exhausted, r.upkeep.restUntil = state, now.Add(max(minRest, restFactor*now.Sub(began)))
	}
	return freed, more
}

// reclaimable estimates the bytes that would give way to a write: history and
// garbage. It errs low, as content that files share counts for each of them.
func (s *Store) reclaimable() (bytes int64) {
	for _, r := range s.Replicas() {
		size := r.Size()
		bytes += max(0, size-size/50-r.Standing().Shown)
	}
	return bytes
}

// space counts as free whatever a write could have.
func (s *Store) space() (total, free int64, err error) {
	total, spare, err := s.db.Space()
	return total, max(0, spare+s.reclaimable()), err
}
