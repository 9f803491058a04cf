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

// sponsoredBy adds to some volumes those of which a node is a member only through them.
func sponsoredBy(shares []*share, scope []location, key api.NodeKey) ([]location, error) {
	for i := 0; i < len(scope); i++ {
		for _, s := range shares {
			sponsor, err := s.volume.Sponsor(key)
			if err != nil {
				return nil, err
			}
			if sponsor == scope[i].replica.Volume() && !includes(scope, s) {
				scope = append(scope, location{share: s, site: s.grafted.Load()})
			}
		}
	}
	return scope, nil
}

func includes(scope []location, s *share) bool {
	return slices.ContainsFunc(scope, func(at location) bool { return at.share == s })
}

// leftWith lists a volume, and the stored ones that leaving it would strand: those that no
// other mount shows, and those that this node would be retired from.
func leftWith(shares []*share, top location, key api.NodeKey) ([]location, error) {
	var mounts []location
	for _, s := range shares {
		if s != top.share && s.dir() != "" {
			mounts = append(mounts, location{share: s})
		}
	}
	shown, err := withGrafts(shares, mounts)
	if err != nil {
		return nil, err
	}
	below, err := withGrafts(shares, []location{top})
	if err != nil {
		return nil, err
	}
	return sponsoredBy(shares, slices.DeleteFunc(below, func(at location) bool { return at.share != top.share && includes(shown, at.share) }), key)
}

func (d *daemon) Leave(request *control.LeaveRequest, stream control.Control_LeaveServer) (err error) {
	d.editing.Lock()
	defer d.editing.Unlock()
	d.arranging.Lock()
	defer d.arranging.Unlock()
	top, err := d.locate(request.GetTarget())
	if err != nil {
		return err
	}
	if top.path != "" {
		return fmt.Errorf("%q is only a part of the volume at %q; give that folder", top, top.dir())
	}
	d.grafts.Settle()
	scope, err := leftWith(d.allShares(), top, d.identity.Key())
	if err != nil {
		return err
	}
	// Unmounted first, so that nothing is written after the last exchange.
	if err := top.detach(); err != nil {
		return err
	}
	defer func() {
		if slices.Contains(d.allShares(), top.share) {
			d.remount(top.share)
			if problem := top.problem.Load(); problem != nil && top.mounted() == nil {
				err = errors.Join(err, fmt.Errorf("it could not be mounted again: %w; mend that, then run `ficus mount`", *problem))
			}
		}
	}()
	report := newReporter(stream.Send)
	var departures []departure
	var refusals []error
	for _, at := range scope {
		lift, err := at.volume.Bar()
		if err != nil {
			return at.explain(err)
		}
		resume := at.replicator.SuspendVerify()
		defer func() {
			if resume(); slices.Contains(d.allShares(), at.share) {
				lift()
			}
		}()
		going, err := d.weighDeparture(stream.Context(), at, at.share == top.share, request, report)
		if err != nil {
			return fmt.Errorf("%w; nothing was dropped", err)
		}
		departures, refusals = append(departures, going), append(refusals, going.refusal)
	}
	if err := errors.Join(refusals...); err != nil && !request.GetForce() {
		return fmt.Errorf("%w; nothing was dropped (--force drops this replica all the same)", err)
	}
	// Grafts go first, while the membership above still lets this node in.
	for i, going := range slices.Backward(departures) {
		if going.refusal != nil {
			report.warn(going.refusal.Error())
		}
		if i > 0 && going.refusal != nil {
			report.warn(fmt.Sprintf("%s stays on this node, as --force is only for the volume that was named; `ficus mount --volume %s DIR` shows it", going.title(), going.replica.Volume()))
		} else if err := d.depart(stream.Context(), going, request.GetForce(), report); err != nil {
			return err
		} else if i > 0 {
			report.step(&control.Step{Left: []byte(going.title())})
		}
	}
	return nil
}

func (d *daemon) weighDeparture(ctx context.Context, at location, named bool, request *control.LeaveRequest, report *reporter) (going departure, err error) {
	going.location = at
	at.background.wake()
	q, err := askAfterSync(ctx, d.mesh, at.share, report.progress)
	if err == nil {
		going.verdict, err = q.assess(ctx, safety.Loss{Action: safety.Leave, Forced: named && request.GetForce()})
	}
	if err != nil && request.GetForce() && ctx.Err() == nil {
		going.verdict, going.refusal = &safety.Verdict{}, at.explain(err)
		return going, nil
	} else if err != nil {
		return going, at.explain(err)
	}
	if request.GetDropHistory() {
		going.verdict.Earlier, going.verdict.LocalEarlier = safety.Tally{}, safety.Tally{}
	}
	s := stakes{going.verdict, at, "this node"}
	lines := s.shared()
	if d.mesh.Retired(at.replica.Volume()) {
		s.Silent, lines = nil, []string{"this node was retired, so no member can confirm a copy of what is here; " + rejoinAdvice(at)}
	}
	if local := s.local(); !request.GetDropLocal() {
		if locals := at.replica.Standing().Locals; local == nil && locals > 0 {
			local = []string{counted(locals, "item") + " never left this node, being local by policy; copy out what you need, and give --drop-local"}
		}
		lines = append(lines, local...)
	}
	if !named && at.share.dir() != "" {
		lines = append(lines, "this node is its member only through the volume above, and has it mounted; `ficus leave` it first")
	}
	going.refusal = s.refusal(lines)
	return going, nil
}

// rejoinAdvice says how a retired node becomes a member again, and sends its work.
func rejoinAdvice(at location) string {
	if at.share.dir() == "" && at.site != nil {
		return fmt.Sprintf("`ficus pin` on %q rejoins, and keeps its work", at.dir())
	}
	return "`ficus join` with a new token from `ficus invite` rejoins, and keeps its work: run `ficus join TOKEN DIR` here, with this folder"
}

// depart ends the membership, unless a copy of this home may share it, and erases the replica.
func (d *daemon) depart(ctx context.Context, going departure, forced bool, report *reporter) error {
	id := going.replica.Volume()
	var err error
	switch {
	case d.mesh.Retired(id) || len(d.mesh.Peers(id)) == 0:
	case d.mayHaveTwin(going.share):
		err = mesh.ErrCloned
	default:
		// An earlier release does not withdraw, but refuses this call while it is leaving itself.
		var unfit []api.MemberID
		for _, member := range going.replica.Members() {
			if len(going.verdict.FullReplicas) > 0 && !slices.Contains(going.verdict.FullReplicas, member.ID) {
				unfit = append(unfit, member.ID)
			}
		}
		err = d.mesh.Leave(ctx, id, unfit...)
	}
	switch self, _ := volume.Lookup(going.replica, going.replica.Self()); {
	case errors.Is(err, mesh.ErrCloned):
		report.warn(fmt.Sprintf("%s: this home was copied, or is a copy, so %q stays a member; if no other copy is in use, run `ficus retire` on another node", going.title(), self.Name))
	case err != nil && forced:
		report.warn(fmt.Sprintf("%s: %v; run `ficus retire` on another node", going.title(), err))
	case err != nil:
		return fmt.Errorf("%s: %w; it was not dropped (--force drops this replica all the same)", going.title(), err)
	}
	return d.drop(going.share)
}
