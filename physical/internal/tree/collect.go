package tree

import (
	"slices"

	"ficus/api"
	"ficus/vv"
)

// Collect drops the deleted names, and the objects without a name, whose every
// version is settled: covered by every member's floor. It returns how many
// tombstones went. History is not touched.
func (tx *Tx) Collect(stable vv.Vector) int64 {
	if tx.merging {
		return 0
	}

	tx.collected = tx.collected.Join(stable)
	before := tx.tombstones
	var dirs, kept []api.ObjectID
	for _, id := range tx.indexed(garbageRows) {
		tx.commitIfLarge()
		switch row := tx.Row(id); {
		case !row.Known.CoveredBy(stable) || row.hasUnpublished():
			kept = append(kept, row.Known.Folders()...)
		case row.Known.Linked() && !row.Known.Incomplete():
			tx.dropDeadLinks(row)
		case row.Visible() && !row.Private || row.revivedByPeer() || len(row.Known.Claims()) > 0:
			// Whoever changes it has seen all its versions, so it stays where it is shown.
		case row.isDir():
			dirs = append(dirs, id)
		default:
			tx.dropRecords(row)
		}
	}
	if len(dirs) > 0 {
		tx.endCycleBreaks(stable)
		tx.collectFolders(dirs, kept, stable)
	}
	tx.commit()
	return before - tx.tombstones
}

// endCycleBreaks materializes the moves that were set aside, once one is settled. The
// removed folders in its cycle would otherwise have to be kept for good. Replicas
// that do so at once write the same, and any real change wins over it.
func (tx *Tx) endCycleBreaks(stable vv.Vector) {
	if tx.tree.Writable() == nil && slices.ContainsFunc(tx.indexed(displacedRows), func(id api.ObjectID) bool {
		row := tx.Row(id)
		return row.CycleBreak != noCycleBreak && row.Visible() && row.Known.CoveredBy(stable)
	}) {
		tx.materializeCycleBreaks()
	}
}

// collectFolders spares the folders that a kept record refers to, and those
// above them.
func (tx *Tx) collectFolders(dirs, kept []api.ObjectID, stable vv.Vector) {
	for id := range tx.foldersInUse(stable) {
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
			tx.dropRecords(tx.Row(id))
		}
	}
}

// foldersInUse returns the folders in which an object that is unsettled, held
// back or on a detour could come to be shown.
func (tx *Tx) foldersInUse(stable vv.Vector) map[api.ObjectID]bool {
	ids, err := changedSince(tx.kv, tx.Knowledge(), stable)
	tx.fail(err)
	ids = append(ids, tx.indexed(index{prefix: pendingPrefix, has: func(row *Row) bool { return !row.Known.CoveredBy(stable) || row.hasUnpublished() }})...)
	ids = append(ids, tx.indexed(displacedRows)...)
	inUse := map[api.ObjectID]bool{}
	for _, id := range ids {
		tx.trimCache()
		row := tx.Row(id)
		if row.isDir() && !row.Visible() && (row.Known.CoveredBy(stable) || len(row.Known.Proper().Names) == 0) {
			continue // it may go itself
		}
		if !row.isDir() && !row.hasUnpublished() && row.Known.CoveredBy(stable) {
			continue // it only lacks its bytes
		}
		for _, dir := range slices.Concat(row.Known.Folders(), row.Object().Folders()) {
			inUse[dir] = true
		}
	}
	return inUse
}

func (tx *Tx) dropRecords(row *Row) {
	tx.edit(row)
	row.Known = api.Object{ID: row.ID(), Kind: row.kind(), Born: row.Known.Born}
	row.CycleBreak = noCycleBreak
}

// dropDeadLinks collects the removed hard links of a file that has others, and
// the contents that they may be covering.
func (tx *Tx) dropDeadLinks(row *Row) {
	tombstones := slices.DeleteFunc(slices.Clone(row.Known.Names), func(n api.Name) bool { return !n.Deleted })
	tx.edit(row)
	row.Known = row.Known.Without(api.Object{Names: append(tombstones, namesOf(&row.Known, deadLinks(&row.Known))...), Contents: row.Known.Covered()})
}
