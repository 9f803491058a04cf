package physical

import (
	"context"
	"errors"
	"time"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
)

// reliefHeadroom is what a search for room aims to free, so that the next write
// does not start another.
const reliefHeadroom = 16 << 20

// room says whether the disk can take some bytes, after history has given way.
// It must be called without the replica's lock.
func (r *Replica) room(bytes int64, need kv.Need) error {
	err := r.table.Room(bytes, need)
	if errors.Is(err, api.ErrNoSpace) && r.store != nil && r.store.makeRoom(r) {
		return r.table.Room(bytes, need)
	}
	return err
}

// withRoom repeats a write that failed for lack of space, while room can be made.
func (r *Replica) withRoom(write func() error) error {
	for {
		if err := write(); !errors.Is(err, api.ErrNoSpace) || r.store == nil || !r.store.makeRoom(r) {
			return err
		}
	}
}

// makeRoom sweeps every replica and then gives up history, oldest first, until
// there is room for the one that asks. It reports whether it freed anything.
func (s *Store) makeRoom(asking *Replica) (freed bool) {
	s.relief.Lock()
	defer s.relief.Unlock()
	for again := true; again; {
		again = false
		for _, r := range s.Replicas() {
			bytes, more, err := r.giveWay()
			if err != nil {
				s.options.Log.Warn("cannot make room", "volume", r.id, "error", err)
			}
			freed, again = freed || bytes > 0, again || more
		}
		if freed && asking.table.Room(reliefHeadroom, kv.Growth) == nil {
			break
		}
	}
	return freed
}

// giveWay frees garbage if there may be any, and otherwise half of history. It
// reports whether it could free more.
func (r *Replica) giveWay() (freed int64, more bool, err error) {
	last, _ := r.LastEvent()
	standing := r.Standing()
	state := exhaustion{last, standing.Knowledge.Sum(), standing.Tombstones, r.Size()}
	if state == r.upkeep.exhausted {
		return 0, false, nil
	}
	if freed, err = r.Sweep(context.Background()); err != nil || freed >= reliefHeadroom {
		return freed, err == nil, err
	}
	if more, err = r.halveHistory(true); err == nil && !more {
		state.size = r.Size()
		r.upkeep.exhausted = state
	}
	return freed, more, err
}

// exhaustion is the state in which a replica had nothing to give.
type exhaustion struct {
	event            api.EventID
	updates          uint64
	tombstones, size int64
}

// Sweep expires old history and frees the content that nothing refers to any
// more. It returns the bytes freed.
func (r *Replica) Sweep(ctx context.Context) (freed int64, err error) {
	r.sweeping.Lock()
	defer r.sweeping.Unlock()
	if err := r.expireHistory(); err != nil {
		return 0, err
	}
	r.upkeep.dropped.Store(0)
	var live int64
	freed, err = r.blobs.Sweep(ctx, func(mark func(api.Ref)) error {
		records, err := r.durable()
		if err != nil {
			return err
		}
		defer records.Close()
		err = records.Rows(func(row *tree.Row) error {
			live += row.Stored
			for _, ref := range row.Refs() {
				mark(ref)
			}
			return ctx.Err()
		})
		return errors.Join(err, records.Events(0, func(event api.Event) bool {
			for _, ref := range goneRefs(event) {
				mark(ref)
			}
			return true
		}))
	})
	if err == nil {
		r.upkeep.swept.Store(&sweepResult{at: r.options.Now(), size: r.Size(), history: r.Size() - live})
	}
	return freed, err
}

type sweepResult struct {
	at            time.Time
	size, history int64
}
