package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/reconcile/mesh"
	"ficus/reconcile/safety"
	"ficus/volume"
)

// departure is a volume that this node is about to leave.
type departure struct {
	location
	verdict *safety.Verdict
	// refusal is what is at stake, and not given up by a flag.
	refusal error
}

// withSponsored adds to some volumes those of which a node is a member only through them.
func withSponsored(vols []*Volume, scope []location, key api.NodeKey) ([]location, error) {
	for i := 0; i < len(scope); i++ {
		for _, vol := range vols {
			sponsor, err := vol.volume.Sponsor(key)
			if err != nil {
				return nil, err
			}
			if sponsor == scope[i].replica.Volume() && !includes(scope, vol) {
				scope = append(scope, location{Volume: vol, site: vol.grafted.Load()})
			}
		}
	}
	return scope, nil
}

func includes(scope []location, vol *Volume) bool {
	return slices.ContainsFunc(scope, func(at location) bool { return at.Volume == vol })
}

// volumesToLeave lists a volume, and the stored ones that leaving it would strand: those that no
// other mount shows, and those that this node would be retired from.
func volumesToLeave(vols []*Volume, top location, key api.NodeKey) ([]location, error) {
	var mounts []location
	for _, vol := range vols {
		if vol != top.Volume && vol.dir() != "" {
			mounts = append(mounts, location{Volume: vol})
		}
	}
	shown, err := withGrafts(vols, mounts)
	if err != nil {
		return nil, err
	}
	below, err := withGrafts(vols, []location{top})
	if err != nil {
		return nil, err
	}
	return withSponsored(vols, slices.DeleteFunc(below, func(at location) bool { return at.Volume != top.Volume && includes(shown, at.Volume) }), key)
}

func (d *daemon) Leave(request *control.LeaveRequest, stream control.Control_LeaveServer) (err error) {
	d.writeMu.Lock()
	defer d.writeMu.Unlock()
	d.arrangeMu.Lock()
	defer d.arrangeMu.Unlock()
	top, err := d.locate(request.GetTarget())
	if err != nil {
		return err
	}
	if top.path != "" {
		return fmt.Errorf("%q is only a part of the volume at %q; give that folder", top, top.dir())
	}
	d.grafts.Settle()
	scope, err := volumesToLeave(d.All(), top, d.identity.Key())
	if err != nil {
		return err
	}
	// Unmounted first, so that nothing is written after the last exchange.
	if err := top.Unmount(); err != nil {
		return err
	}
	defer func() {
		if slices.Contains(d.All(), top.Volume) {
			d.remount(top.Volume)
			if mountErr := top.mountErr.Load(); mountErr != nil && top.mounted() == nil {
				err = errors.Join(err, fmt.Errorf("it could not be mounted again: %w; mend that, then run `ficus mount`", *mountErr))
			}
		}
	}()
	report := newReporter(stream.Send)
	var departures []departure
	var refusals []error
	for _, at := range scope {
		lift, err := at.volume.Bar()
		if err != nil {
			return at.WrapError(err)
		}
		resume := at.replicator.SuspendVerify()
		defer func() {
			if resume(); slices.Contains(d.All(), at.Volume) {
				lift()
			}
		}()
		leaving, err := d.checkDeparture(stream.Context(), at, at.Volume == top.Volume, request, report)
		if err != nil {
			return fmt.Errorf("%w; nothing was dropped", err)
		}
		departures, refusals = append(departures, leaving), append(refusals, leaving.refusal)
	}
	if err := errors.Join(refusals...); err != nil && !request.GetForce() {
		return fmt.Errorf("%w; nothing was dropped (--force drops this replica all the same)", err)
	}
	// Grafts go first, while the membership above still lets this node in.
	for i, leaving := range slices.Backward(departures) {
		if leaving.refusal != nil {
			report.warn(leaving.refusal.Error())
		}
		if i > 0 && leaving.refusal != nil {
			report.warn(fmt.Sprintf("%s stays on this node, as --force is only for the volume that was named; `ficus mount --volume %s DIR` shows it", leaving.title(), leaving.replica.Volume()))
		} else if err := d.depart(stream.Context(), leaving, request.GetForce(), report); err != nil {
			return err
		} else if i > 0 {
			report.step(&control.Step{Left: []byte(leaving.title())})
		}
	}
	return nil
}

func (d *daemon) checkDeparture(ctx context.Context, at location, named bool, request *control.LeaveRequest, report *reporter) (leaving departure, err error) {
	leaving.location = at
	at.background.wake()
	q, err := AskAfterSync(ctx, d.mesh, at.Volume, report.progress)
	if err == nil {
		leaving.verdict, err = q.assess(ctx, safety.Loss{Action: safety.Leave, Forced: named && request.GetForce()})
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
	why := Explanation{leaving.verdict, at, "this node"}
	lines := why.shared()
	if d.mesh.Retired(at.replica.Volume()) {
		why.Silent, lines = nil, []string{"this node was retired, so no member can confirm a copy of what is here; " + rejoinAdvice(at)}
	}
	if local := why.local(); !request.GetDropLocal() {
		if locals := at.replica.Standing().Locals; local == nil && locals > 0 {
			local = []string{counted(locals, "item") + " never left this node, being local by policy; copy out what you need, and give --drop-local"}
		}
		lines = append(lines, local...)
	}
	if !named && at.Volume.dir() != "" {
		lines = append(lines, "this node is its member only through the volume above, and has it mounted; `ficus leave` it first")
	}
	leaving.refusal = why.refusal(lines)
	return leaving, nil
}

// rejoinAdvice says how a retired node becomes a member again, and sends its work.
func rejoinAdvice(at location) string {
	if at.Volume.dir() == "" && at.site != nil {
		return fmt.Sprintf("`ficus pin` on %q rejoins, and keeps its work", at.dir())
	}
	return "`ficus join` with a new token from `ficus invite` rejoins, and keeps its work: run `ficus join TOKEN DIR` here, with this folder"
}

// depart ends the membership, unless a copy of this home may share it, and erases the replica.
func (d *daemon) depart(ctx context.Context, leaving departure, forced bool, report *reporter) error {
	id := leaving.replica.Volume()
	var err error
	switch {
	case d.mesh.Retired(id) || len(d.mesh.Peers(id)) == 0:
	case d.mayBeCloned(leaving.Volume):
		err = mesh.ErrCloned
	default:
		// An earlier release does not withdraw, but refuses this call while it is leaving itself.
		var unfit []api.MemberID
		for _, member := range leaving.replica.Members() {
			if len(leaving.verdict.FullReplicas) > 0 && !slices.Contains(leaving.verdict.FullReplicas, member.ID) {
				unfit = append(unfit, member.ID)
			}
		}
		err = d.mesh.Leave(ctx, id, unfit...)
	}
	switch self, _ := volume.Lookup(leaving.replica, leaving.replica.Self()); {
	case errors.Is(err, mesh.ErrCloned):
		report.warn(fmt.Sprintf("%s: this home was copied, or is a copy, so %q stays a member; if no other copy is in use, run `ficus retire` on another node", leaving.title(), self.Name))
	case err != nil && forced:
		report.warn(fmt.Sprintf("%s: %v; run `ficus retire` on another node", leaving.title(), err))
	case err != nil:
		return fmt.Errorf("%s: %w; it was not dropped (--force drops this replica all the same)", leaving.title(), err)
	}
	return d.drop(leaving.Volume)
}
