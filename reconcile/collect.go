package reconcile

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"ficus/api"
	"ficus/vv"
)

// collectDelay batches a burst of changes into one pass. It affects only the timing: what is
// collected depends on reports alone.
const collectDelay = time.Second

// Collect drops the tombstones that are causally stable, which means past both phases. It
// returns how many names it dropped.
func (r *Replicator) Collect() (int64, error) {
	return r.replica.Collect(r.lastReports().Stable(r.Members(), r.Self(), r.Knowledge()))
}

// Run collects whenever the phases have advanced, until ctx ends.
func (r *Replicator) Run(ctx context.Context, log *slog.Logger) {
	// The stable vector of the last pass, and how many tombstones that pass left. The
	// collected vector is no substitute, because it also grows by what peers collect.
	var tried vv.Vector
	left := int64(-1)
	poke(r.collectWake)
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.collectWake:
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(collectDelay):
		}
		// While a member is offline nothing more becomes stable, so a pass would be useless.
		status := r.replica.Status()
		stable := r.lastReports().Stable(r.Members(), r.Self(), status.Knowledge)
		if tried.Covers(stable) && (status.Tombstones == left || !stable.Covers(status.Knowledge) && left >= 0) {
			continue
		}
		if _, err := r.Collect(); err != nil {
			if !errors.Is(err, api.ErrNoSpace) && ctx.Err() == nil {
				log.Error("cannot collect", "volume", r.Volume(), "error", err)
			}
			continue
		}
		tried, left = stable, r.replica.Status().Tombstones
	}
}

// Lag says how far another member is behind this replica, by its last report.
type Lag struct {
	// Updates counts those that it has not got.
	Updates uint64
	// Missing counts the files that it knows of but has no bytes for.
	Missing int
	// Awaited says that collection waits for this member.
	Awaited bool
	// OnDemand says that it stores only what it needs.
	OnDemand bool
	// Reported is when its report last changed, by its own clock. It is zero if none has come.
	Reported time.Time
}

// Lags describes every other active member.
func (r *Replicator) Lags() map[api.MemberID]Lag {
	status, lags := r.replica.Status(), map[api.MemberID]Lag{}
	// While any member is behind in phase one, no other is to blame for phase two.
	phaseOne := !r.lastReports().Floor(r.Members(), r.Self(), status.Knowledge).Covers(status.Knowledge)
	for member, report := range r.lastReports().Others(r.Members(), r.Self()) {
		lag := Lag{Updates: status.Knowledge.Sum() - status.Knowledge.Meet(report.Knowledge).Sum(), Missing: len(report.Missing)}
		lag.Awaited = status.Tombstones > 0 && (lag.Updates > 0 || !phaseOne && !report.Floor.Covers(status.Knowledge))
		if lag.OnDemand = report.OnDemand; report.Serial > 0 {
			lag.Reported = time.UnixMicro(int64(report.Serial))
		}
		lags[member.ID] = lag
	}
	return lags
}

// Unsent counts the files and folders with changes that no other member durably has.
func (r *Replicator) Unsent() (int64, error) {
	reports, members := r.lastReports(), r.Members()
	return r.replica.Inventory().CountUnsent(reports.StoredElsewhere(members, r.Self()), func(update vv.Stamp) bool {
		for _, report := range reports.Others(members, r.Self()) {
			if report.Holds(update) {
				return true
			}
		}
		return false
	})
}
