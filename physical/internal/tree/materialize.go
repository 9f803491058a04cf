package tree

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// Materialize writes a derived dentry as a name record, at the same place.
func (tx *Tx) Materialize(row *rowstore.Row, dentry rowstore.Dentry) {
	tx.MoveLinks(row, []rowstore.Dentry{dentry}, api.Name{Place: dentry.Place, Derived: true, Rank: tx.Rank()})
}

// MaterializeFolder materializes a folder and those above it, so that none vanishes or moves
// when its entries change. A Local operation may write no shared record, so it only keeps
// removed folders shown. The result is the folder's depth.
func (tx *Tx) MaterializeFolder(dir *rowstore.Row, scope Visibility) (depth int) {
	var moved []*rowstore.Row
	for ; len(dir.Dentries) > 0; dir = tx.Row(dir.Dentries[0].Host) {
		for _, part := range tx.Parts(dir) {
			if scope == Local {
				tx.KeepForLocals(part, part.Dentries[0].Revived && part.ID() != api.LostAndFound)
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

// MaterializeCycleBreaks materializes the given folders, and every folder with a cycle break,
// because a change to any folder's name could end or alter a cycle.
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

// MaterializeAlias renames a bucket's files to the alias under which they are shown, if any.
func (tx *Tx) MaterializeAlias(source api.Place) {
	s := tx.Bucket(source)
	if s.Alias == "" || len(s.Files) == 0 { // an alias outlives its files until ResolveNames
		return
	}
	rank, alias := tx.Rank(), api.Place{Parent: source.Parent, Name: s.Alias}
	for _, row := range tx.FileRows(s.Files) {
		tx.MoveLinks(row, row.DentriesIn(source), api.Name{Place: alias, Derived: true, Rank: rank})
	}
	tx.ShowFile(alias, tx.Row(s.Files[0]))
}

// MaterializeAliases materializes the aliases of all a file's names. It must precede a change
// to the file's siblings, because an alias is named after the author of one.
func (tx *Tx) MaterializeAliases(row *rowstore.Row) {
	for _, dentry := range row.Dentries {
		tx.MaterializeAlias(dentry.BucketKey())
	}
	tx.ResolveNames()
}
