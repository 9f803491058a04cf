package tree

import (
	"slices"

	"ficus/api"
	"ficus/vv"
)

// Collect drops the deleted names, and the objects without a name, whose every
// version is settled: covered by every member's floor. It returns how many
// tombstones went. History is not touched.
func (tx *Tx) Collect(settled vv.Vector) int64 {
	if tx.merging {
		return 0
	}

	tx.collected = tx.collected.Join(settled)
	before := tx.tombstones
	var dirs, kept []api.ObjectID
	for _, id := range tx.indexed(garbageRows) {
		tx.pace()
		switch row := tx.Row(id); {
		case !row.Known.CoveredBy(settled) || row.inFlux():
			kept = append(kept, row.Known.Folders()...)
		case row.Known.Linked() && !row.Known.Incomplete():
			tx.dropDeadLinks(row)
		case row.Visible() && !row.Private || row.contested() || len(row.Known.Claims()) > 0:
			// Whoever changes it has seen all its versions, so it stays where it is shown.
		case row.isDir():
			dirs = append(dirs, id)
		default:
			tx.forget(row)
		}
	}
	if len(dirs) > 0 {
		tx.endDetours(settled)
		tx.collectFolders(dirs, kept, settled)
	}
	tx.commit()
	return before - tx.tombstones
}

// endDetours writes down the moves that were set aside, once one is settled. The
// removed folders in its cycle would otherwise have to be kept for good. Replicas
// that do so at once write the same, and any real change wins over it.
func (tx *Tx) endDetours(settled vv.Vector) {
	if tx.tree.Writable() == nil && slices.ContainsFunc(tx.indexed(astrayRows), func(id api.ObjectID) bool {
		row := tx.Row(id)
		return row.Detour != noDetour && row.Visible() && row.Known.CoveredBy(settled)
	}) {
		tx.anchorDetours()
	}
}

// collectFolders spares the folders that a kept record refers to, and those
// above them.
func (tx *Tx) collectFolders(dirs, kept []api.ObjectID, settled vv.Vector) {
	for id := range tx.foldersInUse(settled) {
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
			tx.forget(tx.Row(id))
		}
	}
}

// foldersInUse returns the folders in which an object that is unsettled, held
// back or on a detour could come to be shown.
func (tx *Tx) foldersInUse(settled vv.Vector) map[api.ObjectID]bool {
	ids, err := changedSince(tx.kv, tx.Knowledge(), settled)
	tx.fail(err)
	ids = append(ids, tx.indexed(index{prefix: pendingPrefix, has: func(row *Row) bool { return !row.Known.CoveredBy(settled) || row.inFlux() }})...)
	ids = append(ids, tx.indexed(astrayRows)...)
	inUse := map[api.ObjectID]bool{}
	for _, id := range ids {
		tx.trimCache()
		row := tx.Row(id)
		if row.isDir() && !row.Visible() && (row.Known.CoveredBy(settled) || len(row.Known.Proper().Names) == 0) {
			continue // it may go itself
		}
		if !row.isDir() && !row.inFlux() && row.Known.CoveredBy(settled) {
			continue // it only lacks its bytes
		}
		for _, dir := range slices.Concat(row.Known.Folders(), row.Object().Folders()) {
			inUse[dir] = true
		}
	}
	return inUse
}

func (tx *Tx) forget(row *Row) {
	tx.edit(row)
	row.Known = api.Object{ID: row.ID(), Kind: row.kind(), Born: row.Known.Born}
	row.Detour = noDetour
}

// dropDeadLinks collects the removed hard links of a file that has others, and
// the contents that they may be covering.
func (tx *Tx) dropDeadLinks(row *Row) {
	tombstones := slices.DeleteFunc(slices.Clone(row.Known.Names), func(n api.Name) bool { return !n.Deleted })
	tx.edit(row)
	row.Known = row.Known.Without(api.Object{Names: append(tombstones, namesOf(&row.Known, deadLinks(&row.Known))...), Contents: row.Known.Covered()})
}
