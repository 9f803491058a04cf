package fsops

import (
	"fmt"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// takesLocal reports whether an object that takes a name will be local. A file saved in place
// of a shared file is shared, or the edit would be a removal for everyone else.
func takesLocal(tx *tree.Tx, e view.Entry, isDir bool, locality Locality) bool {
	if !tx.Row(e.At.Parent).Local && view.InStrict(tx.View(), e.At) {
		return false
	}
	if locality != ByPolicy {
		return locality == asLocal || tx.Row(e.At.Parent).Local
	}
	succeeds := e.Row != nil && !e.Row.Private || e.Row == nil && !isDir && tx.Tree.Saves.Awaits(e.At, tx.Time())
	return tx.Row(e.At.Parent).Local || !succeeds && tx.LocalAt(e.At, isDir)
}

// errCrossing reaches programs as EXDEV, so that mv falls back to copying.
var errCrossing = fmt.Errorf("%w: it cannot be moved between local and shared in one step", api.ErrCrossVolume)

// canShare returns errCrossing if a local file cannot become shared, because one of its names,
// other than the one at except, is in a local folder.
func canShare(tx *view.Tx, row *rowstore.Row, except api.Place) error {
	if slices.ContainsFunc(row.Dentries, func(s rowstore.Dentry) bool { return s.BucketKey() != except && tx.Row(s.Place.Parent).Local }) {
		return errCrossing
	}
	return nil
}

// Locality overrides what the policies say of a name that is about to be taken.
type Locality uint8

// The localities.
const (
	ByPolicy Locality = iota
	asShared
	asLocal
)

// The rest of this file makes shared objects local, when they are moved to a local name. To
// other nodes they have been removed. Each keeps its id, which the kernel and open files use.

// maxUnshared bounds how many objects one rename makes local. Beyond it, mv has to copy.
const maxUnshared = 10_000

// endsLocal reports whether the object that a rename moves is local afterwards.
func endsLocal(tx *tree.Tx, source, target view.Entry, mode api.RenameMode, locality Locality) (bool, error) {
	row := source.Row
	if mode == api.RenameExchange {
		if row.Local != target.Row.Local || !row.Local && (tx.Row(source.At.Parent).Local || tx.Row(target.At.Parent).Local) {
			return false, errCrossing
		}
		return row.Local, nil
	}
	switch local := takesLocal(tx, target, row.IsDir(), locality); {
	case !local && row.Local:
		return false, canShare(tx.View(), row, source.Source)
	case !local || row.Private:
		return local, nil
	case !tx.Row(target.At.Parent).Local && (len(row.Dentries) > 1 || row.Kind() == api.KindGraft || view.ContainsStrict(tx.View(), row) || tx.RuleAt(source.At, row.IsDir()).Local):
		return false, nil // it stays shared: it predates the rule, or cannot be local
	}
	budget := maxUnshared
	if !canUnshare(tx, row, &budget) {
		return false, errCrossing
	}
	return true, nil
}

// entriesOf lists the objects in a host folder's buckets, and stops once past limit. It also
// reports whether those are free of conflicts and hidden files.
func entriesOf(tx *tree.Tx, dir *rowstore.Row, limit int) (ids []api.ObjectID, clear bool) {
	clear = true
	tx.ScanBuckets(dir.ID(), "", func(_ api.Place, s rowstore.Bucket) bool {
		ids, clear = append(ids, s.Claimants()...), clear && !s.Conflict && len(s.Files) < 2
		return len(ids) <= limit
	})
	return ids, clear
}

// canUnshare reports whether a row and all below it can become local, within a budget of objects.
func canUnshare(tx *tree.Tx, row *rowstore.Row, budget *int) bool {
	switch *budget--; {
	case row.Local:
		return true
	case *budget < 0 || row.Private || len(row.Dentries) > 1 || row.Draft != nil || row.Kind() == api.KindGraft || view.IsStrict(tx.View(), row):
		return false
	case !row.IsDir():
		return tx.IsStored(row.Content()) && row.Equivalent == nil && len(tx.DatabaseFiles(row)) < 2
	}
	ids, clear := entriesOf(tx, row, *budget)
	return clear && !slices.ContainsFunc(ids, func(id api.ObjectID) bool { return !canUnshare(tx, tx.Row(id), budget) })
}

// unshareEntry makes what is shown at an entry local. The other sides of a conflict stay
// behind, as they do after a removal.
func unshareEntry(tx *tree.Tx, e *view.Entry) {
	switch row := e.Row; {
	case row.Private:
		tx.SetLocal(row, true)
	case row.IsDir():
		for _, part := range tx.Parts(row) {
			unshare(tx, part)
		}
	default:
		tx.Tree.Saves.NoteVacated(*e, lineageOf(*e), tx.Time())
		tombstoneEntry(tx, *e, rowstore.DropID(e.Group, row.ID()))
		unshare(tx, row)
		e.Group = []api.ObjectID{row.ID()}
	}
}

func unshare(tx *tree.Tx, row *rowstore.Row) {
	if row.Private {
		return
	}
	if row.IsDir() {
		ids, _ := entriesOf(tx, row, maxUnshared)
		for _, id := range ids {
			unshare(tx, tx.Row(id))
		}
	}
	was, dentry := *row, row.Dentries[0]
	published := *row.Object()
	published.Names = []api.Name{{Origin: tx.PrivateOrigin(), Link: dentry.Link, Place: dentry.Place}}
	if row.IsDir() {
		tx.Tombstone(row, dentry.BucketKey(), nil)
		tx.SetLocal(row, true)
	} else {
		published.Contents = []api.Content{*row.Content()}
		published.Contents[0].Database = false
		tx.Tombstone(row, dentry.BucketKey(), view.DuplicatesOf(row, row.Kind(), row.Content()))
		tx.SetDentries(row, nil)
	}
	row.Private, row.Local, row.Lacking, row.Published = true, true, false, &published
	row.Generation, row.Shown, row.StoredBytes = was.Generation, was.Shown, was.StoredBytes
	tx.PlaceRow(row)
}
