package members

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/proof"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/graft"
	"ficus/reconcile/safety"
	"ficus/volume"
)

// RetireHandler answers `ficus retire`.
type RetireHandler struct {
	Volumes *volumes.Set
	Mesh    proof.Mesh
}

// Retire ends another node's membership, unless something would be lost with it.
func (h RetireHandler) Retire(request *control.RetireRequest, stream control.Control_RetireServer) error {
	scope, err := h.Volumes.Scope(request.GetTarget())
	if err != nil {
		return err
	}
	h.Volumes.Grafts.Propagate()
	defer h.Volumes.Grafts.Propagate()
	found, err := volumes.FindMember(scope, string(request.GetNode()))
	if err != nil {
		return err
	}
	if slices.ContainsFunc(found, func(m volumes.Member) bool { return m.ID == m.Replica.Self() }) {
		return fmt.Errorf("%q is this node; `ficus leave DIR` takes it out of a volume", request.GetNode())
	}
	report := rpc.NewReporter(stream.Send)
	if err := h.checkRetirement(stream.Context(), scope, found, report); err != nil && request.GetForce() {
		report.Warn(err.Error())
	} else if err != nil {
		return fmt.Errorf("%w; nothing was changed (if it is gone for good, --force retires it all the same)", err)
	}
	for _, m := range found {
		// Publish stops waiting for content that only this member had.
		if err := errors.Join(volume.Retire(m.Replica, m.ID), m.Replica.Publish()); err != nil {
			return err
		}
		m.RefreshMounts()
		m.BackUpPeers()
	}
	return nil
}

// checkRetirement checks each volume in which a node is to be retired, and the grafts that follow it.
func (h RetireHandler) checkRetirement(ctx context.Context, scope []volumes.Location, found []volumes.Member, report *rpc.Reporter) error {
	var refusals []error
	var checked []volumes.Member
	for _, m := range found {
		if self, _ := volume.Lookup(m.Replica, m.Replica.Self()); m.Retired || self.ReadOnly {
			continue // nothing will change
		}
		top := scope[slices.IndexFunc(scope, func(at volumes.Location) bool { return at.Volume == m.Volume })]
		top.Path = ""
		if _, err := h.Volumes.All().WithGrafts([]volumes.Location{top}); err != nil { // this finds the grafts' paths, for messages
			return err
		}
		affected, err := withSponsored(h.Volumes.All(), []volumes.Location{top}, m.Key)
		if err != nil {
			return err
		}
		for _, at := range affected {
			for _, retiree := range at.Replica.Members() {
				again := slices.ContainsFunc(checked, func(w volumes.Member) bool { return w.Volume == at.Volume && w.ID == retiree.ID })
				if (retiree.ID == m.ID || at.Volume != m.Volume && retiree.Key == m.Key) && !retiree.Retired && !again {
					checked = append(checked, volumes.Member{Volume: at.Volume, Member: retiree})
					refusals = append(refusals, h.checkMember(ctx, at, retiree, report))
				}
			}
		}
		refusals = append(refusals, h.checkSoleHost(top, m.Member))
	}
	return errors.Join(refusals...)
}

// checkMember asks the peers only if this replica is not proof enough.
func (h RetireHandler) checkMember(ctx context.Context, at volumes.Location, retiree api.Member, report *rpc.Reporter) error {
	loss := safety.Loss{Action: safety.Retire, Member: retiree.ID}
	verdict, err := proof.AskSelf(h.Mesh, at.Volume, report.Progress).Assess(ctx, loss)
	if err == nil && verdict.Shared() {
		var q proof.Query
		if q, err = proof.AskAfterSync(ctx, h.Mesh, at.Volume, report.Progress); err == nil {
			verdict, err = q.Assess(ctx, loss)
		}
	}
	if err != nil {
		return at.WrapError(err)
	}
	why := proof.Explanation{Verdict: verdict, At: at, Who: fmt.Sprintf("%q", retiree.Name)}
	return why.Refusal(why.Losses())
}

// checkSoleHost refuses if a graft that is not stored here lists no other node than the retiree.
func (h RetireHandler) checkSoleHost(top volumes.Location, retiree api.Member) error {
	points, err := top.Graft.Points()
	for _, p := range points {
		others := slices.ContainsFunc(p.Sites, func(site graft.Site) bool { return site.Key != retiree.Key && !hasLeft(top.Replica, site.Key) })
		if len(p.Sites) > 0 && !others && h.Volumes.Grafts.Local(p.Volume) == nil {
			err = errors.Join(err, fmt.Errorf("only %q stores the volume that is grafted at %q; `ficus pin` makes a replica here", retiree.Name, path.Join(top.Dir(), p.Path)))
		}
	}
	return err
}

// hasLeft reports whether a node is a former member. A graft point may still list it.
func hasLeft(members api.Registry, key api.NodeKey) bool {
	its := slices.DeleteFunc(slices.Clone(members.Members()), func(m api.Member) bool { return m.Key != key })
	return len(its) > 0 && !slices.ContainsFunc(its, func(m api.Member) bool { return !m.Retired })
}
