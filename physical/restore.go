package physical

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/vv"
)

// removalGap is the longest pause within what counts as one `rm -r`.
const removalGap = 10 * time.Second

// Restoring is one restore. It only ever adds versions: whatever has been made
// since stays, and whatever it replaces goes to history.
type Restoring struct {
	Path string
	// At most one of these is set. With neither, a file gets its previous version,
	// and anything else what the latest run of removals took.
	Version vv.Stamp
	At      *api.Time
	// Report is told of each path that was restored, or could not be.
	Report func(path string, err error)
}

type restorer struct {
	Restoring
	ctx     context.Context
	replica *Replica
	past    *past
	// removedOnly leaves alone what is there, and what has merely moved.
	removedOnly bool
	links       map[api.ObjectID]api.ObjectID
}

// Restore brings back a file or folder from history. It fails with api.ErrNotFound
// if history has no such thing.
func (r *Replica) Restore(ctx context.Context, restoring Restoring) error {
	if err := r.Seal(); err != nil {
		return err
	}
	s := &restorer{Restoring: restoring, ctx: ctx, replica: r, links: map[api.ObjectID]api.ObjectID{}}
	_, stat, err := r.Find(s.Path)
	switch {
	case err != nil && !isAbsence(err):
		return err
	case s.At != nil:
		s.past, err = r.pastBefore(func(event api.Event) bool { return event.Time > *s.At })
	case !s.Version.IsZero() || stat.Kind != 0 && stat.Kind != api.KindDir:
		return errors.Join(s.version(), r.Sync())
	default:
		var first api.EventID
		if first, err = s.latestRemovals(); err == nil {
			s.removedOnly = true
			s.past, err = r.pastBefore(func(event api.Event) bool { return event.ID >= first })
		}
	}
	if err != nil {
		return err
	}
	found, err := s.past.find(s.Path)
	if err != nil {
		return err
	} else if len(found) == 0 {
		return fmt.Errorf("%w at that time, as far as history goes", api.ErrNotFound)
	}
	if s.Path == "" {
		return errors.Join(s.folder(api.Root, found, ""), r.Sync())
	}
	at, err := s.place()
	if err == nil {
		err = s.entry(at, found, s.Path)
	}
	return errors.Join(err, r.Sync())
}

func (s *restorer) place() (api.Place, error) {
	dir, name := path.Split(s.Path)
	parent, _, err := s.replica.MakeFolder(dir)
	return api.Place{Parent: parent, Name: name}, err
}

// version restores one version of a file.
func (s *restorer) version() error {
	history, err := s.replica.History(s.Path)
	if err != nil {
		return err
	}
	shown := slices.IndexFunc(history, func(v Revision) bool { return v.Shown })
	i := slices.IndexFunc(history, func(v Revision) bool {
		if s.Version.IsZero() {
			return v.Ended.ID != 0 && (shown < 0 || !v.Content.SameBytes(&history[shown].Content))
		}
		return v.Content.Stamp == s.Version
	})
	if i < 0 {
		return fmt.Errorf("%w in history", api.ErrNotFound)
	}
	if _, stat, _ := s.replica.Find(s.Path); strings.HasPrefix(history[i].Path, s.Path+"/") || stat.Kind == api.KindDir {
		return fmt.Errorf("%w; that version belongs to %q", api.ErrIsDir, history[i].Path)
	}
	old, err := s.replica.Recall(history[i].Content.Stamp)
	if err == nil && old.IsEmpty() {
		// It still stands, as a side of a conflict or under another name.
		old, _, err = (&past{replica: s.replica}).object(history[i].Object)
		old.Kind, old.Contents = history[i].Kind, []api.Content{history[i].Content}
	}
	if err != nil {
		return err
	}
	at, err := s.place()
	if err == nil {
		_, err = s.put(at, &old, s.Path)
	}
	return err
}

func (s *restorer) put(at api.Place, old *api.Object, path string) (id api.ObjectID, err error) {
	r, changed := s.replica, false
	restore := func(tx *tree.Tx) error {
		if row, err := tx.Lookup(at); err == nil {
			r.keepStat(tx, row)
		}
		row, did, err := tx.Restore(at, old)
		if changed = did; err == nil {
			id = row.ID()
		}
		return err
	}
	err = r.withBytes(s.ctx, func() []api.Ref { return old.Contents[0].Refs() }, func() error { return r.update(kv.Growth, restore) })
	if changed && err == nil {
		s.Report(path, nil)
	}
	return id, err
}

// entry restores a name from the objects that went by it.
func (s *restorer) entry(at api.Place, ids []api.ObjectID, path string) error {
	var old api.Object
	var dirs []api.ObjectID
	for _, id := range ids {
		object, standing, err := s.past.object(id)
		if err != nil {
			return err
		}
		// A file that has lost only one of its names is missing all the same.
		if moved := standing && s.removedOnly && s.hasMoved(id, at); moved || object.Kind == 0 {
			continue
		}
		if object.Kind == api.KindDir {
			dirs = append(dirs, id)
		}
		if old.Kind == 0 || object.Kind == api.KindDir && old.Kind != api.KindDir {
			if old, old.ID = object, id; standing && s.removedOnly && object.Kind != api.KindDir {
				s.links[id] = id
			}
		}
	}
	present, err := s.replica.Lookup(at)
	there := err == nil
	switch {
	case old.Kind == 0, s.removedOnly && there && (present.Kind != api.KindDir || old.Kind != api.KindDir):
		return nil
	case s.removedOnly && isLock(at.Name, &old):
		return nil
	case !there && !s.links[old.ID].IsZero():
		if _, err = s.replica.Outside().Link(s.links[old.ID], at); err == nil {
			s.Report(path, nil)
		}
		return err
	}
	id, err := s.put(at, &old, path)
	if err != nil || old.Kind != api.KindDir {
		s.links[old.ID] = id
		return err
	}
	return s.folder(id, dirs, path)
}

// hasMoved reports whether an object was given a new name, other than at a place.
func (s *restorer) hasMoved(id api.ObjectID, at api.Place) (moved bool) {
	_ = s.replica.view(func(tx *tree.Tx) error { // a failure shows in the restore that follows
		moved = slices.ContainsFunc(tx.Row(id).Spots, func(spot tree.Spot) bool {
			return spot.Place != at && s.past.moved[placed{id, spot.Place}]
		})
		return nil
	})
	return moved
}

// isLock recognises what git removes at the end of a command. Bringing that back
// with a folder that was removed just after would lock the repository.
func isLock(name string, old *api.Object) bool {
	return old.Kind == api.KindFile && strings.HasSuffix(name, ".lock") && old.Contents[0].Data.Size == 0
}

func (s *restorer) folder(dir api.ObjectID, was []api.ObjectID, top string) error {
	entries, err := s.past.entries(was)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		err := s.entry(api.Place{Parent: dir, Name: name}, entries[name], path.Join(top, name))
		if errors.Is(err, api.ErrIsDir) || errors.Is(err, api.ErrBusy) || errors.Is(err, api.ErrAbsent) {
			s.Report(path.Join(top, name), err)
		} else if err := errors.Join(err, s.ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// latestRemovals returns the first event of the latest run of removals, at or
// below the path, that has left something missing.
func (s *restorer) latestRemovals() (api.EventID, error) {
	type step struct {
		id      api.EventID
		time    api.Time
		object  api.ObjectID
		removal bool
	}
	r, top := s.replica, s.Path
	var steps []step
	// A folder above may have had another name then.
	at, _, missing := r.Find(s.Path)
	err := r.Events(0, func(event api.Event) bool {
		if missing != nil && event.Kind == api.Removed && event.Place == at {
			top = event.Path
		}
		return missing != nil
	})
	err = errors.Join(err, r.Events(0, func(event api.Event) bool {
		if below(top, event.Path) && event.Kind != api.Settled && event.Kind != api.Conflicted {
			steps = append(steps, step{event.ID, event.Time, event.Object, event.Kind == api.Removed})
		}
		return true
	}))
	var first step
	removed := map[api.ObjectID]bool{}
	for _, step := range slices.Backward(steps) {
		if first.id == 0 && step.removal && err == nil {
			step.removal, err = s.stillMissing(step.id, top)
		}
		// What the run removed was still being worked on, so the run began after this.
		if first.id != 0 && (time.Duration(first.time-step.time) > removalGap || !step.removal && removed[step.object]) {
			break
		}
		if step.removal {
			first, removed[step.object] = step, true
		}
	}
	if err == nil && first.id == 0 {
		err = fmt.Errorf("%w among the removals in history", api.ErrNotFound)
	}
	return first.id, err
}

func (s *restorer) stillMissing(id api.EventID, top string) (bool, error) {
	event, err := s.replica.tree.Event(id)
	if err != nil || len(event.Gone.Contents) > 0 && isLock(event.Place.Name, &event.Gone) {
		return false, err
	}
	if _, err := s.replica.Lookup(event.Place); err == nil {
		return false, nil
	}
	if _, _, err = s.replica.Find(path.Join(s.Path, strings.TrimPrefix(event.Path, top))); isAbsence(err) {
		return true, nil
	}
	return false, err
}
