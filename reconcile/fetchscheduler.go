package reconcile

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/vv"
)

const (
	// The scheduler asks for about fetchSlice's worth of blobs at a time, so that between two
	// calls it can yield to a more urgent job.
	fetchSlice     = 250 * time.Millisecond
	firstBatchSize = 4
	fetchRetry     = time.Minute
)

var errPreempted = errors.New("something more urgent is due")

// fetchScheduler fetches the content that policies place here or allow to be delayed. Pulls
// skip that content.
type fetchScheduler struct {
	busy    chan struct{} // a lock that can be awaited with a context
	wake    chan struct{}
	rushing atomic.Int32 // calls of Rush, which make every job due
	pulling atomic.Int32 // pulls that are fetching urgent content
	// held is an upper bound on the bytes that policies have put here, or negative if unknown.
	held int64
}

// RunFetchJobs runs each fetch job when it is due, until ctx ends.
func (r *Replicator) RunFetchJobs(ctx context.Context, fetch physical.Fetch, log *slog.Logger) {
	for {
		next, err := r.FetchDue(ctx, fetch)
		if err != nil && ctx.Err() == nil && !errors.Is(err, api.ErrNoSpace) && !errors.Is(err, api.ErrClosed) {
			log.Warn("cannot fetch what a policy asks for", "volume", r.Volume(), "error", err)
		}
		var due <-chan time.Time
		if !next.IsZero() {
			// The wait is capped because timers stop while a laptop sleeps.
			due = time.After(min(next.Sub(r.options.Now()), fetchRetry))
		}
		select {
		case <-ctx.Done():
			return
		case <-due:
		case <-r.fetchScheduler.wake:
		}
	}
}

// FetchDue runs the jobs that are due, and returns when to call again: zero if none is left.
func (r *Replicator) FetchDue(ctx context.Context, fetch physical.Fetch) (next time.Time, err error) {
	return r.fetchDue(ctx, fetch, func(int64) {})
}

// Rush fetches from one peer all the content that policies have delayed, and good copies of
// damaged blobs. Call it after a pull.
func (r *Replicator) Rush(ctx context.Context, peer api.Peer, progress func(api.Progress)) (outcome api.Outcome, err error) {
	if len(r.replica.Status().FetchRules) > 0 {
		r.fetchScheduler.rushing.Add(1)
		defer r.fetchScheduler.rushing.Add(-1)
		_, err = r.fetchDue(ctx, peer.Fetch, func(bytes int64) {
			outcome.Bytes += bytes
			progress(api.Progress{Bytes: outcome.Bytes})
		})
	}
	if err == nil || errors.Is(err, api.ErrNoSpace) {
		err = r.replica.HealFrom(ctx, peer.Fetch)
	}
	status := r.replica.Status()
	outcome.Missing, outcome.Held, outcome.NoRoom = len(status.Missing), status.InUse, status.NoRoom
	return outcome, err
}

// fetchRound is one pass over the fetch jobs, in which each is tried once.
type fetchRound struct {
	*Replicator
	fetch     physical.Fetch
	tried     map[api.PolicyID]bool
	batchSize int // how many blobs to ask for next
}

func (r *Replicator) fetchDue(ctx context.Context, fetch physical.Fetch, progress func(int64)) (next time.Time, failed error) {
	select {
	case r.fetchScheduler.busy <- struct{}{}:
		defer func() { <-r.fetchScheduler.busy }()
	case <-ctx.Done():
		return next, context.Cause(ctx)
	}
	d := fetchRound{Replicator: r, fetch: fetch, tried: map[api.PolicyID]bool{}, batchSize: firstBatchSize}
	for ctx.Err() == nil {
		e, next, err := d.choose()
		if e == nil {
			return next, cmp.Or(err, failed)
		}
		if err := d.run(ctx, e, progress); !errors.Is(err, errPreempted) {
			d.tried[e.policy], failed = true, cmp.Or(failed, err)
		}
	}
	return next, context.Cause(ctx)
}

// choose returns the most urgent job that is due, or else when the next one is.
func (d *fetchRound) choose() (chosen *fetchJob, next time.Time, err error) {
	jobs, err := d.fetchJobs()
	now := d.options.Now()
	for _, e := range jobs {
		due := !e.due.After(now)
		if !d.tried[e.policy] && (due || d.fetchScheduler.rushing.Load() > 0) {
			return e, now, err
		} else if due {
			e.due = now.Add(fetchRetry)
		}
		if next.IsZero() || e.due.Before(next) {
			next = e.due
		}
	}
	return nil, next, err
}

func (d *fetchRound) run(ctx context.Context, e *fetchJob, progress func(int64)) error {
	if fits, err := d.fits(ctx, e); err != nil {
		return err
	} else if !fits {
		return d.refuse(e.policy)
	}
	work, cut := context.WithCancelCause(ctx)
	defer cut(nil)
	err := d.replica.FillFrom(work, e.versions, d.paced(e, cut), progress)
	if d.options.Shown != nil {
		d.options.Shown()
	}
	asked := map[vv.Stamp]bool{}
	for i := range e.versions {
		asked[e.versions[i].Stamp] = true
	}
	left := len(slices.DeleteFunc(slices.Clone(d.replica.Status().Missing), func(c api.Content) bool { return !asked[c.Stamp] }))
	if left < len(asked) {
		d.signal()
	}
	switch {
	case errors.Is(err, api.ErrNoSpace) && d.OnDemand():
		return errors.Join(err, d.refuse(e.policy))
	case err != nil:
		return cmp.Or(context.Cause(work), err)
	case left == 0:
		return d.clearDeadline(e.policy)
	}
	return nil
}

// fits reports whether the bytes that policies put here stay within the quota after a job.
func (d *fetchRound) fits(ctx context.Context, e *fetchJob) (fits bool, err error) {
	profile, c := d.profile(), &d.fetchScheduler
	held, _ := d.Plan().Held()
	if !d.OnDemand() || !profile.Limited || !slices.Contains(held, e.policy) {
		return true, nil
	}
	if c.held >= 0 && c.held+e.bytes <= profile.Quota {
		c.held += e.bytes
		return true, nil
	}
	// An awaited file is skipped: either it is not visible yet, or the job replaces its bytes.
	c.held = e.bytes
	err = d.surveyUnder(ctx, held, func(file *physical.Placed) {
		if !file.Awaited {
			c.held += file.Bytes
		}
	})
	if err != nil {
		c.held = -1
	}
	return c.held <= profile.Quota, err
}

func (d *fetchRound) paced(e *fetchJob, cut context.CancelCauseFunc) physical.Fetch {
	looked := time.Now()
	return func(ctx context.Context, ids []api.BlobID, receive func(api.BlobID, []byte) error) (failed error) {
		for len(ids) > 0 && ctx.Err() == nil && !errors.Is(failed, api.ErrUnreachable) {
			if time.Since(looked) >= fetchSlice {
				if other, _, _ := d.choose(); other != nil && other.within < e.within {
					cut(errPreempted)
					break
				}
				looked = time.Now()
			}
			if d.fetchScheduler.pulling.Load() > 0 && d.options.Patience > 0 {
				time.Sleep(fetchSlice / 10)
				continue
			}
			n, began := min(d.batchSize, len(ids)), time.Now()
			failed, ids = cmp.Or(d.fetch(ctx, ids[:n], receive), failed), ids[n:]
			if took := time.Since(began); took < 2*fetchSlice && n == d.batchSize {
				d.batchSize = min(2*d.batchSize, api.MaxFetch)
			} else if took > 4*fetchSlice {
				d.batchSize = max(1, d.batchSize/2)
			}
		}
		return failed
	}
}
