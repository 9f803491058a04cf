package fsops

import (
	"fmt"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Resolve ends the conflict that is shown at a place. Whatever is kept gets a fresh version,
// so that it survives a different resolution made concurrently elsewhere.
func Resolve(tx *tree.Tx, at api.Place, resolution api.Resolution) error {
	conflict, err := tx.Conflict(at)
	if err != nil {
		return err
	}
	e, _ := tx.ExistingEntry(at)
	if err := checkResolution(tx, e, conflict, resolution); err != nil {
		return err
	}

	sides := slices.DeleteFunc(slices.Clone(conflict.Versions), func(v api.Version) bool {
		return v.Deleted || !slices.Contains(e.Group, v.Object)
	})
	source := e.Source
	prepareEntries(tx, tree.Shared, &e)
	for _, row := range tx.FileRows(e.Group) {
		tx.MaterializeAliases(row)
	}
	keep := slices.IndexFunc(sides, func(v api.Version) bool { return v.Shown })
	switch resolution.Action {
	case api.Take:
		keep = slices.IndexFunc(sides, func(v api.Version) bool { return v.Content.Stamp == resolution.Version })
	case api.Delete:
		keep = -1
	case api.Replace:
		if keep = slices.IndexFunc(sides, func(v api.Version) bool { return v.Kind == api.KindFile }); keep < 0 {
			return fmt.Errorf("%w: none of its versions is a regular file", api.ErrInvalid)
		}
		sides[keep].Content = api.Content{
			Data: resolution.Data, Mtime: tx.Time(), Database: tx.IsDatabase(resolution.Data), Ancestry: sides[keep].Content.Ancestry,
		}
	case api.KeepBoth:
		for _, side := range slices.Delete(slices.Clone(sides), keep, keep+1) {
			copySibling(tx, source, side)
		}
	}
	var survivor api.ObjectID
	if keep >= 0 {
		survivor = sides[keep].Object
		keepVersion(tx, e, sides, keep, resolution.Seen)
		noteWorkInTrash(tx, tx.Row(survivor))
		if resolution.Note != "" {
			tx.Events.Note(api.AutoResolved, survivor, resolution.Note)
		}
	}
	for _, row := range tx.FileRows(rowstore.DropID(e.Group, survivor)) {
		tx.Tombstone(row, e.Source, row.Object().Siblings())
	}
	return tx.Err
}

func checkResolution(tx *tree.Tx, e view.Entry, conflict api.Conflict, resolution api.Resolution) error {
	for _, version := range conflict.Versions {
		if !slices.Contains(resolution.Seen, version.Content.Stamp) {
			return fmt.Errorf("%w: look at the conflict again", api.ErrStale)
		}
	}
	chosen := slices.IndexFunc(conflict.Versions, func(v api.Version) bool { return v.Content.Stamp == resolution.Version })
	if resolution.Action == api.Take && chosen < 0 {
		return fmt.Errorf("%w: the conflict has no version %s", api.ErrInvalid, resolution.Version)
	}
	for i := range conflict.Versions {
		kept := resolution.Action == api.KeepBoth || resolution.Action == api.Take && i == chosen
		if c := &conflict.Versions[i].Content; kept && !tx.IsStored(c) {
			return fmt.Errorf("version %s: %w", c.Stamp, api.ErrAbsent)
		}
	}
	staysShown := resolution.Action == api.KeepBoth || resolution.Action == api.Take && conflict.Versions[chosen].Shown
	if e.Row.Draft != nil || !staysShown && tx.DatabaseOpen(e.Row) {
		return errDatabaseOpen
	}
	return tx.Tree.Writable()
}

// keepVersion writes sides[kept] as a new version, which replaces all the siblings of its object.
func keepVersion(tx *tree.Tx, e view.Entry, sides []api.Version, kept int, seen []vv.Stamp) {
	row, next := tx.Row(sides[kept].Object), sides[kept].Content
	next.Alias, next.Place = tree.ResolutionStamp(seen, &next), e.At
	for _, side := range sides {
		next.Ancestry = next.Ancestry.Join(side.Content.Ancestry)
	}
	dentries := row.DentriesIn(e.Source)
	tx.ShowFile(e.At, row)
	tx.AddVersion(row, api.Object{Contents: row.Object().Contents}, next, true)
	if row.IsDerived(dentries[0]) {
		tx.MoveLinks(row, dentries, api.Name{Place: e.At, Derived: true, Rank: tx.Rank()})
	}
}

// copySibling copies one side of a conflict to a new file, NAME.conflict-NODE.
func copySibling(tx *tree.Tx, source api.Place, side api.Version) {
	from, c := tx.Row(side.Object), side.Content
	stat := tx.Stat(from)
	spec := api.Spec{Kind: side.Kind, Mode: stat.Mode, Owner: stat.Owner, Group: stat.Group, Target: c.Target, Device: c.Device}
	at := tx.FreeName(source, c.Author)
	row := tx.AddObject(at, spec, tree.Initial{Data: c.Data, Mtime: &c.Mtime, Sidecars: c.Companions}, tree.Shared)
	tx.Fail(setXattrs(tx, row, tx.Xattrs(from)))
	noteWorkInTrash(tx, row)
	touchFolder(tx, at.Parent, tree.Shared)
}

// Show makes the conflict at a place show another of its versions here. It writes no record.
func Show(tx *tree.Tx, at api.Place, version api.Version) error {
	e, err := tx.ExistingEntry(at)
	if err != nil {
		return err
	}
	if !slices.Contains(e.Group, version.Object) {
		return api.ErrStale
	}
	row := tx.Row(version.Object)
	tx.Dirty.Show = version.Content.Stamp
	if tx.ShowFile(e.Source, row); tx.ChangeRecords(row, func() {}) {
		tx.NewGeneration(row)
	}
	return tx.Err
}
