package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
)

func (d *daemon) Sync(request *control.SyncRequest, stream control.Control_SyncServer) error {
	// A zero member stands for every peer.
	var targets []member
	scope, err := d.ScopeWithGrafts(request.GetTarget())
	if err != nil {
		return err
	}
	if node := string(request.GetWith()); node != "" {
		if targets, err = findMember(scope, node); err != nil {
			return err
		}
	} else {
		for i, at := range scope {
			if i == 0 || !at.IsUnsharedGraft() || at.hasLostPeers() {
				targets = append(targets, member{Volume: at.Volume})
			}
		}
	}
	report := newReporter(stream.Send)
	var failures []error
	for _, target := range targets {
		synced, err := d.sync(stream.Context(), target.Volume, target.ID, report)
		if err == nil {
			report.step(&control.Step{Synced: synced})
			err = ExchangeError(synced.GetExchanges())
		}
		if err == nil && target.hasLostPeers() {
			err = explained{LostPeersMessage, api.ErrUnreachable}
		}
		if errors.Is(err, api.ErrRetired) && d.mesh.Retired(target.replica.Volume()) {
			err = explained{"this node was retired; " + rejoinAdvice(location{Volume: target.Volume, site: target.grafted.Load()}), api.ErrRetired}
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("%q is not in sync: %w", target.DisplayDir(), err))
		}
	}
	return errors.Join(failures...)
}

func (d *daemon) sync(ctx context.Context, vol *Volume, with api.MemberID, report *reporter) (*control.Synced, error) {
	d.grafts.Settle()
	defer d.grafts.Settle()
	if vol.replica.Standing().Mending {
		// Peers can pull from a rebuilt replica only after it has pulled. Failures show below.
		_, _ = d.mesh.Sync(ctx, vol.replica.Volume(), with, report.progress)
	}
	withheld, err := vol.replica.Withheld()
	if err != nil {
		return nil, err
	}
	results, err := d.mesh.Sync(ctx, vol.replica.Volume(), with, report.progress)
	if rules, _ := vol.resolver.Rules(); err == nil && len(rules) > 0 {
		// What the resolvers make of the news is part of this sync.
		if _, err = d.ResolveConflicts(ctx, vol); err == nil {
			_, err = d.mesh.Sync(ctx, vol.replica.Volume(), with, report.progress)
		}
	}
	if err == nil {
		err = errors.Join(vol.replica.Seal(), vol.replica.Sync())
	}
	if err != nil {
		return nil, err
	}
	vol.RefreshMounts()
	conflicts, err := vol.replica.CountConflicts()
	synced := &control.Synced{Volume: vol.replica.Volume().String(), Mount: []byte(vol.DisplayDir()), Conflicts: int64(conflicts), Withheld: toBytes(withheld)}
	for _, result := range results {
		synced.Exchanges = append(synced.Exchanges, &control.Exchange{
			Node: []byte(result.Member.Name), Received: transferOf(result.Pulled), Sent: transferOf(result.Pushed),
			Failure: control.FailureOf(result.Err),
		})
	}
	return synced, err
}

func transferOf(o api.Outcome) *control.Transfer {
	return &control.Transfer{Objects: o.Objects, Bytes: o.Bytes, Total: o.Total, Missing: int64(o.Missing), Held: toBytes(o.Held), NoRoom: toBytes(o.NoRoom)}
}

func toBytes(texts []string) [][]byte {
	out := make([][]byte, len(texts))
	for i, text := range texts {
		out[i] = []byte(text)
	}
	return out
}

// ExchangeError says whether a round of exchanges did its job. Peers out of reach are
// normal, unless no other was reached, or they have content that is wanted.
func ExchangeError(exchanges []*control.Exchange) error {
	var away, failed []error
	var noRoom [][]byte
	reached, missing := false, int64(0)
	for _, e := range exchanges {
		switch failure := e.GetFailure(); {
		case failure == nil:
			reached, missing = true, max(missing, e.GetReceived().GetMissing(), e.GetSent().GetMissing())
			if paths := e.GetSent().GetNoRoom(); len(paths) > 0 {
				failed = append(failed, fmt.Errorf("on %s %w, so it lacks %s", e.GetNode(), api.ErrNoSpace, listed(paths)))
			}
			if paths := e.GetReceived().GetNoRoom(); len(paths) > 0 {
				noRoom = paths
			}
		case errors.Is(failure, api.ErrUnreachable):
			away = append(away, explained{fmt.Sprintf("%s: %s", e.GetNode(), failure), api.ErrUnreachable})
		default:
			failed = append(failed, explained{fmt.Sprintf("%s: %s", e.GetNode(), failure), api.Error(failure.GetKind())})
		}
	}
	if noRoom != nil {
		failed = append(failed, fmt.Errorf("%w, so this node lacks %s; all else has come, and the rest follows when there is room", api.ErrNoSpace, listed(noRoom)))
	}
	switch {
	case len(failed) > 0:
		return errors.Join(failed...)
	case !reached:
		return errors.Join(away...)
	case missing > 0 && len(away) > 0:
		return fmt.Errorf("the bytes of %d files are on a node that is %w", missing, api.ErrUnreachable)
	}
	return nil
}

// explained is an error whose text says all, and whose kind is for the exit status.
type explained struct {
	text string
	kind api.Error
}

func (e explained) Error() string { return e.text }

func (e explained) Unwrap() error { return e.kind }

// exchangeReports exchanges with whoever can be reached, for both phases and then once
// more so that the peers finish too. One that fails is listed as waited for.
func (d *daemon) exchangeReports(ctx context.Context, id api.VolumeID) error {
	results, err := d.mesh.Sync(ctx, id, 0, nil)
	for range 2 {
		for _, first := range results {
			if first.Err == nil {
				_, _ = d.mesh.Sync(ctx, id, first.Member.ID, nil)
			}
		}
	}
	return err
}

func (d *daemon) Collect(ctx context.Context, request *control.CollectRequest) (*control.CollectReply, error) {
	scope, err := d.scope(request.GetTarget())
	if err != nil {
		return nil, err
	}
	reply := &control.CollectReply{}
	for _, at := range scope {
		if err := at.replica.Seal(); err != nil {
			return nil, err
		}
		before := at.replica.Standing().Tombstones
		if err := d.exchangeReports(ctx, at.replica.Volume()); err != nil {
			return nil, err
		}
		done := &control.Collected{}
		if done.Collected, err = at.replicator.Collect(); err != nil {
			return nil, err
		}
		if request.KeepHistory != nil {
			if err := at.replica.TrimHistory(time.Duration(request.GetKeepHistory())); err != nil {
				return nil, err
			}
		}
		if done.Freed, err = at.replica.Sweep(ctx); err != nil {
			return nil, err
		}
		if done.Volume, err = d.describe(at.Volume); err != nil {
			return nil, err
		}
		done.Collected = max(done.Collected, before-done.GetVolume().GetTombstones())
		reply.Volumes = append(reply.Volumes, done)
	}
	return reply, nil
}
