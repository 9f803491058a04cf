package apply

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// This file decides which tombstones may go. One may go once it is causally stable: every
// member has it, and knows that all the others do. Even then a removed folder stays while
// another record refers to it:
//
//	A: rm -r d
//	B: echo text > d/new
//
// The tombstone of d is its only name record, so it is needed to show d/new.

// Collect drops the deleted names, and the objects without a name, of each row whose versions
// are all covered by stable, the causally stable vector. It returns how many tombstones went.
// History is not touched.
func Collect(tx *tree.Tx, stable vv.Vector) int64 {
	if tx.Merging {
		return 0
	}

	tx.Collected = tx.Collected.Join(stable)
	before := tx.Tombstones
	var dirs, kept []api.ObjectID
	for _, id := range tx.Indexed(rowstore.GarbageRows) {
		tx.CommitIfLarge()
		switch row := tx.Row(id); {
		case !row.Known.CoveredBy(stable) || row.HasUnpublished():
			kept = append(kept, row.Known.Folders()...)
		case row.Known.Linked() && !row.Known.Incomplete():
			dropDeadLinks(tx, row)
		case row.Visible() && !row.Private || row.RevivedByPeer() || len(row.Known.Claims()) > 0:
			// A revived object keeps its tombstone, which says where it is shown. Whoever changes it
			// next has seen all its versions.
		case row.IsDir():
			dirs = append(dirs, id)
		default:
			dropRecords(tx, row)
		}
	}
	if len(dirs) > 0 {
		endCycleBreaks(tx, stable)
		collectFolders(tx, dirs, kept, stable)
	}
	tx.DeriveAndFlush()
	return before - tx.Tombstones
}

// endCycleBreaks materializes all cycle breaks, once one of them is causally stable. The
// removed folders in its cycle could otherwise never be collected. Replicas that do this
// concurrently write the same names, and any real change wins over them.
func endCycleBreaks(tx *tree.Tx, stable vv.Vector) {
	if tx.Tree.Writable() == nil && slices.ContainsFunc(tx.Indexed(rowstore.DisplacedRows), func(id api.ObjectID) bool {
		row := tx.Row(id)
		return row.CycleBreak != rowstore.NoCycleBreak && row.Visible() && row.Known.CoveredBy(stable)
	}) {
		tx.MaterializeCycleBreaks()
	}
}

// collectFolders drops the removed folders in dirs, except those in kept or in use, and their
// ancestors.
func collectFolders(tx *tree.Tx, dirs, kept []api.ObjectID, stable vv.Vector) {
	for id := range foldersInUse(tx, stable) {
		kept = append(kept, id)
	}
	spared := map[api.ObjectID]bool{}
	for len(kept) > 0 {
		id := kept[len(kept)-1]
		if kept = kept[:len(kept)-1]; !spared[id] {
			spared[id] = true
			kept = append(kept, tx.Row(id).Known.Folders()...)
		}
	}
	// All at once: a crash must not leave a kept folder without its parent.
	for _, id := range dirs {
		if !spared[id] {
			dropRecords(tx, tx.Row(id))
		}
	}
}

// foldersInUse returns the folders in which an object could yet be shown, because it is not
// causally stable, is deferred, or is displaced by a cycle break or a missing parent.
func foldersInUse(tx *tree.Tx, stable vv.Vector) map[api.ObjectID]bool {
	ids, err := rowstore.ChangedSince(tx.KV, tx.Knowledge(), stable)
	tx.Fail(err)
	ids = append(ids, tx.Indexed(rowstore.Index{Prefix: rowstore.PendingPrefix, Has: func(row *rowstore.Row) bool { return !row.Known.CoveredBy(stable) || row.HasUnpublished() }})...)
	ids = append(ids, tx.Indexed(rowstore.DisplacedRows)...)
	inUse := map[api.ObjectID]bool{}
	for _, id := range ids {
		tx.TrimCache()
		row := tx.Row(id)
		if row.IsDir() && !row.Visible() && (row.Known.CoveredBy(stable) || len(row.Known.WithoutPlaceholders().Names) == 0) {
			continue // this folder may itself be collected
		}
		if !row.IsDir() && !row.HasUnpublished() && row.Known.CoveredBy(stable) {
			continue // it only lacks its bytes
		}
		for _, dir := range slices.Concat(row.Known.Folders(), row.Object().Folders()) {
			inUse[dir] = true
		}
	}
	return inUse
}

func dropRecords(tx *tree.Tx, row *rowstore.Row) {
	tx.Edit(row)
	row.Known = api.Object{ID: row.ID(), Kind: row.Kind(), Born: row.Known.Born}
	row.CycleBreak = rowstore.NoCycleBreak
}

// dropDeadLinks collects the removed hard links of a file that has others, and
// the contents that they may be covering.
func dropDeadLinks(tx *tree.Tx, row *rowstore.Row) {
	tombstones := slices.DeleteFunc(slices.Clone(row.Known.Names), func(n api.Name) bool { return !n.Deleted })
	tx.Edit(row)
	row.Known = row.Known.Without(api.Object{Names: append(tombstones, tree.NamesOf(&row.Known, rowstore.DeadLinks(&row.Known))...), Contents: row.Known.Covered()})
}
