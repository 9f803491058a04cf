package fsops

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// A move to the trash is a rename, so another node's work would follow it there. This file notes
// what the mover had seen, as a tombstone does. rescue.go takes all else out again.

// noteMove follows the rename of an entry's objects.
func noteMove(tx *tree.Tx, moved []api.ObjectID, from, to api.Place) {
	entered := tx.InTrash(to)
	for _, id := range moved {
		switch row := tx.Row(id); {
		case row.Private || !row.Visible():
		case !entered:
			unmarkTrashed(tx, row)
		case tx.InTrash(from):
			noteWorkInTrash(tx, row)
		default:
			if seen := seenBelow(tx, row).Diff(nil); len(seen) <= api.MaxXattrValue {
				setAttrs(tx, row, api.Attr{Key: view.AttrTrashedFrom, Bytes: from.Parent.String() + "/" + from.Name}, api.Attr{Key: view.AttrTrashSeen, Bytes: string(seen)})
			}
		}
	}
}

func unmarkTrashed(tx *tree.Tx, row *rowstore.Row) {
	if row.Object().Attr(view.AttrTrashedFrom) != nil {
		setAttrs(tx, row, api.Attr{Key: view.AttrTrashedFrom, Deleted: true}, api.Attr{Key: view.AttrTrashSeen, Deleted: true})
	}
}

// seenBelow returns a vector of the names and contents that are shown at or below a row.
func seenBelow(tx *tree.Tx, top *rowstore.Row) (seen vv.Vector) {
	var deferred []vv.Stamp
	for ids := []api.ObjectID{top.ID()}; len(ids) > 0 && tx.Err == nil; ids = ids[1:] {
		row := tx.Row(ids[0])
		if row.Private {
			continue
		}
		for _, origin := range workIn(row.Object()) {
			if !seen.Has(origin.Stamp) {
				seen = seen.With(origin.Stamp)
			}
		}
		if row.Published != nil {
			for _, origin := range workIn(new(row.Known.Without(*row.Published))) {
				deferred = append(deferred, origin.Stamp)
			}
		}
		if row.IsDir() && (row == top || row.Host.IsZero()) {
			ids = append(ids, sharedEntries(tx, row)...)
		}
	}
	return seen.Before(deferred)
}

// workIn lists the origins of an object's names and contents.
func workIn(object *api.Object) []api.Origin {
	return slices.Collect((&api.Object{Names: object.Names, Contents: object.Contents}).Origins)
}

func sharedEntries(tx *tree.Tx, dir *rowstore.Row) (ids []api.ObjectID) {
	tx.ScanBuckets(dir.HostID(), "", func(_ api.Place, s rowstore.Bucket) bool {
		ids = append(append(ids, s.Dirs...), s.Files...)
		return true
	})
	return ids
}

// noteWorkInTrash follows a change to an object. If that is in the trash, its author knew so,
// and the change is to stay there.
func noteWorkInTrash(tx *tree.Tx, row *rowstore.Row) {
	if row.Private || !tx.InTrash(row.FirstPlace()) {
		return
	}
	if trashedOf(tx, row).top != nil {
		if seen := view.TrashSeen(row.Object()).Join(seenBelow(tx, row)).Diff(nil); len(seen) <= api.MaxXattrValue {
			setAttrs(tx, row, api.Attr{Key: view.AttrTrashSeen, Bytes: string(seen)})
		}
	}
}

// noteWriteInTrash is noteWorkInTrash for a write, unless its program had the file open when
// another node moved it there. A database's version is not made through its handle, so there
// that must be assumed.
func noteWriteInTrash(tx *tree.Tx, row *rowstore.Row, h *tree.Handle, written *api.Content) {
	if top := trashedOf(tx, row).top; top != nil && (!h.OutsideTrash && !written.Database || top.Object().Attr(view.AttrTrashedFrom).Author == tx.Self) {
		noteWorkInTrash(tx, row)
	}
}

// trashed describes how an object came to be in the trash.
type trashed struct {
	top  *rowstore.Row // the object or folder that was moved there; nil if that is not known
	seen vv.Vector
}

func trashedOf(tx *tree.Tx, row *rowstore.Row) (t trashed) {
	for depth := 0; depth <= api.MaxDepth && tx.InTrash(view.PlaceOf(row)); depth++ {
		for _, part := range tx.Parts(row) {
			object := part.Object()
			if t.seen = t.seen.Join(view.TrashSeen(object)); !view.TrashedFrom(object).IsZero() {
				t.top = part
			}
		}
		row = tx.Row(view.PlaceOf(row).Parent)
	}
	return t
}
