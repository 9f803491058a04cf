package tree

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// Materialize makes a derived dentry a recorded one, at the same place.
func (tx *Tx) Materialize(row *rowstore.Row, dentry rowstore.Dentry) {
	tx.MoveLinks(row, []rowstore.Dentry{dentry}, api.Name{Place: dentry.Place, Derived: true, Rank: tx.Rank()})
}

// MaterializeFolder materializes a folder and those above it, so that none vanishes or jumps
// when its entries change. It returns the folder's depth.
func (tx *Tx) MaterializeFolder(dir *rowstore.Row, scope Visibility) (depth int) {
	var moved []*rowstore.Row
	for ; len(dir.Dentries) > 0; dir = tx.Row(dir.Dentries[0].Host) {
		for _, part := range tx.Parts(dir) {
			if scope == Local {
				tx.KeepForLocals(part, part.Dentries[0].Revived && part.ID() != api.Orphanage)
			} else if part.IsDerived(part.Dentries[0]) {
				moved = append(moved, part)
			}
		}
		depth++
	}
	if len(moved) > 0 {
		tx.MaterializeCycleBreaks(moved...)
	}
	return depth
}

// MaterializeCycleBreaks materializes the given folders and all that are on a detour, as a
// change to any folder's name could end or alter a cycle.
func (tx *Tx) MaterializeCycleBreaks(dirs ...*rowstore.Row) {
	for _, id := range tx.Indexed(rowstore.DisplacedRows) {
		if row := tx.Row(id); row.CycleBreak != rowstore.NoCycleBreak && row.Visible() && !slices.Contains(dirs, row) {
			dirs = append(dirs, row)
		}
	}
	for _, dir := range dirs {
		tx.Materialize(dir, dir.Dentries[0])
	}
	if len(dirs) > 0 {
		tx.PlaceFolders(dirs)
		tx.ResolveNames()
	}
}

// MaterializeAlias gives the files that are shown under an alias that name for good.
func (tx *Tx) MaterializeAlias(source api.Place) {
	s := tx.Bucket(source)
	if s.Alias == "" || len(s.Files) == 0 { // an alias outlives its files until the next settle
		return
	}
	rank, alias := tx.Rank(), api.Place{Parent: source.Parent, Name: s.Alias}
	for _, row := range tx.FileRows(s.Files) {
		tx.MoveLinks(row, row.DentriesIn(source), api.Name{Place: alias, Derived: true, Rank: rank})
	}
	tx.ShowFile(alias, tx.Row(s.Files[0]))
}

// MaterializeAliases comes before a change to a file's sides, as an alias is named
// after the author of one.
func (tx *Tx) MaterializeAliases(row *rowstore.Row) {
	for _, dentry := range row.Dentries {
		tx.MaterializeAlias(dentry.BucketKey())
	}
	tx.ResolveNames()
}
