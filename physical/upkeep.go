package physical

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"ficus/api"
)

const (
	upkeepInterval = time.Minute
	sweepInterval  = 24 * time.Hour
	// sweepGap keeps sweeps, which read every record, from following each other.
	sweepGap    = 10 * time.Minute
	sweepGrowth = 256 << 20
	// scrubStep checks 45 GiB a day, at about a thousandth of a core.
	scrubStep = 32 << 20
	// scrubRest is the time between the starts of two passes.
	scrubRest = 7 * 24 * time.Hour
)

// upkeep is the state of a replica's background work.
type upkeep struct {
	dropped   atomic.Int64 // tombstones and events gone since the last sweep
	swept     atomic.Pointer[sweepResult]
	exhausted exhaustion // guarded by the store's relief lock
}

func (s *Store) keepUp(ctx context.Context) {
	ticker := time.NewTicker(upkeepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for _, r := range s.Replicas() {
			err := errors.Join(r.sweepIfDue(ctx), r.Scrub(ctx, scrubStep))
			if err != nil && ctx.Err() == nil && !errors.Is(err, api.ErrClosed) {
				s.options.Log.Warn("upkeep failed", "volume", r.id, "error", err)
			}
		}
	}
}

func (r *Replica) sweepIfDue(ctx context.Context) error {
	if last := r.upkeep.swept.Load(); last != nil {
		age, grown := r.options.Now().Sub(last.at).Abs(), r.Size()-last.size
		if age < sweepInterval && grown < max(sweepGrowth, last.size/4) && (age < sweepGap || r.upkeep.dropped.Load() == 0) {
			return nil
		}
	}
	// A sweep would take the chunks of files that have come only in part.
	if len(r.Standing().Missing) > 0 {
		return nil
	}
	retention, err := r.store.Retention()
	if err != nil {
		return err
	}
	space, err := r.Space()
	for more := true; err == nil && more; {
		if _, err = r.Sweep(ctx); err != nil || r.upkeep.swept.Load().history <= space.Total/100*int64(retention.Percent) {
			break
		}
		more, err = r.halveHistory(false)
	}
	return err
}
