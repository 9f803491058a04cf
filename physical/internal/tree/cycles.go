package tree

import (
	"cmp"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// This file breaks the cycles that concurrent folder moves can form:
//
//	A: mv x y/x
//	B: mv y x/y
//
// After the merge each folder names the other as its parent. One move is undone: that folder
// is shown where it came from (Name.From), or else in lost+found. No record is written. The
// choice is kept in Row.CycleBreak, and every replica derives the same.

// PlaceFolders places folders whose names have changed. Any cycle runs through one of them or
// through a folder that already has a cycle break, so all of those are worked out afresh.
// Cycles are disjoint, and each is broken by looking at its own folders alone, so the order of
// the work does not matter.
func (tx *Tx) PlaceFolders(moved []*rowstore.Row) {
	rows := slices.Clone(moved)
	for _, id := range tx.Indexed(rowstore.DisplacedRows) {
		rows = append(rows, tx.Row(id))
	}
	for _, row := range rows {
		tx.Edit(row)
		row.CycleBreak = rowstore.NoCycleBreak
	}
	rooted := map[api.ObjectID]bool{}
	for i := 0; i < len(rows); i++ {
		for cycle := tx.cycleAbove(rows[i], rooted); cycle != nil; cycle = tx.cycleAbove(rows[i], rooted) {
			rows = append(rows, tx.breakCycle(cycle))
		}
	}
	for _, row := range rows {
		tx.PlaceRow(row)
	}
}

// cycleAbove follows a folder's parents, and returns the cycle that they end in, or nil. The
// rooted set remembers the folders that lead to no cycle.
func (tx *Tx) cycleAbove(row *rowstore.Row, rooted map[api.ObjectID]bool) []*rowstore.Row {
	var path []*rowstore.Row
	position := map[api.ObjectID]int{}
	for !rooted[row.ID()] {
		if i, again := position[row.ID()]; again {
			return path[i:]
		}
		position[row.ID()] = len(path)
		path = append(path, row)
		name := row.FolderName()
		if name == nil || row.CycleBreak == rowstore.MovedToLostAndFound {
			break
		}
		if row.CycleBreak == rowstore.MoveUndone {
			row = tx.Row(name.From.Parent)
		} else {
			row = tx.Row(name.Place.Parent)
		}
	}
	for _, row := range path {
		rooted[row.ID()] = true
	}
	return nil
}

// breakCycle undoes the highest-ranked move in a cycle that can be undone, or else sends a
// folder to lost+found. It returns the folder that it chose. A folder never goes back into a
// removed one, which some replicas may have collected.
func (tx *Tx) breakCycle(cycle []*rowstore.Row) *rowstore.Row {
	// A cycle through a local folder exists on this node alone, so no shared move may be undone
	// for it. The local folder goes to lost+found instead, but only briefly: since it holds a
	// peer's folder, Publish gives it a new id (apply.forkLocal), which ends the cycle.
	for i, child := range cycle {
		if row := cycle[(i+1)%len(cycle)]; row.Local && !child.Local {
			tx.Edit(row)
			row.CycleBreak = rowstore.MovedToLostAndFound
			return row
		}
	}
	canReturn := func(row *rowstore.Row) bool {
		from := row.FolderName().From
		if row.CycleBreak != rowstore.NoCycleBreak || from.IsZero() {
			return false
		}
		parent := tx.Row(from.Parent)
		return parent.IsDir() && (from.Parent == api.Root || parent.Object().Linked())
	}
	row := slices.MaxFunc(cycle, func(a, b *rowstore.Row) int {
		return cmp.Or(cmp.Compare(rowstore.BoolToInt(canReturn(a)), rowstore.BoolToInt(canReturn(b))),
			cmp.Compare(a.FolderName().Rank, b.FolderName().Rank), a.ID().Compare(b.ID()))
	})
	tx.Edit(row)
	if canReturn(row) {
		row.CycleBreak = rowstore.MoveUndone
	} else {
		row.CycleBreak = rowstore.MovedToLostAndFound
	}
	return row
}
