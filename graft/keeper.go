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
	// keepDelay gathers a burst of changes into one look.
	keepDelay = 500 * time.Millisecond
	// keepRetry is how long a volume waits whose tables could not be written.
	keepRetry = time.Minute
)

// keeper carries news between the volumes that this node stores: a child's members
// up to the points that name it, and a parent's retirements down to its children.
// It acts on a change of the source alone, never of the copy, so two nodes that
// disagree for a while do not overwrite each other for ever.
type keeper struct {
	stirred chan struct{}
	working sync.Mutex // also guards each volume's kept

	mu    sync.Mutex
	queue []*Volume
}

// kept is a volume as the keeper last saw it.
type kept struct {
	members []api.Member
	notes   notes
	points  map[api.ObjectID]api.VolumeID
}

// NotifyChanged says that a replica has changed. It is cheap, and takes no lock of the replica's.
func (n *Node) NotifyChanged(id api.VolumeID) {
	if stored, found := n.volumes.Load(id); found {
		stored.(*Volume).stir()
	}
}

func (v *Volume) stir() {
	if v.stirred.Swap(true) {
		return
	}
	k := &v.node.keeper
	k.mu.Lock()
	defer k.mu.Unlock()
	k.queue = append(k.queue, v)
	select {
	case k.stirred <- struct{}{}:
	default:
	}
}

// Run calls Settle after every change, until ctx ends.
func (n *Node) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-n.keeper.stirred:
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(keepDelay):
			n.Propagate()
		}
	}
}

// Propagate brings tables and rosters up to date, and ends the visits of those who
// are no longer welcome.
func (n *Node) Propagate() {
	k := &n.keeper
	k.working.Lock()
	defer k.working.Unlock()
	for news := true; news; {
		k.mu.Lock()
		queue := k.queue
		k.queue, news = nil, false
		k.mu.Unlock()
		for _, v := range queue {
			v.stirred.Store(false)
			if n.Local(v.ID()) != v {
				continue
			}
			changed, err := v.keep()
			if news = news || changed && err == nil; err != nil {
				n.options.Log.Warn("cannot bring the grafts of a volume up to date", "volume", v.ID(), "error", err)
				v.kept = kept{}
				time.AfterFunc(keepRetry, v.stir)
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

// keep reports whether the volume's members or notes had changed.
func (v *Volume) keep() (changed bool, err error) {
	was, now := v.kept, kept{members: v.replica.Members()}
	if now.notes, err = v.replica.Notes(); err != nil {
		return false, err
	}
	if now.points, err = v.points(was.points); err != nil {
		return false, err
	}
	v.kept = now
	changed = !slices.EqualFunc(was.members, now.members, sameMember) || !maps.Equal(was.notes, now.notes)
	var errs []error
	for point, id := range now.points {
		if child := v.node.Local(id); child != nil && (changed || was.points[point] != id) {
			errs = append(errs, v.carryDown(child), v.carryUp(point, child, was.points[point] != id))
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
		if parent == nil || parent.kept.members == nil {
			continue // one that is yet to be looked at takes all its points for new
		}
		if was.notes.standing(id) != now.notes.standing(id) {
			errs = append(errs, parent.carryDown(v))
		}
		for point, child := range parent.kept.points {
			if child == v.ID() {
				errs = append(errs, parent.carryUp(point, v, true))
			}
		}
	}
	return true, errors.Join(append(errs, unlessReadOnly(v.dismiss(now.notes)))...)
}

// unlessReadOnly leaves to other members what this one may not write.
func unlessReadOnly(err error) error {
	if errors.Is(err, api.ErrReadOnly) || errors.Is(err, api.ErrRetired) {
		return nil
	}
	return err
}

// points returns the volume that each graft point names. A point's never changes.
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

// carryDown gives a child what it needs to judge v's members, and v's own guests.
func (v *Volume) carryDown(child *Volume) error {
	below, err := child.replica.Notes()
	if err != nil || notes(below).standing(v.ID()) == "" {
		return err
	}
	lacking := notes(below).inherit(child.ID(), v.ID(), v.kept.members, v.kept.notes)
	if len(lacking) == 0 {
		return nil
	}
	return unlessReadOnly(child.replica.SetNotes(lacking))
}

// carryUp writes the table of one of v's points, if the child knows v as a parent:
// a point alone must not draw out where a volume is. Unless the child has news,
// only this node's own addresses can have changed, which a child without other
// members does not record.
func (v *Volume) carryUp(point api.ObjectID, child *Volume, news bool) error {
	if !news && len(child.replica.Members()) > 1 {
		return nil
	}
	below, err := child.replica.Notes()
	standing := notes(below).standing(v.ID())
	if err != nil || standing == "" {
		return err
	}
	if err := writeTable(v, point, child, standing == closed); !errors.Is(err, api.ErrStale) {
		return unlessReadOnly(err)
	}
	return nil
}
