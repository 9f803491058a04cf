package restore

import (
	"context"
	"fmt"
	"path"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/history"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/view"
)

// chosenVersion is the version of a path that a restore is to bring back.
type chosenVersion struct {
	api.Version
	// Ended has no ID if the version is still at the path.
	Ended *api.Event
	// Previous says that no stamp was given, so the version is meant to be the last one replaced.
	Previous bool
}

// restoreVersion makes a path hold a version again. A file that is there keeps its
// attributes, and is dated now so that build tools notice.
func restoreVersion(ctx context.Context, replica *core.Replica, request Request, version chosenVersion) error {
	before := api.TimeOf(replica.Tree.Now())
	if version.Ended.ID != 0 {
		before = version.Ended.Time - 1
	}
	then, err := newPast(replica, before, false)
	if err != nil {
		return err
	}
	e := newEditor(ctx, then, request)
	old, err := e.stateOf(version)
	if err != nil {
		return err
	}
	folders, err := history.NewFolders(replica)
	if err != nil {
		return err
	}
	dir, name := path.Split(e.Path)
	_, taken := e.occupied(e.Path) // an existing file stays shared or local, as it is
	parent, err := e.folderAt(dir, old.Local || taken, e.foldersAbove(folders, version.Ended.Place))
	if err != nil {
		return err
	}
	at := api.Place{Parent: parent, Name: name}
	changed, err := e.apply(&old.Content, func(tx *view.Tx, r fsops.Restorer) (bool, error) { return put(tx, r, at, &old) }, at)
	if err != nil {
		return err
	}
	problem := e.damageTo(&old.Content, changed)
	if version.Previous && problem == nil {
		err = e.replica.Tree.Events(version.Ended.ID, func(event api.Event) bool {
			if event.Place == at && history.IsThinned(&event) && history.WasShown(&event) {
				problem = errEarlier(version.Ended.Time)
			}
			return problem == nil
		})
	}
	if err == nil {
		err = e.report(at, e.Path, changed, problem)
	}
	if err != nil {
		return err
	}
	return e.finish()
}

func (e *editor) stateOf(version chosenVersion) (view.State, error) {
	gone, err := e.replica.Tree.Recall(version.Content.Stamp)
	if err != nil {
		return view.State{}, err
	} else if !gone.IsEmpty() {
		state := stateIn(&api.Event{Gone: gone, Prior: version.Ended.Prior})
		e.guessLocal(&state)
		return state, nil
	}
	// It is not in history, so it still exists: as a side of a conflict, or under another name.
	now, err := e.look(version.Object)
	if now.Kind == 0 {
		now.Attributes = view.AttributesOf(&api.Object{Kind: version.Kind}, 0)
	}
	now.Kind, now.Content, now.Mtime = version.Kind, version.Content, version.Content.Mtime
	return now.State, err
}

func put(tx *view.Tx, r fsops.Restorer, at api.Place, old *view.State) (bool, error) {
	row, err := tx.Lookup(at)
	switch {
	case err != nil: // Create says what is wrong
	case row.Known.Kind == old.Kind:
		return r.Rewrite(at, row, &old.Content, nil)
	case row.Known.Kind == api.KindDir:
		return false, errFolderInTheWay
	default:
		if err := r.Unlink(at); err != nil {
			return false, err
		}
	}
	_, err = r.Create(at, old)
	return true, err
}

var errFolderInTheWay = fmt.Errorf("%w now; move that away first", api.ErrIsDir)
