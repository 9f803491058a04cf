// Package ondemand handles the commands that choose what an on-demand replica stores: pin,
// unpin and evict.
package ondemand

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/handlers/grafts"
	"ficus/cmd/ficus/internal/daemon/proof"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/physical"
	"ficus/reconcile/safety"
)

// maxRefusals is how many of the files that it keeps an eviction names.
const maxRefusals = 100

// PinHandler answers `ficus pin` and `unpin`.
type PinHandler struct {
	Volumes *volumes.Set
	Grafter grafts.GraftHandler
}

func (h PinHandler) Pin(target *control.Target, stream control.Control_PinServer) error {
	wasGraft, err := h.Grafter.PinGraft(stream.Context(), target, rpc.NewReporter(stream.Send))
	if err != nil {
		return err
	}
	at, stat, err := h.Volumes.Find(target)
	if err != nil || wasGraft && !at.Replica.OnDemand() {
		return err
	}
	if err := at.Replica.Pin(stat.ID); err != nil {
		return err
	}
	if err := at.Replica.Fill(stream.Context(), rpc.NewReporter(stream.Send).Progress); err != nil {
		return at.WrapError(err)
	}
	at.RefreshMounts()
	holding, err := at.Replica.Holding(stat.ID)
	if err == nil && holding.Awaited > 0 {
		err = fmt.Errorf("%q is pinned, but every node that stores %d of its files is %w; they come when one is back", at, holding.Awaited, api.ErrUnreachable)
	}
	return err
}

func (h PinHandler) Unpin(_ context.Context, target *control.Target) (*control.Empty, error) {
	at, err := h.Volumes.Locate(target)
	if err != nil {
		return nil, err
	}
	if !at.Replica.OnDemand() {
		return nil, fullReplicaError(at)
	}
	// A name stays pinned even while no file has it.
	place, _, missing := at.Find()
	if missing != nil && place.Name == "" {
		return nil, missing
	}
	found, err := at.Replica.Unpin(place)
	if err != nil || missing != nil && found {
		return &control.Empty{}, err
	}
	at.RefreshMounts()
	pins, err := at.Replica.Pins()
	for _, pin := range pins {
		if above := at.At(pin); above.Covers(at.Path) {
			return nil, fmt.Errorf("%q stays here, as %q is pinned; unpin that", at, above)
		}
	}
	return &control.Empty{}, errors.Join(missing, err)
}

// EvictHandler answers `ficus evict`.
type EvictHandler struct {
	Volumes *volumes.Set
	Mesh    proof.Mesh
}

// Evict drops the content that a full replica has just read, and names the files that stay.
func (h EvictHandler) Evict(ctx context.Context, target *control.Target) (*control.Evicted, error) {
	at, stat, err := h.Volumes.Find(target)
	if err != nil {
		return nil, err
	}
	if !at.Replica.OnDemand() {
		return nil, fullReplicaError(at)
	}
	q, err := proof.AskAfterSync(ctx, h.Mesh, at.Volume, nil)
	if err != nil {
		return nil, err
	}
	if _, stat, err = at.Find(); err != nil { // the exchange may have replaced it
		return nil, err
	}
	verdict, err := q.Assess(ctx, safety.Loss{Action: safety.Evict, Object: stat.ID})
	if err != nil {
		return nil, err
	}
	done, err := at.Replica.Evict(ctx, stat.ID, verdict.Safe)
	reply := &control.Evicted{Files: done.Files, Freed: done.Freed, Stayed: int64(len(done.Refused)), Alone: len(verdict.FullReplicas) == 0}
	stays := func(path string, why physical.Reason) {
		if len(reply.Refusals) < maxRefusals {
			reply.Refusals = append(reply.Refusals, &control.Refusal{Path: []byte(at.At(path).String()), Why: string(why)})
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

// fullReplicaError says why nothing can be dropped at a location.
func fullReplicaError(at volumes.Location) error {
	if at.Site != nil {
		return fmt.Errorf("this node stores all of the volume that is grafted at %q; `ficus leave` on that folder gives it up, and the graft stays", at.Dir())
	}
	return errors.New("this node is a full replica, which stores everything; a node that joins with --on-demand does not")
}
