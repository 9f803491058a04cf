package daemon

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/graft"
	"ficus/reconcile/safety"
	"ficus/volume"
)

func (d *daemon) Retire(request *control.RetireRequest, stream control.Control_RetireServer) error {
	scope, err := d.scope(request.GetTarget())
	if err != nil {
		return err
	}
	d.grafts.Settle()
	defer d.grafts.Settle()
	found, err := findMember(scope, string(request.GetNode()))
	if err != nil {
		return err
	}
	if slices.ContainsFunc(found, func(m member) bool { return m.ID == m.replica.Self() }) {
		return fmt.Errorf("%q is this node; `ficus leave DIR` takes it out of a volume", request.GetNode())
	}
	report := newReporter(stream.Send)
	if err := d.weighRetirement(stream.Context(), scope, found, report); err != nil && request.GetForce() {
		report.warn(err.Error())
	} else if err != nil {
		return fmt.Errorf("%w; nothing was changed (if it is gone for good, --force retires it all the same)", err)
	}
	for _, m := range found {
		// Content that only it had is lost now, and no longer worth waiting for.
		if err := errors.Join(volume.Retire(m.replica, m.ID), m.replica.Publish()); err != nil {
			return err
		}
		m.shown()
		m.spare.keepPeers(m.replica)
	}
	return nil
}

// weighRetirement covers the volumes in which a node is retired, and the grafts that follow.
func (d *daemon) weighRetirement(ctx context.Context, scope []location, found []member, report *reporter) error {
	var refusals []error
	var weighed []member
	for _, m := range found {
		if self, _ := volume.Lookup(m.replica, m.replica.Self()); m.Retired || self.ReadOnly {
			continue // nothing will change
		}
		top := scope[slices.IndexFunc(scope, func(at location) bool { return at.share == m.share })]
		top.path = ""
		if _, err := withGrafts(d.allShares(), []location{top}); err != nil { // so that they have their paths
			return err
		}
		affected, err := sponsoredBy(d.allShares(), []location{top}, m.Key)
		if err != nil {
			return err
		}
		for _, at := range affected {
			for _, goes := range at.replica.Members() {
				again := slices.ContainsFunc(weighed, func(w member) bool { return w.share == at.share && w.ID == goes.ID })
				if (goes.ID == m.ID || at.share != m.share && goes.Key == m.Key) && !goes.Retired && !again {
					weighed = append(weighed, member{at.share, goes})
					refusals = append(refusals, d.weighMember(ctx, at, goes, report))
				}
			}
		}
		refusals = append(refusals, d.soleHost(top, m.Member))
	}
	return errors.Join(refusals...)
}

// weighMember turns to the network only if this replica is not proof enough.
func (d *daemon) weighMember(ctx context.Context, at location, goes api.Member, report *reporter) error {
	loss := safety.Loss{Action: safety.Retire, Member: goes.ID}
	verdict, err := askNobody(d.mesh, at.share, report.progress).assess(ctx, loss)
	if err == nil && verdict.Shared() {
		var q inquiry
		if q, err = askAfterSync(ctx, d.mesh, at.share, report.progress); err == nil {
			verdict, err = q.assess(ctx, loss)
		}
	}
	if err != nil {
		return at.explain(err)
	}
	s := stakes{verdict, at, fmt.Sprintf("%q", goes.Name)}
	return s.refusal(s.shared())
}

// soleHost refuses for the grafts that are not stored here, and that list no other node.
func (d *daemon) soleHost(top location, goes api.Member) error {
	points, err := top.volume.Points()
	for _, p := range points {
		others := slices.ContainsFunc(p.Sites, func(site graft.Site) bool { return site.Key != goes.Key && !hasLeft(top.replica, site.Key) })
		if len(p.Sites) > 0 && !others && d.grafts.Local(p.Volume) == nil {
			err = errors.Join(err, fmt.Errorf("only %q stores the volume that is grafted at %q; `ficus pin` makes a replica here", goes.Name, path.Join(top.dir(), p.Path)))
		}
	}
	return err
}

// hasLeft reports whether a node was a member and is none any more. A graft's table may list it still.
func hasLeft(members api.Registry, key api.NodeKey) bool {
	its := slices.DeleteFunc(slices.Clone(members.Members()), func(m api.Member) bool { return m.Key != key })
	return len(its) > 0 && !slices.ContainsFunc(its, func(m api.Member) bool { return !m.Retired })
}

// weighRejoin says what a new membership would cost, as it ends the one that a replica has.
func (d *daemon) weighRejoin(ctx context.Context, s *share) error {
	self, recorded := volume.Lookup(s.replica, s.replica.Self())
	twin := d.mayHaveTwin(s)
	if !recorded || !twin && len(s.strict.Statuses()) == 0 {
		return nil
	}
	q, err := askAfterSync(ctx, d.mesh, s, nil)
	if err != nil || d.mesh.Retired(s.replica.Volume()) {
		return err
	}
	// A copy of this home would be retired too, so it has no vote to give.
	q.Candidates = slices.DeleteFunc(q.Candidates, func(id api.MemberID) bool { return id == self.ID })
	verdict, err := q.assess(ctx, safety.Loss{Action: safety.Rejoin})
	if err != nil {
		return err
	}
	at := stakes{verdict, location{share: s}, "this membership"}
	lines := at.shared()
	if twin {
		lines = append(lines, "this home was copied, or is a copy, and every copy of it would be retired")
	}
	if err := at.refusal(lines); err != nil {
		return fmt.Errorf("%w; this node is still a member, and the token is unused (--force rejoins all the same)", err)
	}
	return nil
}

// rejoinGrafts makes this node a member again of the stored grafts that retired it along
// with the volume above, so that their unsent work travels too.
func (d *daemon) rejoinGrafts(ctx context.Context, s *share, report *reporter) error {
	scope, err := withGrafts(d.allShares(), []location{{share: s}})
	for _, at := range scope {
		if at.share == s || at.solitary() {
			continue
		}
		// Only a peer's refusal tells of a retirement. Other failures do not matter here.
		if _, _ = d.mesh.Sync(ctx, at.replica.Volume(), 0, report.progress); !d.mesh.Retired(at.replica.Volume()) {
			continue
		}
		if _, err := d.pinGraft(ctx, &control.Target{Path: []byte(at.dir())}, report); err != nil {
			report.warn(fmt.Sprintf("%v; %s", err, rejoinAdvice(at)))
		}
	}
	return err
}
