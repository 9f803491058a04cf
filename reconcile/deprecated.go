package reconcile

import (
	"context"
	"log/slog"
	"time"

	"ficus/physical"
)

// Deprecated: use RunFetchJobs.
func (r *Replicator) RunErrands(ctx context.Context, fetch physical.Fetch, log *slog.Logger) {
	r.RunFetchJobs(ctx, fetch, log)
}

// Deprecated: use FetchDue.
func (r *Replicator) Deliver(ctx context.Context, fetch physical.Fetch) (time.Time, error) {
	return r.FetchDue(ctx, fetch)
}

// Deprecated: use ExamineUnconfirmed.
func (r *Replicator) Glimpse(visit func(Copies)) (bool, error) { return r.ExamineUnconfirmed(visit) }

// Deprecated: use ReplaceLostHolders.
func (r *Replicator) Watch(ctx context.Context, contacts []Contact) (time.Duration, error) {
	return r.ReplaceLostHolders(ctx, contacts)
}

// Deprecated: use RetryRefused.
func (r *Replicator) Reconsider(ctx context.Context) error { return r.RetryRefused(ctx) }
