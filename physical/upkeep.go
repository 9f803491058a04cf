package physical

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/vv"
)

const (
	upkeepInterval = time.Minute
	sweepInterval  = 24 * time.Hour
	// sweepGap keeps sweeps, which read every record, from following each other.
	sweepGap    = 10 * time.Minute
	sweepGrowth = 256 << 20
	// scrubStep checks 45 GiB a day, at about a thousandth of a core.
	scrubStep = 32 << 20
	// scrubsAtOnce keeps a node with many volumes from checking all in one round.
	scrubsAtOnce = 8
	// scrubRest is the time between the starts of two passes.
	scrubRest = 7 * 24 * time.Hour
)

// upkeep is the state of a replica's background work.
type upkeep struct {
	dropped    atomic.Int64               // tombstones and events gone since the last sweep
	unreadable atomic.Pointer[[]vv.Stamp] // see Standing.Damaged
	trimming   sync.Mutex                 // held for the whole of a TrimHistory

	// The store's relief lock guards these.
	stock    stock
	restores int // under way

	// Only the store's upkeep uses these.
	failed     time.Time    // when a sweep last did
	putOff     time.Time    // since when a sweep has waited for a transfer
	seenDamage []api.BlobID // that could not be healed
}

func (s *Store) keepUp(ctx context.Context) {
	ticker := time.NewTicker(upkeepInterval)
	defer ticker.Stop()
	for {
		routine := false
		select {
		case <-ctx.Done():
			return
		case <-s.damageMet:
		case <-ticker.C:
			routine = true
		}
		if routine {
			s.keepToShare()
		}
		replicas, scrubs := s.Replicas(), 0
		for _, i := range rand.Perm(len(replicas)) {
			r := replicas[i]
			var err error
			if routine {
				err = r.sweepIfDue(ctx)
			}
			if routine && scrubs < scrubsAtOnce {
				wasDue, scrubErr := r.scrub(ctx, scrubStep)
				if err = errors.Join(err, scrubErr); wasDue {
					scrubs++
				}
			}
			if err = errors.Join(err, r.tendDamage(ctx, routine)); err != nil && ctx.Err() == nil && !errors.Is(err, api.ErrClosed) {
				s.options.Log.Warn("upkeep failed", "volume", r.id, "error", err)
			}
		}
	}
}

func (r *Replica) sweepIsDue() bool {
	now := r.options.Now()
	if now.Sub(r.upkeep.failed).Abs() < sweepGap {
		return false
	}
	if last, known := r.lastSweep(); known {
		// What new files account for is no garbage.
		current := r.extent()
		age, grown := r.since(last.At), current.Size-last.Size-max(0, current.Shown-last.Shown)
		if age < sweepInterval && grown < max(sweepGrowth, last.Size/4) && (age < sweepGap || r.upkeep.dropped.Load() == 0) {
			return false
		}
	}
	// A sweep would take the chunks of files that have come only in part, or of those
	// whose records a peer is yet to bring back. But they may never come.
	if r.upkeep.putOff.IsZero() {
		r.upkeep.putOff = now
	}
	standing := r.Standing()
	awaits := len(standing.Missing) > 0 || standing.Mending && len(r.Members()) != 1
	return !awaits || now.Sub(r.upkeep.putOff).Abs() >= sweepInterval
}

func (r *Replica) sweepIfDue(ctx context.Context) error {
	if !r.sweepIsDue() {
		return nil
	}
	r.upkeep.putOff = time.Time{}
	_, err := r.Sweep(ctx)
	if err != nil {
		r.upkeep.failed = r.options.Now()
	}
	return err
}
