package members

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/handlers/replication"
	"ficus/cmd/ficus/internal/daemon/proof"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/reconcile/mesh"
	"ficus/reconcile/safety"
	"ficus/volume"
)

// LeaveHandler answers `ficus leave`.
type LeaveHandler struct {
	Volumes *volumes.Set
	Mesh    Mesh
}

// departure is a volume that this node is about to leave.
type departure struct {
	volumes.Location
	verdict *safety.Verdict
	// refusal says what would be lost that no flag has given up, or is nil.
	refusal error
}

// Leave drops a volume and its grafts from this node, once other members have all their data.
func (h LeaveHandler) Leave(request *control.LeaveRequest, stream control.Control_LeaveServer) error {
	defer h.Volumes.BlockWrites()()
	return h.Volumes.Arrange(func(set volumes.Locked) error {
		return h.leave(stream.Context(), set, request, rpc.NewReporter(stream.Send))
	})
}

func (h LeaveHandler) leave(ctx context.Context, set volumes.Locked, request *control.LeaveRequest, report *rpc.Reporter) (err error) {
	top, err := set.Locate(request.GetTarget())
	if err != nil {
		return err
	}
	if err := top.CheckRoot(); err != nil {
		return err
	}
	set.Grafts.Propagate()
	scope, err := volumesToLeave(set.All(), top, set.Identity.Key())
	if err != nil {
		return err
	}
	// Unmount first, so that nothing is written after the last exchange.
	if err := set.Unmount(top.Volume); err != nil {
		return err
	}
	defer func() {
		if slices.Contains(set.All(), top.Volume) {
			set.Remount(top.Volume)
			if mountErr := top.MountError(); mountErr != nil && top.Mounted() == nil {
				err = errors.Join(err, fmt.Errorf("it could not be mounted again: %w; fix that, then run `ficus mount`", mountErr))
			}
		}
	}()
	var departures []departure
	var refusals []error
	for _, at := range scope {
		// Stop guests' writes, and stop confirming copies to other members, or two could
		// leave at once, each relying on the other.
		unquiesce, err := at.Graft.Quiesce()
		if err != nil {
			return at.WrapError(err)
		}
		resume := at.Replicator.SuspendVerify()
		defer func() {
			if resume(); slices.Contains(set.All(), at.Volume) {
				unquiesce()
			}
		}()
		leaving, err := h.checkDeparture(ctx, at, at.Volume == top.Volume, request, report)
		if err != nil {
			return fmt.Errorf("%w; nothing was dropped", err)
		}
		departures, refusals = append(departures, leaving), append(refusals, leaving.refusal)
	}
	if err := errors.Join(refusals...); err != nil && !request.GetForce() {
		return fmt.Errorf("%w; nothing was dropped (--force drops this replica all the same)", err)
	}
	// Grafts go first, while the parent's membership still lets this node in.
	for i, leaving := range slices.Backward(departures) {
		if leaving.refusal != nil {
			report.Warn(leaving.refusal.Error())
		}
		if i > 0 && leaving.refusal != nil {
			report.Warn(fmt.Sprintf("%s stays on this node, as --force is only for the volume that was named; `ficus mount --volume %s DIR` shows it", leaving.Title(), leaving.Replica.Volume()))
		} else if err := h.depart(ctx, set, leaving, request.GetForce(), report); err != nil {
			return err
		} else if i > 0 {
			report.Step(&control.Step{Left: []byte(leaving.Title())})
		}
	}
	return nil
}

// checkDeparture finds what leaving one volume would lose. Named is false for a graft that goes along.
func (h LeaveHandler) checkDeparture(ctx context.Context, at volumes.Location, named bool, request *control.LeaveRequest, report *rpc.Reporter) (leaving departure, err error) {
	leaving.Location = at
	at.Wake()
	q, err := proof.AskAfterSync(ctx, h.Mesh, at.Volume, report.Progress)
	if err == nil {
		leaving.verdict, err = q.Assess(ctx, safety.Loss{Action: safety.Leave, Forced: named && request.GetForce()})
	}
	if err != nil && request.GetForce() && ctx.Err() == nil {
		leaving.verdict, leaving.refusal = &safety.Verdict{}, at.WrapError(err)
		return leaving, nil
	} else if err != nil {
		return leaving, at.WrapError(err)
	}
	if request.GetDropHistory() {
		leaving.verdict.Earlier, leaving.verdict.LocalEarlier = safety.Tally{}, safety.Tally{}
	}
	why := proof.Explanation{Verdict: leaving.verdict, At: at, Who: "this node"}
	lines := why.Losses()
	if h.Mesh.Retired(at.Replica.Volume()) {
		why.Silent, lines = nil, []string{"this node was retired, so no member can confirm a copy of what is here; " + replication.RejoinAdvice(at)}
	}
	if !request.GetDropLocal() {
		lines = append(lines, why.LocalLosses()...)
	}
	if !named && at.MountDir() != "" {
		lines = append(lines, "this node is its member only through the volume above, and has it mounted; `ficus leave` it first")
	}
	leaving.refusal = why.Refusal(lines)
	return leaving, nil
}

// depart ends the membership, unless a copy of this home may share it, and erases the replica.
func (h LeaveHandler) depart(ctx context.Context, set volumes.Locked, leaving departure, forced bool, report *rpc.Reporter) error {
	id := leaving.Replica.Volume()
	var err error
	switch {
	case h.Mesh.Retired(id) || len(h.Mesh.Peers(id)) == 0:
	case mayBeCloned(set.Home, h.Mesh, leaving.Volume):
		err = mesh.ErrCloned
	default:
		// Tell only the members that gave proof. One of an earlier release gives proof even
		// while it is leaving, but then refuses this call.
		var excluded []api.MemberID
		for _, member := range leaving.Replica.Members() {
			if len(leaving.verdict.FullReplicas) > 0 && !slices.Contains(leaving.verdict.FullReplicas, member.ID) {
				excluded = append(excluded, member.ID)
			}
		}
		err = h.Mesh.Leave(ctx, id, excluded...)
	}
	switch self, _ := volume.Lookup(leaving.Replica, leaving.Replica.Self()); {
	case errors.Is(err, mesh.ErrCloned):
		report.Warn(fmt.Sprintf("%s: this home was copied, or is a copy, so %q stays a member; if no other copy is in use, run `ficus retire` on another node", leaving.Title(), self.Name))
	case err != nil && forced:
		report.Warn(fmt.Sprintf("%s: %v; run `ficus retire` on another node", leaving.Title(), err))
	case err != nil:
		return fmt.Errorf("%s: %w; it was not dropped (--force drops this replica all the same)", leaving.Title(), err)
	}
	return set.Drop(leaving.Volume)
}

// volumesToLeave lists a volume and the stored grafts that must go with it: those that no
// other mount shows, and those that this node would be retired from.
func volumesToLeave(vols volumes.List, top volumes.Location, key api.NodeKey) ([]volumes.Location, error) {
	shown, err := vols.WithGrafts(slices.DeleteFunc(vols.Mounts(), func(at volumes.Location) bool { return at.Volume == top.Volume }))
	if err != nil {
		return nil, err
	}
	below, err := vols.WithGrafts([]volumes.Location{top})
	if err != nil {
		return nil, err
	}
	return withSponsored(vols, slices.DeleteFunc(below, func(at volumes.Location) bool { return at.Volume != top.Volume && includes(shown, at.Volume) }), key)
}

// withSponsored adds to scope the grafts of which a node is a member only through a volume in scope.
func withSponsored(vols volumes.List, scope []volumes.Location, key api.NodeKey) ([]volumes.Location, error) {
	for i := 0; i < len(scope); i++ {
		for _, vol := range vols {
			sponsor, err := vol.Graft.Sponsor(key)
			if err != nil {
				return nil, err
			}
			if sponsor == scope[i].Replica.Volume() && !includes(scope, vol) {
				scope = append(scope, vol.Root())
			}
		}
	}
	return scope, nil
}

func includes(scope []volumes.Location, vol *volumes.Volume) bool {
	return slices.ContainsFunc(scope, func(at volumes.Location) bool { return at.Volume == vol })
}
