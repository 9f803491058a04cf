package tree

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// maxDeadLinks keeps a file that is linked and unlinked endlessly, as a lock file is, within
// api.MaxVersions. Past it a new tombstone replaces the older ones, at the risk that a
// concurrent removal of the other names leaves the file as a conflict.
const maxDeadLinks = 32

// TombstoneDuplicates removes from a bucket the siblings that have the same bytes as c, other
// than those of the object except.
func (tx *Tx) TombstoneDuplicates(at api.Place, kind api.Kind, c *api.Content, except api.ObjectID) {
	for _, row := range tx.FileRows(rowstore.DropID(tx.Bucket(at).Files, except)) {
		if duplicates := view.DuplicatesOf(row, kind, c); len(duplicates) > 0 {
			tx.Tombstone(row, at, duplicates)
		}
	}
}

// Tombstone deletes an object's names in one bucket. It covers only the siblings in seen, so
// any others reappear as a remove/update conflict.
func (tx *Tx) Tombstone(row *rowstore.Row, at api.Place, seen []*api.Content) {
	tx.TombstoneAs(row, at, at.Name, seen)
}

// TombstoneAs is Tombstone, with the name at which the uncovered siblings are to reappear.
func (tx *Tx) TombstoneAs(row *rowstore.Row, at api.Place, name string, seen []*api.Content) {
	tx.supersedeTombstones(row)
	object, dentries := row.Object(), row.DentriesIn(at)
	tombstone := api.Name{Origin: tx.Origin(), Deleted: true, Rank: tx.Rank(), Covers: CoveredStamps(object)}
	for _, dentry := range row.Dentries {
		if dentry.BucketKey() != at {
			tombstone.Saw, tombstone.Left = stampsOf(seen...), append(tombstone.Left, vv.Stamp(dentry.Link))
		}
	}
	if len(tombstone.Left) == 0 {
		spared := slices.DeleteFunc(object.Siblings(), func(side *api.Content) bool { return slices.Contains(stampsOf(seen...), side.Stamp) })
		tombstone.Covers, tombstone.Spared = append(tombstone.Covers, stampsOf(seen...)...), stampsOf(spared...)
	}
	if len(tombstone.Spared) > 0 { // the surviving siblings still need their merge base
		for _, old := range NamesOf(object, dentries) {
			tombstone.Replaces = tombstone.Replaces.Join(old.Replaces).Fold(tx.Collected)
		}
	}
	if name := row.FolderName(); name != nil {
		tombstone.From = name.From // the folder may be revived, and then need a cycle break
	}
	var add api.Object
	for _, dentry := range dentries {
		tombstone.Link, tombstone.Place = dentry.Link, api.Place{Parent: dentry.Place.Parent, Name: name}
		add.Names = append(add.Names, tombstone)
	}
	if dead := rowstore.DeadLinks(object); len(dead) >= maxDeadLinks {
		dentries = append(dentries, dead...)
	}
	if tx.ReplaceVersions(row, api.Object{Names: NamesOf(object, dentries)}, add) && row.Visible() {
		tx.NewGeneration(row)
	}
}

// supersedeTombstones must precede a change to a file that a concurrent rename saved from
// removal. It replaces the tombstones that still cover the file's siblings. Otherwise they
// would take effect again, and only on the replicas that have not collected them.
func (tx *Tx) supersedeTombstones(row *rowstore.Row) {
	object := row.Object()
	var drop, add api.Object
	for _, name := range object.Names {
		if name.Deleted && slices.ContainsFunc(stampsOf(object.Siblings()...), func(s vv.Stamp) bool { return slices.Contains(name.Covers, s) }) {
			drop.Names = append(drop.Names, name)
		}
	}
	if len(drop.Names) == 0 {
		return
	}
	origin := tx.OriginFor(row)
	// Only deleted links get a new tombstone. One that lost to a rename is simply dropped.
	for _, name := range NamesOf(&drop, rowstore.DeadLinks(object)) {
		name.Origin, name.Covers = origin, CoveredStamps(object)
		add.Names = append(add.Names, name)
	}
	tx.ReplaceVersions(row, drop, add)
}
