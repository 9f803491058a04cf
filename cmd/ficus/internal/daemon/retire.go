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
	if err := d.checkRetirement(stream.Context(), scope, found, report); err != nil && request.GetForce() {
		report.warn(err.Error())
	} else if err != nil {
		return fmt.Errorf("%w; nothing was changed (if it is gone for good, --force retires it all the same)", err)
	}
	for _, m := range found {
		// Content that only it had is lost now, and no longer worth waiting for.
		if err := errors.Join(volume.Retire(m.replica, m.ID), m.replica.Publish()); err != nil {
			return err
		}
		m.RefreshMounts()
		m.backup.savePeers(m.replica)
	}
	return nil
}

// checkRetirement covers the volumes in which a node is retired, and the grafts that follow.
func (d *daemon) checkRetirement(ctx context.Context, scope []location, found []member, report *reporter) error {
	var refusals []error
	var checked []member
	for _, m := range found {
		if self, _ := volume.Lookup(m.replica, m.replica.Self()); m.Retired || self.ReadOnly {
			continue // nothing will change
		}
		top := scope[slices.IndexFunc(scope, func(at location) bool { return at.Volume == m.Volume })]
		top.path = ""
		if _, err := withGrafts(d.All(), []location{top}); err != nil { // so that they have their paths
			return err
		}
		affected, err := withSponsored(d.All(), []location{top}, m.Key)
		if err != nil {
			return err
		}
		for _, at := range affected {
			for _, retiree := range at.replica.Members() {
				again := slices.ContainsFunc(checked, func(w member) bool { return w.Volume == at.Volume && w.ID == retiree.ID })
				if (retiree.ID == m.ID || at.Volume != m.Volume && retiree.Key == m.Key) && !retiree.Retired && !again {
					checked = append(checked, member{at.Volume, retiree})
					refusals = append(refusals, d.checkMember(ctx, at, retiree, report))
				}
			}
		}
		refusals = append(refusals, d.checkSoleHost(top, m.Member))
	}
	return errors.Join(refusals...)
}

// checkMember turns to the network only if this replica is not proof enough.
func (d *daemon) checkMember(ctx context.Context, at location, retiree api.Member, report *reporter) error {
	loss := safety.Loss{Action: safety.Retire, Member: retiree.ID}
	verdict, err := AskSelf(d.mesh, at.Volume, report.progress).assess(ctx, loss)
	if err == nil && verdict.Shared() {
		var q Query
		if q, err = AskAfterSync(ctx, d.mesh, at.Volume, report.progress); err == nil {
			verdict, err = q.assess(ctx, loss)
		}
	}
	if err != nil {
		return at.WrapError(err)
	}
	why := Explanation{verdict, at, fmt.Sprintf("%q", retiree.Name)}
	return why.refusal(why.shared())
}

// checkSoleHost refuses for the grafts that are not stored here, and that list no other node.
func (d *daemon) checkSoleHost(top location, retiree api.Member) error {
	points, err := top.volume.Points()
	for _, p := range points {
		others := slices.ContainsFunc(p.Sites, func(site graft.Site) bool { return site.Key != retiree.Key && !hasLeft(top.replica, site.Key) })
		if len(p.Sites) > 0 && !others && d.grafts.Local(p.Volume) == nil {
			err = errors.Join(err, fmt.Errorf("only %q stores the volume that is grafted at %q; `ficus pin` makes a replica here", retiree.Name, path.Join(top.dir(), p.Path)))
		}
	}
	return err
}

// hasLeft reports whether a node was a member and is none any more. A graft's table may list it still.
func hasLeft(members api.Registry, key api.NodeKey) bool {
	its := slices.DeleteFunc(slices.Clone(members.Members()), func(m api.Member) bool { return m.Key != key })
	return len(its) > 0 && !slices.ContainsFunc(its, func(m api.Member) bool { return !m.Retired })
}

// CheckRejoin says what a new membership would cost, as it ends the one that a replica has.
func (d *daemon) CheckRejoin(ctx context.Context, vol *Volume) error {
	self, recorded := volume.Lookup(vol.replica, vol.replica.Self())
	cloned := d.mayBeCloned(vol)
	if !recorded || !cloned && len(vol.strict.Statuses()) == 0 {
		return nil
	}
	q, err := AskAfterSync(ctx, d.mesh, vol, nil)
	if err != nil || d.mesh.Retired(vol.replica.Volume()) {
		return err
	}
	// A copy of this home would be retired too, so it has no vote to give.
	q.Candidates = slices.DeleteFunc(q.Candidates, func(id api.MemberID) bool { return id == self.ID })
	verdict, err := q.assess(ctx, safety.Loss{Action: safety.Rejoin})
	if err != nil {
		return err
	}
	why := Explanation{verdict, location{Volume: vol}, "this membership"}
	lines := why.shared()
	if cloned {
		lines = append(lines, "this home was copied, or is a copy, and every copy of it would be retired")
	}
	if err := why.refusal(lines); err != nil {
		return fmt.Errorf("%w; this node is still a member, and the token is unused (--force rejoins all the same)", err)
	}
	return nil
}

// rejoinGrafts makes this node a member again of the stored grafts that retired it along
// with the volume above, so that their unsent work travels too.
func (d *daemon) rejoinGrafts(ctx context.Context, vol *Volume, report *reporter) error {
	scope, err := withGrafts(d.All(), []location{{Volume: vol}})
	for _, at := range scope {
		if at.Volume == vol || at.IsUnsharedGraft() {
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
