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
	var errands []member
	scope, err := d.deepScope(request.GetTarget())
	if err != nil {
		return err
	}
	if node := string(request.GetWith()); node != "" {
		if errands, err = findMember(scope, node); err != nil {
			return err
		}
	} else {
		for i, at := range scope {
			if i == 0 || !at.solitary() || at.hasLostPeers() {
				errands = append(errands, member{share: at.share})
			}
		}
	}
	report := newReporter(stream.Send)
	var failures []error
	for _, errand := range errands {
		synced, err := d.sync(stream.Context(), errand.share, errand.ID, report)
		if err == nil {
			report.step(&control.Step{Synced: synced})
			err = verdict(synced.GetExchanges())
		}
		if err == nil && errand.hasLostPeers() {
			err = explained{lostPeers, api.ErrUnreachable}
		}
		if errors.Is(err, api.ErrRetired) && d.mesh.Retired(errand.replica.Volume()) {
			err = explained{"this node was retired; " + rejoinAdvice(location{share: errand.share, site: errand.grafted.Load()}), api.ErrRetired}
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("%q is not in sync: %w", errand.where(), err))
		}
	}
	return errors.Join(failures...)
}

func (d *daemon) sync(ctx context.Context, s *share, with api.MemberID, report *reporter) (*control.Synced, error) {
	d.grafts.Settle()
	defer d.grafts.Settle()
	if s.replica.Standing().Mending {
		// Peers can pull from a rebuilt replica only after it has pulled. Failures show below.
		_, _ = d.mesh.Sync(ctx, s.replica.Volume(), with, report.progress)
	}
	withheld, err := s.replica.Withheld()
	if err != nil {
		return nil, err
	}
	results, err := d.mesh.Sync(ctx, s.replica.Volume(), with, report.progress)
	if rules, _ := s.resolver.Rules(); err == nil && len(rules) > 0 {
		// What the resolvers make of the news is part of this sync.
		if _, err = d.tend(ctx, s); err == nil {
			_, err = d.mesh.Sync(ctx, s.replica.Volume(), with, report.progress)
		}
	}
	if err == nil {
		err = errors.Join(s.replica.Seal(), s.replica.Sync())
	}
	if err != nil {
		return nil, err
	}
	s.shown()
	conflicts, err := s.replica.CountConflicts()
	synced := &control.Synced{Volume: s.replica.Volume().String(), Mount: []byte(s.where()), Conflicts: int64(conflicts), Withheld: toBytes(withheld)}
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

// verdict says whether a round of exchanges did its job. Peers out of reach are
// normal, unless no other was reached, or they have content that is wanted.
func verdict(exchanges []*control.Exchange) error {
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

// tradeReports exchanges with whoever can be reached, for both phases and then once
// more so that the peers finish too. One that fails is listed as waited for.
func (d *daemon) tradeReports(ctx context.Context, id api.VolumeID) error {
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
		if err := d.tradeReports(ctx, at.replica.Volume()); err != nil {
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
		if done.Volume, err = d.describe(at.share); err != nil {
			return nil, err
		}
		done.Collected = max(done.Collected, before-done.GetVolume().GetTombstones())
		reply.Volumes = append(reply.Volumes, done)
	}
	return reply, nil
}
