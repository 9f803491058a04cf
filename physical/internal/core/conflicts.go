package core

import (
	"context"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/view"
)

// Conflicts lists the conflicts in the order of their paths.
func (r *Replica) Conflicts() (conflicts []api.Conflict, err error) {
	err = r.View(func(tx *view.Tx) error {
		conflicts = r.unitConflicts(tx)
		return tx.Conflicts(func(conflict api.Conflict) bool {
			conflicts = append(conflicts, conflict)
			return true
		})
	})
	slices.SortFunc(conflicts, func(a, b api.Conflict) int { return strings.Compare(a.Path, b.Path) })
	return conflicts, err
}

// Conflict returns the conflict that is shown at a place, or api.ErrNotFound.
func (r *Replica) Conflict(at api.Place) (conflict api.Conflict, err error) {
	err = r.View(func(tx *view.Tx) error {
		conflict, err = r.conflictAt(tx, at)
		return err
	})
	return conflict, err
}

// IsOpen reports whether a program has the file at a place open for writing.
func (r *Replica) IsOpen(at api.Place) (open bool) {
	_ = r.View(func(tx *view.Tx) error { // what cannot be read is not open
		row, err := tx.Lookup(at)
		open = err == nil && r.open.State(row.ID(), row.Generation).Writing
		return err
	})
	return open
}

// CountConflicts counts the conflicts, more cheaply than listing them.
func (r *Replica) CountConflicts() (conflicts int, err error) {
	err = r.View(func(tx *view.Tx) error {
		conflicts = tx.CountConflicts() + len(r.unitConflicts(tx))
		return nil
	})
	return conflicts, err
}

// Versions returns the versions of the conflict at a place, or else the one that is shown. A
// folder has none.
func (r *Replica) Versions(at api.Place) (versions []api.Version, err error) {
	if err := r.sealPlace(at); err != nil {
		return nil, err
	}
	err = r.View(func(tx *view.Tx) error {
		row, err := tx.Lookup(at)
		if err != nil || row.Content() == nil {
			return err
		}
		if conflict, err := tx.Conflict(at); err == nil {
			versions = conflict.Versions
			return nil
		}
		versions = []api.Version{tx.Version(row, row.Content())}
		versions[0].Shown = true
		return nil
	})
	return versions, err
}

// Resolve ends the conflict at a place, or fails with api.ErrNotFound if there is none. For
// api.Replace, the Content that the data came from must still be open.
func (r *Replica) Resolve(at api.Place, resolution api.Resolution) error {
	if conflict, err := r.Conflict(at); err == nil && conflict.Kind == api.UnitConflict {
		return r.resolveUnit(at, resolution)
	}
	// Seal first: unsealed writes are a version that the resolver has not seen.
	if err := r.sealPlace(at); err != nil {
		return err
	}
	kept := func() (refs []api.Ref) {
		versions, _ := r.Versions(at) // resolve reports any error when it is tried again
		for _, version := range versions {
			if resolution.Action == api.KeepBoth || version.Content.Stamp == resolution.Version {
				refs = append(refs, version.Content.Refs()...)
			}
		}
		return refs
	}
	return r.Fetcher.WithBytes(context.Background(), kept, func() error { return r.resolve(at, resolution) })
}

func (r *Replica) resolve(at api.Place, resolution api.Resolution) error {
	return r.UpdateWith(kv.Relief, SourceOptions(tree.FromVersions), func(tx *tree.Tx) error {
		for f := range r.open.all {
			tx.RememberPath(&f.handle)
		}
		r.SaveStats(tx, at)
		return fsops.Resolve(tx, at, resolution)
	})
}

// Show makes a conflict show another of its sides on this node. It writes no record.
func (r *Replica) Show(at api.Place, version api.Version) error {
	options := TxOptions{Options: tree.Options{Source: tree.FromVersions, Unlogged: true}}
	return r.UpdateWith(kv.Relief, options, func(tx *tree.Tx) error { return fsops.Show(tx, at, version) })
}
