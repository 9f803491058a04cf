// Package replication handles the commands that exchange with peers right now: sync and gc.
package replication

import (
	"context"
	"errors"
	"fmt"
	"time"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/handlers/status"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/cmd/ficus/internal/text"
	"ficus/reconcile/mesh"
)

// SyncHandler answers `ficus sync` and `gc`.
type SyncHandler struct {
	Volumes *volumes.Set
	Mesh    *mesh.Mesh
}

func (h SyncHandler) Sync(request *control.SyncRequest, stream control.Control_SyncServer) error {
	var targets []volumes.Member // a zero member stands for every peer
	scope, err := h.Volumes.ScopeWithGrafts(request.GetTarget())
	if err != nil {
		return err
	}
	if node := string(request.GetWith()); node != "" {
		if targets, err = volumes.FindMember(scope, node); err != nil {
			return err
		}
	} else {
		for i, at := range scope {
			if i == 0 || !at.IsUnsharedGraft() || at.HasLostPeers() {
				targets = append(targets, volumes.Member{Volume: at.Volume})
			}
		}
	}
	report := rpc.NewReporter(stream.Send)
	var failures []error
	for _, target := range targets {
		synced, err := h.SyncVolume(stream.Context(), target.Volume, target.ID, report)
		if err == nil {
			report.Step(&control.Step{Synced: synced})
			err = ExchangeError(synced.GetExchanges())
		}
		if err == nil && target.HasLostPeers() {
			err = rpc.Error(api.ErrUnreachable, volumes.LostPeersMessage)
		}
		if errors.Is(err, api.ErrRetired) && h.Mesh.Retired(target.Replica.Volume()) {
			err = rpc.Error(api.ErrRetired, "this node was retired; "+RejoinAdvice(target.Root()))
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("%q is not in sync: %w", target.DisplayDir(), err))
		}
	}
	return errors.Join(failures...)
}

// SyncVolume exchanges with one member, or with all if with is zero, and returns once the
// result is durable and visible. Failed exchanges are in the result; see ExchangeError.
func (h SyncHandler) SyncVolume(ctx context.Context, vol *volumes.Volume, with api.MemberID, report *rpc.Reporter) (*control.Synced, error) {
	h.Volumes.Grafts.Propagate()
	defer h.Volumes.Grafts.Propagate()
	if vol.Replica.Status().NeedsResync {
		// Peers can pull from a rebuilt replica only after it has pulled. Failures show below.
		_, _ = h.Mesh.Sync(ctx, vol.Replica.Volume(), with, report.Progress)
	}
	withheld, err := vol.Replica.Withheld()
	if err != nil {
		return nil, err
	}
	results, err := h.Mesh.Sync(ctx, vol.Replica.Volume(), with, report.Progress)
	if rules, _ := vol.Resolver.Rules(); err == nil && len(rules) > 0 {
		// Resolve the new conflicts and send the results in this same sync.
		if err = vol.Tasks.ResolveConflicts(ctx); err == nil {
			_, err = h.Mesh.Sync(ctx, vol.Replica.Volume(), with, report.Progress)
		}
	}
	if err == nil {
		err = errors.Join(vol.Replica.Seal(), vol.Replica.Sync())
	}
	if err != nil {
		return nil, err
	}
	vol.RefreshMounts()
	conflicts, err := vol.Replica.CountConflicts()
	synced := &control.Synced{Volume: vol.Replica.Volume().String(), Mount: []byte(vol.DisplayDir()), Conflicts: int64(conflicts), Withheld: rpc.ToBytes(withheld)}
	for _, result := range results {
		synced.Exchanges = append(synced.Exchanges, &control.Exchange{
			Node: []byte(result.Member.Name), Received: transferOf(result.Pulled), Sent: transferOf(result.Pushed),
			Failure: control.FailureOf(result.Err),
		})
	}
	return synced, err
}

func transferOf(o api.Outcome) *control.Transfer {
	return &control.Transfer{Objects: o.Objects, Bytes: o.Bytes, Total: o.Total, Missing: int64(o.Missing), Held: rpc.ToBytes(o.Held), NoRoom: rpc.ToBytes(o.NoRoom)}
}

// ExchangeError says why a round of exchanges failed, or returns nil. An unreachable peer is
// normal, unless no peer was reached or it has content that is missing.
func ExchangeError(exchanges []*control.Exchange) error {
	var away, failed []error
	var noRoom [][]byte
	reached, missing := false, int64(0)
	for _, e := range exchanges {
		switch failure := e.GetFailure(); {
		case failure == nil:
			reached, missing = true, max(missing, e.GetReceived().GetMissing(), e.GetSent().GetMissing())
			if paths := e.GetSent().GetNoRoom(); len(paths) > 0 {
				failed = append(failed, fmt.Errorf("on %s %w, so it lacks %s", e.GetNode(), api.ErrNoSpace, text.List(paths)))
			}
			if paths := e.GetReceived().GetNoRoom(); len(paths) > 0 {
				noRoom = paths
			}
		case errors.Is(failure, api.ErrUnreachable):
			away = append(away, rpc.Error(api.ErrUnreachable, fmt.Sprintf("%s: %s", e.GetNode(), failure)))
		default:
			failed = append(failed, rpc.Error(api.Error(failure.GetKind()), fmt.Sprintf("%s: %s", e.GetNode(), failure)))
		}
	}
	if noRoom != nil {
		failed = append(failed, fmt.Errorf("%w, so this node lacks %s; all else has come, and the rest follows when there is room", api.ErrNoSpace, text.List(noRoom)))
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

// RejoinAdvice tells a retired node's user how to become a member again.
func RejoinAdvice(at volumes.Location) string {
	if at.MountDir() == "" && at.Site != nil {
		return fmt.Sprintf("`ficus pin` on %q rejoins, and keeps its work", at.Dir())
	}
	return "`ficus join` with a new token from `ficus invite` rejoins, and keeps its work: run `ficus join TOKEN DIR` here, with this folder"
}

func (h SyncHandler) Collect(ctx context.Context, request *control.CollectRequest) (*control.CollectReply, error) {
	scope, err := h.Volumes.Scope(request.GetTarget())
	if err != nil {
		return nil, err
	}
	reply := &control.CollectReply{}
	for _, at := range scope {
		if err := at.Replica.Seal(); err != nil {
			return nil, err
		}
		before := at.Replica.Status().Tombstones
		if err := h.exchangeReports(ctx, at.Replica.Volume()); err != nil {
			return nil, err
		}
		done := &control.Collected{}
		if done.Collected, err = at.Replicator.Collect(); err != nil {
			return nil, err
		}
		if request.KeepHistory != nil {
			if err := at.Replica.TrimHistory(time.Duration(request.GetKeepHistory())); err != nil {
				return nil, err
			}
		}
		if done.Freed, err = at.Replica.Sweep(ctx); err != nil {
			return nil, err
		}
		if done.Volume, err = status.StatusHandler(h).Describe(at.Volume); err != nil {
			return nil, err
		}
		done.Collected = max(done.Collected, before-done.GetVolume().GetTombstones())
		reply.Volumes = append(reply.Volumes, done)
	}
	return reply, nil
}

// exchangeReports syncs three times with the reachable peers: once for each phase of collection,
// and once more so that the peers finish too. The reply lists a peer that fails as awaited.
func (h SyncHandler) exchangeReports(ctx context.Context, id api.VolumeID) error {
	results, err := h.Mesh.Sync(ctx, id, 0, nil)
	for range 2 {
		for _, first := range results {
			if first.Err == nil {
				_, _ = h.Mesh.Sync(ctx, id, first.Member.ID, nil)
			}
		}
	}
	return err
}
