package core

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/apply"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/units"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// unitConflicts lists the conflicts of units. It needs the lock.
func (r *Replica) unitConflicts(tx *view.Tx) (conflicts []api.Conflict) {
	for _, folders := range r.Tree.Disputed {
		if u := r.Tree.Units.Load(tx, folders); u.State == units.InConflict {
			conflicts = append(conflicts, u.Conflict(tx))
		}
	}
	return conflicts
}

// conflictAt returns the conflict of a file or a unit, or api.ErrNotFound. It needs the lock.
func (r *Replica) conflictAt(tx *view.Tx, at api.Place) (api.Conflict, error) {
	for _, conflict := range r.unitConflicts(tx) {
		if units.IsAt(tx, &conflict, at) {
			return conflict, nil
		}
	}
	if at.IsZero() {
		return api.Conflict{}, api.ErrNotFound
	}
	return tx.Conflict(at)
}

// resolveUnit fetches what it needs of the chosen sides, if the replica is on demand.
func (r *Replica) resolveUnit(at api.Place, resolution api.Resolution) error {
	if err := r.Seal(); err != nil {
		return err
	}
	var needed []api.Ref
	return r.Fetcher.WithBytes(context.Background(), func() []api.Ref { return needed }, func() error {
		r.CheckLocks(func(api.ObjectID) bool { return false })
		return r.locked(kv.Relief, func() error {
			return r.mergeLocked(SourceOptions(tree.FromVersions), func(tx *tree.Tx) apply.NewFiles {
				var err error
				needed, err = apply.ResolveUnit(tx, at, resolution)
				tx.Fail(err)
				return nil
			})
		})
	})
}

// UnitSide lists, in the order of their paths, the entries on one side of the unit's conflict at
// a place. The zero side is the one shown. Unless all are asked for, it leaves out most of those
// that every side has alike.
func (r *Replica) UnitSide(at api.Place, side vv.Stamp, all bool) (entries []api.UnitEntry, err error) {
	if err := r.Seal(); err != nil {
		return nil, err
	}
	err = r.View(func(tx *view.Tx) error {
		u, conflict, err := r.Tree.Units.ConflictAt(tx, at)
		if err != nil {
			return err
		}
		views := []*units.View{u.View(tx, nil)}
		chosen := views[0]
		for _, version := range conflict.Versions {
			if version.Shown {
				continue
			}
			other := u.View(tx, u.Side(version.Content.Stamp))
			if views = append(views, other); version.Content.Stamp == side && !other.Complete {
				return units.ErrIncomplete(version.Node)
			} else if version.Content.Stamp == side {
				chosen = other
			}
		}
		if !side.IsZero() && u.Side(side) == nil {
			return fmt.Errorf("%w: look at the conflict again", api.ErrStale)
		}
		found := chosen.Disputed(tx, views...)
		if all {
			maps.Copy(found, chosen.All(tx))
		}
		entries = slices.SortedFunc(maps.Values(found), func(a, b api.UnitEntry) int { return strings.Compare(a.Path, b.Path) })
		return nil
	})
	return entries, err
}

// wantUnitMetadata marks for fetching, once, the indexes and manifests that an on-demand replica
// must store, and that the first release left out.
func (r *Replica) wantUnitMetadata() error {
	const doneSetting = "physical/unit-metadata"
	if !r.Tree.OnDemand() {
		return nil
	}
	if done, err := r.Setting(doneSetting); done != nil || err != nil {
		return err
	}
	err := r.Update(kv.Relief, func(tx *tree.Tx) error {
		tx.WalkFiles(api.Root, tx.MarkLackingIfNeeded)
		return nil
	})
	if err != nil {
		return err
	}
	return r.QueueSetting(doneSetting, []byte{1})
}

// useAuthorsCtime gives a tracked file the same change time on every node. Git's index has that
// time, and git reads each file again whose time differs. It needs the lock.
func (r *Replica) useAuthorsCtime(tx *view.Tx, row *rowstore.Row, stat *api.Stat) {
	var latest api.Time
	for origin := range row.Object().Origins {
		latest = max(latest, origin.Time)
	}
	if latest != stat.Ctime && !row.IsDir() && !row.Private && row.Draft == nil && r.Tree.Units.IsTracked(tx, row) {
		stat.Ctime = latest
	}
}
