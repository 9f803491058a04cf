// Package restore works out from the log what the tree was at an earlier time, and
// brings that back.
package restore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/history"
	"ficus/vv"
)

// Request is one restore. It only ever adds versions, and whatever it replaces or
// removes goes to history.
type Request struct {
	Path string
	// At most one of Version and At is set. With neither, a file gets its previous version, and
	// any other path gets back what the latest run of removals took.
	Version vv.Stamp
	At      *api.Time
	// RemovedSince gives the start of that run, for one that went through several volumes.
	RemovedSince *api.Time
	// Exact, with At, removes what was made since.
	Exact bool
	// Barred gives the folders in which nothing may be changed, and why.
	Barred map[api.ObjectID]error

	// Report is called for each path that was restored, or could not be restored as it was.
	Report func(path string, err error)
	// Newer, if set, is called for each object made since At, but not for those below it.
	Newer func(path string)
	// Remade, if set, is called for a new folder that replaces an earlier one, before it is filled.
	Remade func(was, now api.ObjectID, path string) error
}

// Run brings back a file or folder from history. It fails with api.ErrNotFound
// if history has no such thing, or does not go back so far.
func Run(ctx context.Context, log *history.Log, request Request) error {
	r := log.Replica
	if err := r.Seal(); err != nil {
		return err
	}
	_, stat, err := r.Find(request.Path)
	if err != nil && !core.IsAbsence(err) {
		return err
	}

	switch {
	case request.At != nil:
		var reach history.Coverage
		if reach, err = log.Coverage(0); err == nil {
			err = rewind(ctx, r, request, *request.At, reach, request.Exact)
		}
	case !request.Version.IsZero() || stat.Kind != 0 && stat.Kind != api.KindDir:
		var version chosenVersion
		if version, err = chooseVersion(log, request.Path, request.Version, stat.Kind); err == nil {
			err = restoreVersion(ctx, r, request, version)
		}
	default:
		err = undoRemovals(ctx, r, request, request.RemovedSince)
		if errors.Is(err, api.ErrNotFound) && stat.Kind == 0 && request.RemovedSince == nil {
			// A version inherited from a member that has left has no removal in this log.
			if version, none := chooseVersion(log, request.Path, vv.Stamp{}, 0); none == nil && version.Ended.Kind == api.Inherited {
				err = restoreVersion(ctx, r, request, version)
			}
		}
	}
	return errors.Join(err, r.Sync())
}

// chooseVersion finds one of a path's versions, or without a stamp the previous one.
func chooseVersion(log *history.Log, path string, stamp vv.Stamp, present api.Kind) (chosenVersion, error) {
	all, err := log.History(path)
	if err != nil {
		return chosenVersion{}, err
	}
	shown := slices.IndexFunc(all, func(v history.Revision) bool { return v.Shown })
	fitting := slices.DeleteFunc(slices.Clone(all), func(v history.Revision) bool {
		if stamp.IsZero() {
			return v.Ended.ID == 0 || shown >= 0 && v.Content.SameBytes(&all[shown].Content)
		}
		return v.Content.Stamp != stamp
	})
	if len(fitting) == 0 {
		return chosenVersion{}, fmt.Errorf("%w in history", api.ErrNotFound)
	}
	// Of siblings that ended together, the one that was shown is the previous version.
	v := fitting[max(0, slices.IndexFunc(fitting, func(v history.Revision) bool {
		return v.Ended.Time == fitting[0].Ended.Time && history.WasShown(&v.Ended)
	}))]
	if strings.HasPrefix(v.Path, path+"/") || present == api.KindDir {
		return chosenVersion{}, fmt.Errorf("%w; that version belongs to %q", api.ErrIsDir, v.Path)
	}
	return chosenVersion{Version: v.Version, Ended: &v.Ended, Previous: stamp.IsZero()}, nil
}
