package graft

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"ficus/api"
)

const (
	// propagateDelay batches a burst of changes into one pass.
	propagateDelay = 500 * time.Millisecond
	// propagateRetry is the pause after a volume's tables could not be written.
	propagateRetry = time.Minute
)

// propagator copies records between the volumes that this node stores: a child's members up to
// the points that name it, and a parent's retirements down to its children. It acts only when
// the source changes, never the copy, so two nodes that disagree for a while do not overwrite
// each other for ever.
type propagator struct {
	wake    chan struct{}
	working sync.Mutex // also guards each volume's propagated

	mu    sync.Mutex
	queue []*Volume
}

// propagated is a volume as the propagator last saw it.
type propagated struct {
	members []api.Member
	notes   notes
	points  map[api.ObjectID]api.VolumeID
}

// NotifyChanged says that a replica has changed. It is cheap, and takes no lock of the replica's.
func (n *Node) NotifyChanged(id api.VolumeID) {
	if stored, found := n.volumes.Load(id); found {
		stored.(*Volume).markChanged()
	}
}

func (v *Volume) markChanged() {
	if v.queued.Swap(true) {
		return
	}
	k := &v.node.propagator
	k.mu.Lock()
	defer k.mu.Unlock()
	k.queue = append(k.queue, v)
	select {
	case k.wake <- struct{}{}:
	default:
	}
}

// Run calls Propagate after every change, until ctx ends.
func (n *Node) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-n.propagator.wake:
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(propagateDelay):
			n.Propagate()
		}
	}
}

// Propagate brings the points' tables and the children's notes up to date, and ends the visits
// of guests who are no longer authorized.
func (n *Node) Propagate() {
	k := &n.propagator
	k.working.Lock()
	defer k.working.Unlock()
	for news := true; news; {
		k.mu.Lock()
		queue := k.queue
		k.queue, news = nil, false
		k.mu.Unlock()
		for _, v := range queue {
			v.queued.Store(false)
			if n.Local(v.ID()) != v {
				continue
			}
			changed, err := v.propagate()
			if news = news || changed && err == nil; err != nil {
				n.options.Log.Warn("cannot bring the grafts of a volume up to date", "volume", v.ID(), "error", err)
				v.propagated = propagated{}
				time.AfterFunc(propagateRetry, v.markChanged)
			}
		}
		if news {
			n.host.Review()
		}
	}
}

func sameMember(a, b api.Member) bool {
	return a.ID == b.ID && a.Retired == b.Retired && slices.Equal(a.Addresses, b.Addresses)
}

// propagate reports whether the volume's members or notes had changed.
func (v *Volume) propagate() (changed bool, err error) {
	was, now := v.propagated, propagated{members: v.replica.Members()}
	if now.notes, err = v.replica.Notes(); err != nil {
		return false, err
	}
	if now.points, err = v.points(was.points); err != nil {
		return false, err
	}
	v.propagated = now
	changed = !slices.EqualFunc(was.members, now.members, sameMember) || !maps.Equal(was.notes, now.notes)
	var errs []error
	for point, id := range now.points {
		if child := v.node.Local(id); child != nil && (changed || was.points[point] != id) {
			errs = append(errs, v.updateChildNotes(child), v.updatePointTable(point, child, was.points[point] != id))
		}
	}
	if !changed {
		return false, errors.Join(errs...)
	}
	if len(now.members) > 1 {
		v.wake()
	}
	for _, id := range now.notes.volumes(parentNote) {
		parent := v.node.Local(id)
		if parent == nil || parent.propagated.members == nil {
			continue // a parent's first pass handles all its points anyway
		}
		if was.notes.access(id) != now.notes.access(id) {
			errs = append(errs, parent.updateChildNotes(v))
		}
		for point, child := range parent.propagated.points {
			if child == v.ID() {
				errs = append(errs, parent.updatePointTable(point, v, true))
			}
		}
	}
	return true, errors.Join(append(errs, unlessReadOnly(v.retireSponsored(now.notes)))...)
}

// unlessReadOnly ignores that this member may not write. Another member will do it.
func unlessReadOnly(err error) error {
	if errors.Is(err, api.ErrReadOnly) || errors.Is(err, api.ErrRetired) {
		return nil
	}
	return err
}

// points returns the volume that each graft point names. That never changes, so known is reused.
func (v *Volume) points(known map[api.ObjectID]api.VolumeID) (map[api.ObjectID]api.VolumeID, error) {
	ids, err := v.replica.GraftPoints()
	if err != nil || len(ids) == 0 {
		return nil, err
	}
	points := make(map[api.ObjectID]api.VolumeID, len(ids))
	for _, id := range ids {
		child, found := known[id]
		if !found {
			stat, err := v.replica.Stat(id)
			if err != nil && !errors.Is(err, api.ErrNotFound) {
				return nil, err
			}
			if child, err = api.ParseVolumeID(stat.Target); err != nil {
				continue // it has just been removed
			}
		}
		points[id] = child
	}
	return points, nil
}

// updateChildNotes gives a child what it needs to authorize v's members, and v's own guests.
func (v *Volume) updateChildNotes(child *Volume) error {
	below, err := child.replica.Notes()
	if err != nil || notes(below).access(v.ID()) == "" {
		return err
	}
	lacking := notes(below).inherit(child.ID(), v.ID(), v.propagated.members, v.propagated.notes)
	if len(lacking) == 0 {
		return nil
	}
	return unlessReadOnly(child.replica.SetNotes(lacking))
}

// updatePointTable writes the table of one of v's points, but only if the child knows v as a
// parent: merely making a point must not reveal where a volume is stored. If the child's
// records have not changed, only this node's own addresses can have, which a child without
// other members does not record.
func (v *Volume) updatePointTable(point api.ObjectID, child *Volume, news bool) error {
	if !news && len(child.replica.Members()) > 1 {
		return nil
	}
	below, err := child.replica.Notes()
	access := notes(below).access(v.ID())
	if err != nil || access == "" {
		return err
	}
	if err := writeTable(v, point, child, access == closed); !errors.Is(err, api.ErrStale) {
		return unlessReadOnly(err)
	}
	return nil
}
