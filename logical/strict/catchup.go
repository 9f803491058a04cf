package strict

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"ficus/api"
	"ficus/logical/strict/internal/table"
	"ficus/physical"
	"ficus/vv"
)

// This file brings the replica in line with the table. It waits until every accepted update is
// shown, and detects uncommitted updates: those that arrived by ordinary reconciliation, and
// that no primary is going to commit.

const (
	// askAllAfter is how long only the source of the latest updates is pulled from.
	askAllAfter = 700 * time.Millisecond
	// measureAfter delays the check for a full disk, so that a new pull can find room that was
	// freed since the last one.
	measureAfter = 2 * askAllAfter
	// saveEvery is how often a node stores how far it has looked for strays.
	saveEvery = time.Minute
)

type catchUpState struct {
	// checking guards all but the last.
	checking sync.Mutex
	// checked covers the updates that have been looked at. Those in the folder that were
	// not accepted then are in unaccepted, by their authors.
	checked    vv.Vector
	unaccepted map[api.MemberID]vv.Vector
	saved      time.Time

	// last is guarded by the folder's lock.
	last comparison
}

// comparison is the result of comparing the replica with a table.
type comparison struct {
	table       *table.Table
	merges      uint64
	uncommitted bool
}

func (f *folder) inside(id api.ObjectID) (bool, error) {
	s, err := f.locate(id)
	return s.folder == f, err
}

// unshown lists the updates in the folder that are known here, and not shown.
func (f *folder) unshown() (touches []physical.Touch, stamps []vv.Stamp, err error) {
	all, err := f.replica.Unshown()
	for _, touch := range all {
		if inside, err := f.inside(touch.ID); err != nil {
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

// behind lists the objects with one of some updates that is not shown.
func (f *folder) behind(updates vv.Vector) ([]physical.Touch, error) {
	touches, _, err := f.unshown()
	return slices.DeleteFunc(touches, func(touch physical.Touch) bool {
		return !slices.ContainsFunc(touch.Origins, func(o api.Origin) bool { return updates.Has(o.Stamp) })
	}), err
}

// checkRoom fails if some updates wait for bytes that do not fit the disk.
func (f *folder) checkRoom(updates vv.Vector) error {
	behind, err := f.behind(updates)
	if err == nil && slices.ContainsFunc(behind, func(touch physical.Touch) bool { return touch.NoRoom }) {
		return errNoRoom
	}
	return err
}

// shows reports whether the folder shows some updates. It lets go of whatever holds them back.
func (f *folder) shows(updates vv.Vector) (bool, error) {
	if !f.replica.Glance().Knowledge.Covers(updates) {
		return false, nil
	}
	behind, err := f.behind(updates)
	if err != nil || len(behind) == 0 {
		return err == nil, err
	}
	for _, touch := range behind {
		if !touch.Lacking {
			f.closeUnderlying(touch.ID)
		}
	}
	if err := errors.Join(f.replica.Seal(), f.replica.Publish()); err != nil {
		return false, err
	}
	behind, err = f.behind(updates)
	return len(behind) == 0, err
}

// pull starts pulls from one member, or from all. The caller holds f.mu.
func (f *folder) pull(source api.MemberID, all bool) {
	for _, m := range f.replica.Members() {
		if m.ID == f.self || m.Retired || f.pulling[m.ID] || !all && m.ID != source {
			continue
		}
		f.pulling[m.ID] = true
		go func() {
			_ = f.options.Network.Pull(f.ctx, m.ID, all) // the waiter retries
			f.mu.Lock()
			f.broadcast()
			f.mu.Unlock()
			time.Sleep(pollEvery)
			f.mu.Lock()
			defer f.mu.Unlock()
			delete(f.pulling, m.ID)
		}()
	}
}

// makeDurable returns once some updates are durable here, with their bytes.
func (f *folder) makeDurable(ctx context.Context, from api.MemberID, updates vv.Vector) error {
	for pulls := 0; ; pulls++ {
		if f.replica.Standing().Knowledge.Covers(updates) {
			behind, err := f.behind(updates)
			if err != nil {
				return err
			} else if !slices.ContainsFunc(behind, func(touch physical.Touch) bool { return touch.Lacking }) {
				return f.replica.Sync()
			}
		}
		if pulls == 2 {
			return cmp.Or(f.checkRoom(updates), fmt.Errorf("%w: a voter did not get all the bytes", api.ErrAbsent))
		}
		if err := f.options.Network.Pull(ctx, from, pulls > 0); err != nil {
			return err
		}
	}
}

// catchUp returns once the folder shows all that was accepted before the call.
func (f *folder) catchUp(p waitLimit) (comparison, error) {
	f.mu.Lock()
	target, last := f.table, f.catchUpState.last
	f.mu.Unlock()
	if last.table == target && last.merges == f.merges.Load() {
		return last, nil
	}
	for began := time.Now(); ; {
		if result, caughtUp, err := f.compare(target); caughtUp || err != nil {
			return result, err
		}
		if time.Since(began) > measureAfter {
			if err := f.checkRoom(target.Accepted); err != nil {
				return comparison{}, err
			}
		}
		f.mu.Lock()
		f.pull(target.Source, time.Since(began) > askAllAfter)
		err := f.pause(p)
		f.mu.Unlock()
		if err != nil {
			return comparison{}, err
		}
	}
}

func (f *folder) compare(target *table.Table) (result comparison, caughtUp bool, err error) {
	f.catchUpState.checking.Lock()
	defer f.catchUpState.checking.Unlock()
	result = comparison{table: target, merges: f.merges.Load()}
	if caughtUp, err = f.shows(target.Accepted); !caughtUp || err != nil {
		return result, false, err
	}
	if err := errors.Join(f.alignSiblings(target), f.scan(target.Accepted)); err != nil {
		return result, false, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for author, updates := range f.catchUpState.unaccepted {
		session := f.table.SessionOf(author)
		primary := slices.ContainsFunc(f.table.Delegations, func(h table.Delegation) bool { return h.Session == session && h.Primary() })
		result.uncommitted = result.uncommitted || !primary && !f.table.Accepted.Covers(updates)
	}
	f.catchUpState.last = result
	return result, true, nil
}

// scan looks at what has changed since it last did. It needs the checking lock.
func (f *folder) scan(accepted vv.Vector) error {
	l, setting := &f.catchUpState, fmt.Sprint("strict/checked/", f.id)
	if l.unaccepted == nil {
		value, err := f.replica.Setting(setting)
		if err != nil {
			return err
		}
		l.unaccepted = map[api.MemberID]vv.Vector{}
		if len(value) >= 16 && string(value[:16]) == fmt.Sprintf("%016x", uint64(f.group)) {
			l.checked, _ = vv.Patch(nil, value[16:]) // else all is looked at again
		}
	}
	maps.DeleteFunc(l.unaccepted, func(_ api.MemberID, updates vv.Vector) bool { return accepted.Covers(updates) })
	known := l.checked.Join(accepted)
	shown, err := f.shownUpdates()
	if err != nil || known.Covers(shown) {
		return err
	}
	ids, err := f.replica.ChangedSince(known)
	ids = slices.DeleteFunc(ids, func(id api.ObjectID) bool {
		inside, insideErr := f.inside(id)
		err = errors.Join(err, insideErr)
		return !inside
	})
	touches, touchesErr := f.replica.Touches(ids...)
	if err = errors.Join(err, touchesErr); err != nil {
		return err
	}
	for _, touch := range touches {
		for _, o := range touch.Origins {
			// A version made here since may have replaced the one that is to be committed.
			if !known.Has(o.Stamp) && (shown.Has(o.Stamp) || o.Author == f.self) {
				l.unaccepted[o.Author] = l.unaccepted[o.Author].With(o.Stamp)
			}
		}
	}
	if l.checked = l.checked.Join(shown); len(l.unaccepted) > 0 || time.Since(l.saved) < saveEvery {
		return nil
	}
	l.saved = time.Now()
	return f.replica.QueueSetting(setting, append(fmt.Appendf(nil, "%016x", uint64(f.group)), l.checked.Diff(nil)...))
}

// shownUpdates is this replica's knowledge, up to what the folder does not show.
func (f *folder) shownUpdates() (vv.Vector, error) {
	knowledge := f.replica.Standing().Knowledge
	_, unshown, err := f.unshown()
	return knowledge.Before(unshown), err
}
