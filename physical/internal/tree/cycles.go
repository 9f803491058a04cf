package tree

import (
	"cmp"
	"slices"

	"ficus/api"
)

// CycleBreak says where a folder is shown when its move would close a cycle.
type CycleBreak uint8

const (
	noCycleBreak CycleBreak = iota
	moveUndone
	movedToLostAndFound
)

// placeFolders places folders whose names have changed. Any cycle runs through one of
// them or through a folder already on a detour, so those are worked out afresh.
// Cycles are disjoint and each is broken by its own members alone, so the order
// of the work does not matter, and every replica gets the same tree.
func (tx *Tx) placeFolders(moved []*Row) {
	rows := slices.Clone(moved)
	for _, id := range tx.indexed(displacedRows) {
		rows = append(rows, tx.Row(id))
	}
	for _, row := range rows {
		tx.edit(row)
		row.CycleBreak = noCycleBreak
	}
	rooted := map[api.ObjectID]bool{}
	for i := 0; i < len(rows); i++ {
		for cycle := tx.cycleAbove(rows[i], rooted); cycle != nil; cycle = tx.cycleAbove(rows[i], rooted) {
			rows = append(rows, tx.breakCycle(cycle))
		}
	}
	for _, row := range rows {
		tx.place(row)
	}
}

// cycleAbove follows a folder's parents, and returns the cycle they end in.
func (tx *Tx) cycleAbove(row *Row, rooted map[api.ObjectID]bool) []*Row {
	var path []*Row
	position := map[api.ObjectID]int{}
	for !rooted[row.ID()] {
		if i, again := position[row.ID()]; again {
			return path[i:]
		}
		position[row.ID()] = len(path)
		path = append(path, row)
		name := row.folderName()
		if name == nil || row.CycleBreak == movedToLostAndFound {
			break
		}
		if row.CycleBreak == moveUndone {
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

// breakCycle undoes the latest move in a cycle that can be undone. A folder never
// goes back into a removed one, which some replicas may have collected.
func (tx *Tx) breakCycle(cycle []*Row) *Row {
	// A cycle through a local name exists on this node alone, so no shared move may give way.
	// With a peer's folder in it, the local one gets an id of its own at once, and goes back.
	for i, child := range cycle {
		if row := cycle[(i+1)%len(cycle)]; row.Local && !child.Local {
			tx.edit(row)
			row.CycleBreak = movedToLostAndFound
			return row
		}
	}
	canReturn := func(row *Row) bool {
		from := row.folderName().From
		if row.CycleBreak != noCycleBreak || from.IsZero() {
			return false
		}
		parent := tx.Row(from.Parent)
		return parent.isDir() && (from.Parent == api.Root || parent.Object().Linked())
	}
	row := slices.MaxFunc(cycle, func(a, b *Row) int {
		return cmp.Or(cmp.Compare(boolToInt(canReturn(a)), boolToInt(canReturn(b))),
			cmp.Compare(a.folderName().Rank, b.folderName().Rank), a.ID().Compare(b.ID()))
	})
	tx.edit(row)
	if canReturn(row) {
		row.CycleBreak = moveUndone
	} else {
		row.CycleBreak = movedToLostAndFound
	}
	return row
}
