package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/history"
	"ficus/physical/internal/tree/changes"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/view"
)

// RemovalGap is the longest pause within what counts as one `rm -r`.
const RemovalGap = 10 * time.Second

// Removal is a logged removal whose path is still missing.
type Removal struct {
	Time api.Time
	// Path is where the removed object belongs now.
	Path string
	// Graft is the volume that the object led to, if it was a graft point.
	Graft *api.VolumeID

	placed
	shown bool
}

// step is an event at or below the path.
type step struct {
	Removal
	removal bool
}

// Removals lists the removals at or below a path, the latest first. It goes back as far as the
// last change to any object that they removed, however long the pauses between them.
func Removals(replica *core.Replica, top string) ([]Removal, error) {
	folders, err := history.NewFolders(replica)
	if err != nil {
		return nil, err
	}
	return removals(replica, folders, top)
}

func removals(replica *core.Replica, folders *history.Folders, top string) ([]Removal, error) {
	// Match by the folders' present names first, so that a removed file follows its renamed
	// folder. Only if that finds nothing, match by the paths as they were logged.
	found, err := removalsBy(replica, top, func(event *api.Event) string { return folders.Path(event.Place, event.Path) })
	if err = cmp.Or(err, folders.Err()); err != nil || len(found) > 0 {
		return found, err
	}
	return removalsBy(replica, top, func(event *api.Event) string { return event.Path })
}

func removalsBy(replica *core.Replica, top string, pathOf func(*api.Event) string) (found []Removal, err error) {
	var steps []step
	standing := map[string]bool{}
	err = replica.Tree.Events(0, func(event api.Event) bool {
		if event.Place.IsZero() || event.Kind == api.AutoResolved || event.Kind == api.Conflicted || event.Kind == api.Touched {
			return true
		}
		if path := pathOf(&event); history.Below(top, path) {
			step := stepOf(&event, path, top)
			// SQLite removes a journal to commit. Bringing that back would undo the commit.
			if database, isJournal := view.DatabaseName(path); isJournal && event.Prior.Local && standing[database] {
				step.removal = false
			}
			steps, standing[path] = append(steps, step), event.Kind != api.Removed
		}
		return true
	})
	removed := map[api.ObjectID]bool{}
	for _, step := range slices.Backward(steps) {
		// An object that was removed later was still being changed here, so the run began after this.
		if err != nil || !step.removal && removed[step.object] {
			break
		}
		missing := false
		if step.removal {
			err = replica.View(func(tx *view.Tx) error {
				there, _ := walk(tx, split(step.Path))
				_, absent := tx.Lookup(step.place)
				missing = there == nil && absent != nil
				return nil
			})
		}
		if missing {
			found, removed[step.object] = append(found, step.Removal), true
		}
	}
	return found, err
}

func stepOf(event *api.Event, path, top string) step {
	s := step{Removal: Removal{Time: event.Time, Path: path, placed: placed{event.Object, event.Place}, shown: history.WasShown(event)}}
	s.removal = event.Kind == api.Removed && (path == top || event.Note != changes.NameStays && !isLock(event))
	if event.Gone.Kind == api.KindGraft && len(event.Gone.Contents) > 0 {
		if volume, err := api.ParseVolumeID(event.Gone.Contents[0].Target); err == nil {
			s.Graft = &volume
		}
	}
	return s
}

// isLock recognises the empty lock files that git removes at the end of a command. Restoring
// one, with a folder that was removed just after, would lock the repository.
func isLock(event *api.Event) bool {
	contents := event.Gone.Contents
	return event.Gone.Kind == api.KindFile && strings.HasSuffix(event.Place.Name, ".lock") && len(contents) > 0 && contents[0].Data.Size == 0
}

// RunStart returns when the latest run of some removals began. There must be at least one.
func RunStart(removals []Removal) api.Time {
	removals = slices.SortedFunc(slices.Values(removals), func(a, b Removal) int { return cmp.Compare(b.Time, a.Time) })
	start := removals[0].Time
	for _, removal := range removals {
		if time.Duration(start-removal.Time) > RemovalGap {
			break
		}
		start = min(start, removal.Time)
	}
	return start
}

// undoRemovals brings back what was removed since a time, or with nil in the latest run of
// removals. It leaves alone what still exists, and what has only moved.
func undoRemovals(ctx context.Context, replica *core.Replica, request Request, since *api.Time) error {
	folders, err := history.NewFolders(replica)
	if err != nil {
		return err
	}
	run, err := removals(replica, folders, request.Path)
	if err != nil {
		return err
	}
	if since == nil && len(run) > 0 {
		since = new(RunStart(run))
	}
	if run = slices.DeleteFunc(run, func(r Removal) bool { return r.Time < *since }); len(run) == 0 {
		return fmt.Errorf("%w among the removals in history", api.ErrNotFound)
	}
	then, err := newPast(replica, run[len(run)-1].Time-1, true)
	if err != nil {
		return err
	}
	e := newEditor(ctx, then, request)
	// Folders come before their entries. Of those at one path, the latest that was shown counts.
	slices.SortStableFunc(run, func(a, b Removal) int {
		switch {
		case a.Path != b.Path || a.shown == b.shown:
			return strings.Compare(a.Path, b.Path)
		case a.shown:
			return -1
		}
		return 1
	})
	u := undoer{e, folders, map[api.ObjectID]api.ObjectID{}}
	for _, removal := range slices.CompactFunc(run, func(a, b Removal) bool { return a.Path == b.Path }) {
		at, changed, err := u.undo(&removal)
		if err := e.report(at, removal.Path, changed, err); err != nil {
			return err
		}
	}
	return e.finish()
}

type undoer struct {
	*editor
	folders *history.Folders
	// again maps a removed file that had several links to its new copy, so that those can be linked too.
	again map[api.ObjectID]api.ObjectID
}

func (u undoer) undo(removal *Removal) (at api.Place, changed bool, err error) {
	old, err := u.object(removal.object, removal.place)
	if err != nil {
		return at, false, err
	}
	dir, name := path.Split(removal.Path)
	parent, err := u.folderAt(dir, old.Local, u.foldersAbove(u.folders, removal.place))
	if at = (api.Place{Parent: parent, Name: name}); err != nil {
		return at, false, err
	}
	if old.isDir() {
		_, err := u.folderAt(removal.Path, old.Local, func(int) (*entry, error) { return old, nil })
		return at, false, err
	}
	var made api.ObjectID
	changed, err = u.apply(&old.Content, func(tx *view.Tx, r fsops.Restorer) (bool, error) {
		// If the file still has another link, or has been restored at one, link it again.
		if row := tx.Row(cmp.Or(u.again[removal.object], removal.object)); row.Visible() {
			old.problem = nil
			return true, r.Link(row, at)
		} else if old.lost {
			return false, nil
		}
		row, err := r.Create(at, &old.State)
		if err == nil {
			made = row.ID()
		}
		return true, err
	}, at)
	if changed && !made.IsZero() && old.links > 1 {
		u.again[removal.object] = made
	}
	if errors.Is(old.problem, errNoAttributes) {
		old.problem = nil // it gets the attributes that it had when it was removed
	}
	return at, changed, cmp.Or(err, u.damageTo(&old.Content, changed), old.problem)
}
