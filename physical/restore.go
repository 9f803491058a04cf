package physical

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"ficus/api"
	"ficus/physical/internal/history"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/vv"
)

// Restoring is one restore. It only ever adds versions, and whatever it replaces or
// removes goes to history.
type Restoring struct {
	Path string
	// At most one of these is set. With none, a file gets its previous version, and
	// anything else what the latest run of removals took.
	Version vv.Stamp
	At      *api.Time
	// RemovedSince says when that run began, where it went through several volumes.
	RemovedSince *api.Time
	// Exact, with At, removes what was made since.
	Exact bool
	// Barred gives the folders in which nothing may be changed, and why.
	Barred map[api.ObjectID]error

	// Report is told of each path that was restored, or could not be as it was.
	Report func(path string, err error)
	// Newer, if set, is told of what was made since At, but not of what lies below that.
	Newer func(path string)
	// Remade, if set, is told of a folder that stands for an earlier one, before it is filled.
	Remade func(was, now api.ObjectID, path string) error
}

// Restore brings back a file or folder from history. It fails with api.ErrNotFound
// if history has no such thing, or does not go back so far.
func (r *Replica) Restore(ctx context.Context, restoring Restoring) error {
	defer spareHistory(r)()
	if err := r.Seal(); err != nil {
		return err
	}
	_, stat, err := r.Find(restoring.Path)
	if err != nil && !isAbsence(err) {
		return err
	}
	log := logOf(r).editable(ctx)
	request := history.Request{Path: restoring.Path, Barred: restoring.Barred, Report: restoring.Report, Newer: restoring.Newer, Remade: restoring.Remade}
	switch {
	case restoring.At != nil:
		var reach history.Reach
		if reach, err = log.reach(0); err == nil {
			err = history.Rewind(ctx, log.Replica, request, *restoring.At, reach, restoring.Exact)
		}
	case !restoring.Version.IsZero() || stat.Kind != 0 && stat.Kind != api.KindDir:
		var version history.Version
		if version, err = chooseVersion(r, restoring.Path, restoring.Version, stat.Kind); err == nil {
			err = history.RestoreVersion(ctx, log.Replica, request, version)
		}
	default:
		err = history.UndoRemovals(ctx, log.Replica, request, restoring.RemovedSince)
		if errors.Is(err, api.ErrNotFound) && stat.Kind == 0 && restoring.RemovedSince == nil {
			// A file that came and went on a member that has left was never removed here.
			if version, none := chooseVersion(r, restoring.Path, vv.Stamp{}, 0); none == nil && version.Ended.Kind == api.Inherited {
				err = history.RestoreVersion(ctx, log.Replica, request, version)
			}
		}
	}
	return errors.Join(err, r.Sync())
}

// editable lets a restore change the tree. That adds no content, so it may use the reserve.
func (l eventLog) editable(ctx context.Context) eventLog {
	r := l.replica
	l.Update = func(places []api.Place, change func(*tree.Tx) error) error {
		return r.updateAs(kv.Relief, from(tree.FromVersions), func(tx *tree.Tx) error {
			for i := 0; len(r.open) > 0 && i < len(places); i++ {
				if row, err := tx.Lookup(places[i]); err == nil {
					r.keepStat(tx, row)
				}
			}
			return change(tx)
		})
	}
	l.WithBytes = func(refs []api.Ref, operation func() error) error {
		return r.withBytes(ctx, func() []api.Ref { return refs }, operation)
	}
	heal := sync.OnceFunc(func() { _, _ = r.heal(ctx) }) // what stays damaged is named
	l.Damaged = func(version *api.Content) bool {
		if len(r.blobs.Damaged()) == 0 {
			return false
		}
		heal()
		return slices.ContainsFunc(Roots(version), func(root api.BlobID) bool {
			readable, _ := r.blobs.Verifier().Readable(ctx, root, true) // false if it fails
			return !readable && r.stores(api.Ref{BlobID: root})
		})
	}
	return l
}

// chooseVersion finds one of a path's versions, or without a stamp the previous one.
func chooseVersion(r *Replica, path string, stamp vv.Stamp, present api.Kind) (history.Version, error) {
	all, err := r.History(path)
	if err != nil {
		return history.Version{}, err
	}
	shown := slices.IndexFunc(all, func(v Revision) bool { return v.Shown })
	fitting := slices.DeleteFunc(slices.Clone(all), func(v Revision) bool {
		if stamp.IsZero() {
			return v.Ended.ID == 0 || shown >= 0 && v.Content.SameBytes(&all[shown].Content)
		}
		return v.Content.Stamp != stamp
	})
	if len(fitting) == 0 {
		return history.Version{}, fmt.Errorf("%w in history", api.ErrNotFound)
	}
	// Of the sides that went together, the one that was shown is the previous version.
	v := fitting[max(0, slices.IndexFunc(fitting, func(v Revision) bool { return v.Ended.Time == fitting[0].Ended.Time && history.WasShown(&v.Ended) }))]
	if strings.HasPrefix(v.Path, path+"/") || present == api.KindDir {
		return history.Version{}, fmt.Errorf("%w; that version belongs to %q", api.ErrIsDir, v.Path)
	}
	return history.Version{Version: v.Version, Ended: &v.Ended, Previous: stamp.IsZero()}, nil
}

// Removal is one that has left something missing.
type Removal = history.Removal

// Removals lists those at or below a path that could belong to the latest run, the latest first.
func Removals(r *Replica, path string) ([]Removal, error) {
	return history.Removals(logOf(r).Replica, path)
}

// RunStart returns when the latest run of some removals began. There must be at least one.
func RunStart(removals []Removal) api.Time {
	return history.RunStart(slices.SortedFunc(slices.Values(removals), func(a, b Removal) int { return cmp.Compare(b.Time, a.Time) }))
}
