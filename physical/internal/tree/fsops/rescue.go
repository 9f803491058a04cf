package fsops

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// This file takes work out of the trash, if whoever put it there had not seen it. The result is
// that of a removal:
//
//	A: gio trash d          d holds f and g
//	B: echo new > d/f
//	result: d/f is a remove/update conflict; g stays in the trash
//
// It is written as records, so that every release shows it. Several nodes may write them. They
// are derived names and folders of one name, so they do not conflict, and lose to any user's change.

// RescueFromTrash looks at and below some objects that have just been published.
func RescueFromTrash(tx *tree.Tx, ids []api.ObjectID) {
	if tx.Tree.Writable() != nil {
		return
	}
	visited := map[api.ObjectID]bool{}
	for ; len(ids) > 0 && tx.Err == nil; ids = ids[1:] {
		tx.CommitIfLarge()
		row := tx.Row(ids[0])
		if visited[row.ID()] || row.Published != nil || !onlyInTrash(tx, row) {
			continue
		}
		if visited[row.ID()] = true; row.Draft != nil || tx.DatabaseOpen(row) {
			continue // SQLite finds its journal by name, so another node must do it
		}
		if removal := row.Object().Removal(); !row.IsDir() && row.Dentries[0].Revived && removal != nil && removal.Derived && isOutside(tx, removal.Place) {
			// It was rescued, and a concurrent edit in the trash has drawn it back.
			reviveAt(tx, row, removal.Place, removal.Origin)
		} else if t := trashedOf(tx, row); t.top != nil && !rescue(tx, row, t) && row.IsDir() {
			ids = append(ids, sharedEntries(tx, row)...)
		}
		tx.ResolveNames()
	}
}

func onlyInTrash(tx *tree.Tx, row *rowstore.Row) bool {
	return len(row.Dentries) > 0 && !slices.ContainsFunc(row.Dentries, func(s rowstore.Dentry) bool { return !tx.InTrash(s.Place) })
}

// rescue takes an object out of the trash if it must, and reports whether it did.
func rescue(tx *tree.Tx, row *rowstore.Row, t trashed) bool {
	object, move := row.Object(), t.top.Object().Attr(view.AttrTrashedFrom).Origin
	edits := slices.DeleteFunc(object.Siblings(), func(c *api.Content) bool {
		return t.seen.Has(c.Stamp) || !c.Alias.IsZero() && t.seen.Has(c.Alias)
	})
	added := slices.ContainsFunc(object.Links(), func(n *api.Name) bool { return !n.Deleted && !n.Derived && !t.seen.Has(n.Stamp) })
	// Emptying the trash spares the hidden sides of a conflict.
	spared := !row.IsDir() && row.Dentries[0].Revived && object.Removal() != nil && !t.seen.Has(object.Removal().Stamp)
	if added = added && row.HostID() != t.top.HostID(); !added && !spared && len(edits) == 0 {
		return false
	}
	switch unit := trashedUnit(tx, row); {
	case unit != nil:
		// Its files make sense only together. If its sides are apart, it is a conflict already.
		for _, part := range tx.Parts(unit) {
			if part.Published == nil && !part.Private && !part.Dentries[0].Revived {
				moveBack(tx, part, move)
			}
		}
	case added:
		moveBack(tx, row, move)
	case len(edits) > 0 && isOutside(tx, edits[len(edits)-1].Place):
		reviveAt(tx, row, edits[len(edits)-1].Place, move)
	default:
		reviveAt(tx, row, formerPlace(tx, row), move)
	}
	return true
}

// trashedUnit returns the outermost unit that holds a row and is itself in the trash, or nil.
func trashedUnit(tx *tree.Tx, row *rowstore.Row) *rowstore.Row {
	for _, scope := range tx.Tree.Units.Scopes(tx.View(), row.FirstPlace().Parent) {
		if dir := tx.Row(scope.Unit); !scope.Former && tx.InTrash(dir.FirstPlace()) {
			return dir
		}
	}
	return nil
}

func moveBack(tx *tree.Tx, row *rowstore.Row, move api.Origin) {
	tx.MoveLinks(row, row.Dentries, api.Name{Place: formerPlace(tx, row), Derived: true, Rank: tx.Rank()})
	if row.IsDir() {
		tx.PlaceFolders([]*rowstore.Row{row})
	}
	unmarkTrashed(tx, row)
	tx.Events.Note(api.AutoResolved, row.ID(), "kept: it was added or changed while "+tx.Tree.NodeName(move.Author)+" moved it to the trash")
}

// reviveAt replaces a file's names by tombstones that cover none of its siblings, which then
// appear at a place as a conflict.
func reviveAt(tx *tree.Tx, row *rowstore.Row, at api.Place, move api.Origin) {
	object := row.Object()
	tombstone := api.Name{
		Origin: api.Origin{Stamp: tx.Stamp(), Author: move.Author, Time: move.Time}, // the removal is the mover's
		Place:  at, Deleted: true, Derived: true, Rank: tx.Rank(), Covers: tree.CoveredStamps(object),
	}
	for _, side := range object.Siblings() {
		tombstone.Spared = append(tombstone.Spared, side.Stamp)
	}
	var add api.Object
	for _, name := range object.Names {
		tombstone.Replaces = tombstone.Replaces.Join(name.Replaces).Fold(tx.Collected)
	}
	for _, link := range object.Links() {
		tombstone.Link = link.Link
		add.Names = append(add.Names, tombstone)
	}
	tx.ReplaceVersions(row, api.Object{Names: object.Names}, add)
	unmarkTrashed(tx, row)
}

// isOutside reports whether a place is in a shared folder, shown or removed, outside the trash.
func isOutside(tx *tree.Tx, at api.Place) bool {
	return !at.IsZero() && tx.Row(at.Parent).IsParent() && !tx.Row(at.Parent).Private && !tx.InTrash(at)
}

// formerPlace returns the place that an object in the trash would have outside. It makes anew
// the folders above that place which are in the trash too. If those are not known, it is at the root.
func formerPlace(tx *tree.Tx, row *rowstore.Row, below ...api.ObjectID) api.Place {
	at := view.PlaceOf(row)
	if top := trashedOf(tx, row).top; top != nil && top.HostID() == row.HostID() {
		at = view.TrashedFrom(top.Object())
	}
	if isOutside(tx, at) {
		return at
	}
	// Concurrent moves can leave two folders that each came from the other.
	dir, below := tx.Row(at.Parent), append(below, row.HostID())
	if slices.Contains(below, dir.HostID()) || !dir.IsParent() || dir.Private || trashedOf(tx, dir).top == nil {
		return api.Place{Parent: api.Root, Name: at.Name}
	}
	above := formerPlace(tx, dir, below...)
	for _, id := range tx.Bucket(api.Place{Parent: tx.Row(above.Parent).HostID(), Name: above.Name}).Dirs {
		if !tx.Row(id).Private {
			return api.Place{Parent: id, Name: at.Name}
		}
	}
	stat := tx.Stat(dir)
	made := tx.AddObject(above, api.Spec{Kind: api.KindDir, Mode: stat.Mode, Owner: stat.Owner, Group: stat.Group}, tree.Initial{}, tree.Shared)
	tx.ResolveNames()
	return api.Place{Parent: made.ID(), Name: at.Name}
}
