package fsops

import (
	"errors"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// Unlink removes a name, and with it only the sibling that was shown. Any others reappear
// after a pause.
func Unlink(tx *tree.Tx, at api.Place) error {
	e, err := tx.ExistingEntry(at)
	if err != nil {
		return err
	}
	if e.Row.IsDir() {
		return api.ErrIsDir
	}
	if e.Row.IsSidecar() {
		tx.Invalidations.Asked(e.Asked)
		tx.MaterializeAlias(e.Source)
		dropPrivateName(tx, e.Row, e.Source)
		return tx.Tree.Writable()
	}
	scope := tree.LocalIf(e.Row.Local)
	if prepareEntries(tx, scope, &e); scope == tree.Local {
		dropPrivateName(tx, e.Row, e.Source)
	} else {
		lineage := lineageOf(e)
		noteUnlinked(tx, e.Row)
		tombstoneEntry(tx, e, e.Group)
		tx.Tree.Saves.NoteVacated(e, lineage, tx.Time())
	}
	touchFolder(tx, e.At.Parent, scope)
	return errors.Join(tx.Err, tx.Tree.Writable())
}

// tombstoneEntry removes the names of some of an entry's files. It covers only the siblings
// that have the bytes that the entry showed.
func tombstoneEntry(tx *tree.Tx, e view.Entry, files []api.ObjectID) {
	shown := e.Row.Content()
	for _, row := range tx.FileRows(files) {
		tx.TombstoneAs(row, e.Source, tx.Tree.Saves.OriginalName(row, e.Source), view.DuplicatesOf(row, e.Row.Kind(), shown))
		if row.Visible() && row.Dentries[0].Revived {
			hideSparedVersions(tx, row)
		}
	}
	tx.Tree.LastPause = tx.Tree.Now()
}

// noteUnlinked notes a file that is about to lose a name, if that is its last.
func noteUnlinked(tx *tree.Tx, row *rowstore.Row) {
	if !slices.ContainsFunc(row.Dentries, func(s rowstore.Dentry) bool { return s.BucketKey() != row.Dentries[0].BucketKey() }) {
		tx.Result.Unlinked = append(tx.Result.Unlinked, tree.Handle{ID: row.ID(), Generation: row.Generation})
	}
}

// hideSparedVersions hides for a moment the siblings that survived a removal, so that `rm -r`
// finds the folder empty.
func hideSparedVersions(tx *tree.Tx, row *rowstore.Row) {
	tx.ChangeRecords(row, func() {
		published := *row.Object()
		published.Contents = nil
		row.Published = &published
	})
	tx.Tree.Paused[row.ID()] = true
}

// Rmdir removes an empty folder.
func Rmdir(tx *tree.Tx, at api.Place) error {
	e, err := tx.ExistingEntry(at)
	if err != nil {
		return err
	}
	if err := checkEmpty(tx, e); err != nil {
		return err
	}
	scope := tree.LocalIf(!slices.ContainsFunc(tx.Parts(e.Row), func(part *rowstore.Row) bool { return !part.Local && !part.KeptForLocals }))
	if prepareEntries(tx, scope, &e); scope == tree.Shared {
		tx.MaterializeCycleBreaks()
	}
	tx.PlaceFolders(tombstoneFolder(tx, e))
	tx.Tree.LastPause = tx.Tree.Now()
	touchFolder(tx, e.At.Parent, scope)
	return tx.Err
}

func checkEmpty(tx *tree.Tx, e view.Entry) error {
	if !e.Row.IsDir() {
		return api.ErrNotDir
	}
	if slices.ContainsFunc(tx.Parts(e.Row), func(part *rowstore.Row) bool { return part.Children > 0 }) {
		return api.ErrNotEmpty
	}
	return nil
}

func tombstoneFolder(tx *tree.Tx, e view.Entry) []*rowstore.Row {
	parts := tx.Parts(e.Row)
	for _, part := range parts {
		switch {
		case part.Local:
			tx.Discard(part)
		case part.KeptForLocals:
			tx.KeepForLocals(part, false)
		default:
			tx.Tombstone(part, e.Source, nil)
		}
	}
	return parts
}

// dropPrivateName removes a private file's name, and with the last one the file.
func dropPrivateName(tx *tree.Tx, row *rowstore.Row, at api.Place) {
	noteUnlinked(tx, row)
	if dentries := row.DentriesIn(at); len(dentries) < len(row.Dentries) {
		tx.ReplaceVersions(row, api.Object{Names: tree.NamesOf(row.Object(), dentries)}, api.Object{})
	} else {
		tx.Discard(row)
	}
}
