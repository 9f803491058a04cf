package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/reconcile/mesh"
	"ficus/volume"
)

// member is one volume's member.
type member struct {
	*share
	api.Member
}

// findMember looks for a node in each of the volumes that a command means.
func findMember(scope []location, node string) ([]member, error) {
	var found []member
	err := fmt.Errorf("no volume has a node %q", node)
	for _, at := range scope {
		m, findErr := volume.Find(at.replica, node)
		switch {
		case findErr == nil:
			found = append(found, member{at.share, m})
		case !errors.Is(findErr, api.ErrNotFound):
			return nil, findErr
		case len(scope) == 1:
			err = findErr
		}
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("%w; `ficus peers` lists the members", err)
	}
	return found, nil
}

func (d *daemon) Retire(_ context.Context, request *control.RetireRequest) (*control.Empty, error) {
	scope, err := d.scope(request.GetTarget())
	if err != nil {
		return nil, err
	}
	defer d.grafts.Settle()
	found, err := findMember(scope, string(request.GetNode()))
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(found, func(m member) bool { return m.ID == m.replica.Self() }) {
		return nil, fmt.Errorf("%q is this node; `ficus leave DIR` takes it out of a volume", request.GetNode())
	}
	for _, m := range found {
		// Content that only it had is lost now, and no longer worth waiting for.
		if err := errors.Join(volume.Retire(m.replica, m.ID), m.replica.Publish()); err != nil {
			return nil, err
		}
		m.shown()
	}
	return &control.Empty{}, nil
}

func (d *daemon) Leave(request *control.LeaveRequest, stream control.Control_LeaveServer) error {
	d.arranging.Lock()
	defer d.arranging.Unlock()
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return err
	}
	if at.path != "" {
		return fmt.Errorf("%q is only a part of the volume at %q; give that folder", at, at.dir())
	}
	if locals := at.replica.Standing().Locals; locals > 0 && !request.GetForce() && !request.GetDropLocal() {
		return fmt.Errorf("%d files and folders in %q are local by policy, and on no other node; copy out what you need, and give --drop-local", locals, at)
	}
	// Unmounted first, so that nothing is written after the last exchange.
	if err := at.detach(); err != nil {
		return err
	}
	lift, err := at.volume.Bar()
	if err != nil {
		d.remount(at.share)
		return at.explain(err)
	}
	report := newReporter(stream.Send)
	if err := d.handOver(stream.Context(), at.share, report); err != nil && !request.GetForce() {
		lift()
		d.remount(at.share)
		return fmt.Errorf("%w; nothing was dropped (--force drops this replica all the same)", err)
	} else if err != nil {
		report.warn(err.Error())
	}
	return d.drop(at.share)
}

// handOver sees that other members have all of this one's work, and retires it.
func (d *daemon) handOver(ctx context.Context, s *share, report *reporter) error {
	id := s.replica.Volume()
	retired := d.mesh.Retired(id)
	if len(d.mesh.Peers(id)) == 0 {
		return mesh.ErrOnlyCopy
	}
	if !retired {
		synced, err := d.sync(ctx, s, 0, report)
		if err == nil {
			err = verdict(synced.GetExchanges())
		}
		if err != nil && !errors.Is(err, api.ErrRetired) {
			return err
		}
		retired = err != nil
	}
	if err := d.checkSuccessor(s); err != nil {
		return err
	}
	switch unsent, err := s.replicator.Unsent(); {
	case err != nil:
		return err
	case unsent > 0 && retired:
		return fmt.Errorf("this node was retired, and %d changes may be on no other; `ficus join` with a new token sends them", unsent)
	case unsent > 0:
		return fmt.Errorf("%d changes are on no other node yet", unsent)
	case retired:
		return nil
	}
	return d.mesh.Leave(ctx, id, s.replicator.OnDemandMembers()...)
}
