package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/physical"
	"ficus/reconcile/safety"
)

const (
	trimInterval = 5 * time.Second
	// trimPauseFactor is how many times its own length a Trim is followed by a pause.
	trimPauseFactor = 20
	// maxRefusals is how many of the files that stay an eviction names.
	maxRefusals = 100
)

var errFullReplica = errors.New("this node is a full replica, which stores everything; a node that joins with --on-demand does not")

// fullReplicaError says why nothing can be dropped at a location.
func (l location) fullReplicaError() error {
	if l.site != nil {
		return fmt.Errorf("this node stores all of the volume that is grafted at %q; `ficus leave` on that folder gives it up, and the graft stays", l.dir())
	}
	return errFullReplica
}

func (d *daemon) Pin(target *control.Target, stream control.Control_PinServer) error {
	wasGraft, err := d.pinGraft(stream.Context(), target, newReporter(stream.Send))
	if err != nil {
		return err
	}
	at, stat, err := d.find(target)
	if err != nil || wasGraft && !at.replica.OnDemand() {
		return err
	}
	if err := at.replica.Pin(stat.ID); err != nil {
		return err
	}
	if err := at.replica.Fill(stream.Context(), newReporter(stream.Send).progress); err != nil {
		return at.WrapError(err)
	}
	at.RefreshMounts()
	holding, err := at.replica.Holding(stat.ID)
	if err == nil && holding.Awaited > 0 {
		err = fmt.Errorf("%q is pinned, but every node that stores %d of its files is %w; they come when one is back", at, holding.Awaited, api.ErrUnreachable)
	}
	return err
}

// find is for a target that must exist.
func (d *daemon) find(target *control.Target) (location, api.Stat, error) {
	at, err := d.locate(target)
	if err != nil {
		return at, api.Stat{}, err
	}
	_, stat, err := at.Find()
	return at, stat, err
}

func (d *daemon) Unpin(_ context.Context, target *control.Target) (*control.Empty, error) {
	at, err := d.locate(target)
	if err != nil {
		return nil, err
	}
	if !at.replica.OnDemand() {
		return nil, at.fullReplicaError()
	}
	// A name keeps its pin while nothing goes by it.
	place, _, missing := at.Find()
	if missing != nil && place.Name == "" {
		return nil, missing
	}
	found, err := at.replica.Unpin(place)
	if err != nil || missing != nil && found {
		return &control.Empty{}, err
	}
	at.RefreshMounts()
	pins, err := at.replica.Pins()
	for _, pin := range pins {
		if above := (location{at.Volume, pin, at.site}); above.covers(at.path) {
			return nil, fmt.Errorf("%q stays here, as %q is pinned; unpin that", at, above)
		}
	}
	return &control.Empty{}, errors.Join(missing, err)
}

func (d *daemon) Evict(ctx context.Context, target *control.Target) (*control.Evicted, error) {
	at, stat, err := d.find(target)
	if err != nil {
		return nil, err
	}
	if !at.replica.OnDemand() {
		return nil, at.fullReplicaError()
	}
	q, err := AskAfterSync(ctx, d.mesh, at.Volume, nil)
	if err != nil {
		return nil, err
	}
	if _, stat, err = at.Find(); err != nil { // the exchange may have replaced it
		return nil, err
	}
	verdict, err := q.assess(ctx, safety.Loss{Action: safety.Evict, Object: stat.ID})
	if err != nil {
		return nil, err
	}
	done, err := at.replica.Evict(ctx, stat.ID, verdict.Safe)
	reply := &control.Evicted{Files: done.Files, Freed: done.Freed, Stayed: int64(len(done.Refused)), Alone: len(verdict.FullReplicas) == 0}
	stays := func(path string, why physical.Reason) {
		if len(reply.Refusals) < maxRefusals {
			reply.Refusals = append(reply.Refusals, &control.Refusal{Path: []byte(location{at.Volume, path, at.site}.String()), Why: string(why)})
		}
	}
	for _, refusal := range done.Refused {
		if slices.Contains(verdict.Unconfirmed.Paths, refusal.Path) {
			refusal.Why = physical.Surplus
		}
		stays(refusal.Path, refusal.Why)
		reply.Alone = reply.GetAlone() && refusal.Why != physical.Pinned && refusal.Why != physical.Assigned
	}
	reply.EarlierStayed = verdict.Earlier.Count
	for _, path := range verdict.Earlier.Paths {
		stays(path, "no full replica has or took over an earlier version of it; `ficus gc --keep-history 0s` gives up all history")
	}
	return reply, err
}

// trim holds an on-demand replica to its share of the quota.
func (d *daemon) trim(ctx context.Context, vol *Volume) error {
	vol.trimMu.Lock()
	defer vol.trimMu.Unlock()
	quota, err := d.quotaShare()
	if err != nil || !vol.replica.OnDemand() {
		return err
	}
	if err := vol.replica.Trim(ctx, quota, nil); err != nil || !vol.replica.OverQuota() {
		return err
	}
	q := AskConnected(d.mesh, vol)
	if len(q.Candidates) == 0 {
		return nil
	}
	verdict, err := q.assess(ctx, safety.Loss{Action: safety.Trim})
	if err != nil || len(verdict.FullReplicas) == 0 {
		return err
	}
	return vol.replica.Trim(ctx, quota, verdict.Safe)
}

func (d *daemon) enforceQuota(ctx context.Context, vol *Volume) {
	for pause := trimInterval; vol.replica.OnDemand(); {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		began := time.Now()
		if err := d.trim(ctx, vol); err != nil && ctx.Err() == nil {
			d.Logger.Warn("cannot keep to the quota", "volume", vol.replica.Volume(), "error", err)
		}
		pause = max(trimInterval, trimPauseFactor*time.Since(began))
	}
}

// setQuota applies a quota, if one is given, and returns the one that holds.
func (d *daemon) setQuota(ctx context.Context, quota *int64) (int64, error) {
	if quota == nil {
		return d.store.Quota()
	}
	err := d.store.SetQuota(*quota)
	for _, vol := range d.All() {
		err = errors.Join(err, d.trim(ctx, vol))
	}
	return *quota, err
}
