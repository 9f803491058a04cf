// Package tracker compares a strict folder in the local replica with the updates that its
// group has accepted: which of them are shown, and which others have arrived. It knows
// nothing of raft, leases or the network.
package tracker

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/vv"
)

// saveEvery is how often scan stores its progress.
const saveEvery = time.Minute

var errNoRoom = fmt.Errorf("%w, so the strict folder's latest data does not fit", api.ErrNoSpace)

// Tracker follows one strict folder. Set the exported fields before use.
type Tracker struct {
	Replica *physical.Replica
	Self    api.MemberID
	Folder  api.ObjectID
	// Group tells this folder's stored progress from that of an earlier time it was strict.
	Group uint64
	// Inside reports whether an object lies in the folder.
	Inside func(api.ObjectID) (bool, error)
	// CloseHandles closes the handles that keep a newer version of a file from being shown.
	CloseHandles func(api.ObjectID)

	// checked covers the updates that scan has looked at. Those in the folder that were
	// not accepted then are in unaccepted, by their authors.
	checked    vv.Vector
	unaccepted map[api.MemberID]vv.Vector
	saved      time.Time
}

// unshown lists the updates in the folder that are known here, and not shown.
func (t *Tracker) unshown() (touches []physical.Touch, stamps []vv.Stamp, err error) {
	all, err := t.Replica.Unshown()
	for _, touch := range all {
		if inside, err := t.Inside(touch.ID); err != nil {
			return nil, nil, err
		} else if inside {
			touches = append(touches, touch)
			for _, origin := range touch.Origins {
				stamps = append(stamps, origin.Stamp)
			}
		}
	}
	return touches, stamps, err
}

// behind lists the objects that have one of the given updates, and do not show it yet.
func (t *Tracker) behind(updates vv.Vector) ([]physical.Touch, error) {
	touches, _, err := t.unshown()
	return slices.DeleteFunc(touches, func(touch physical.Touch) bool {
		return !slices.ContainsFunc(touch.Origins, func(o api.Origin) bool { return updates.Has(o.Stamp) })
	}), err
}

// CheckRoom fails if some updates wait for bytes that do not fit the disk.
func (t *Tracker) CheckRoom(updates vv.Vector) error {
	behind, err := t.behind(updates)
	if err == nil && slices.ContainsFunc(behind, func(touch physical.Touch) bool { return touch.NoRoom }) {
		return errNoRoom
	}
	return err
}

// Shows reports whether the folder shows some updates. It first closes and seals
// whatever defers them.
func (t *Tracker) Shows(updates vv.Vector) (bool, error) {
	if !t.Replica.CachedStatus().Knowledge.Covers(updates) {
		return false, nil
	}
	behind, err := t.behind(updates)
	if err != nil || len(behind) == 0 {
		return err == nil, err
	}
	for _, touch := range behind {
		if !touch.Lacking {
			t.CloseHandles(touch.ID)
		}
	}
	if err := errors.Join(t.Replica.Seal(), t.Replica.Publish()); err != nil {
		return false, err
	}
	behind, err = t.behind(updates)
	return len(behind) == 0, err
}

// Unaccepted returns the updates in the folder that accepted does not cover, by their
// authors. It looks only at what has changed since the last call. Calls must not overlap,
// and the result is valid until the next.
func (t *Tracker) Unaccepted(accepted vv.Vector) (map[api.MemberID]vv.Vector, error) {
	err := t.scan(accepted)
	return t.unaccepted, err
}

func (t *Tracker) scan(accepted vv.Vector) error {
	setting := fmt.Sprint("strict/checked/", t.Folder)
	if t.unaccepted == nil {
		value, err := t.Replica.Setting(setting)
		if err != nil {
			return err
		}
		t.unaccepted = map[api.MemberID]vv.Vector{}
		if len(value) >= 16 && string(value[:16]) == fmt.Sprintf("%016x", t.Group) {
			t.checked, _ = vv.Patch(nil, value[16:]) // else all is looked at again
		}
	}
	maps.DeleteFunc(t.unaccepted, func(_ api.MemberID, updates vv.Vector) bool { return accepted.Covers(updates) })
	known := t.checked.Join(accepted)
	shown, err := t.ShownUpdates()
	if err != nil || known.Covers(shown) {
		return err
	}
	ids, err := t.Replica.ChangedSince(known)
	ids = slices.DeleteFunc(ids, func(id api.ObjectID) bool {
		inside, insideErr := t.Inside(id)
		err = errors.Join(err, insideErr)
		return !inside
	})
	touches, touchesErr := t.Replica.Touches(ids...)
	if err = errors.Join(err, touchesErr); err != nil {
		return err
	}
	for _, touch := range touches {
		for _, o := range touch.Origins {
			// A version made here since may have replaced the one that is to be committed.
			if !known.Has(o.Stamp) && (shown.Has(o.Stamp) || o.Author == t.Self) {
				t.unaccepted[o.Author] = t.unaccepted[o.Author].With(o.Stamp)
			}
		}
	}
	if t.checked = t.checked.Join(shown); len(t.unaccepted) > 0 || time.Since(t.saved) < saveEvery {
		return nil
	}
	t.saved = time.Now()
	return t.Replica.QueueSetting(setting, append(fmt.Appendf(nil, "%016x", t.Group), t.checked.Diff(nil)...))
}

// ShownUpdates is the replica's knowledge, cut off before the first update of each writer
// that the folder does not show.
func (t *Tracker) ShownUpdates() (vv.Vector, error) {
	knowledge := t.Replica.Status().Knowledge
	_, unshown, err := t.unshown()
	return knowledge.Before(unshown), err
}

// Stores reports whether the replica has some updates, with their bytes.
func (t *Tracker) Stores(updates vv.Vector) (bool, error) {
	if !t.Replica.Status().Knowledge.Covers(updates) {
		return false, nil
	}
	behind, err := t.behind(updates)
	return err == nil && !slices.ContainsFunc(behind, func(touch physical.Touch) bool { return touch.Lacking }), err
}
