package fsops

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// restorePlaceholders brings back, as placeholders, the records of an open file and its
// folders that were collected while it was open.
func restorePlaceholders(tx *tree.Tx, h *tree.Handle) {
	var dirs []*rowstore.Row
	for _, saved := range h.Path[min(1, len(h.Path)):] {
		if dir := tx.Row(saved.ID); dir.Known.Incomplete() {
			tx.ChangeRecords(dir, func() { dir.Known = dir.Known.WithPlaceholders(saved) })
			dirs = append(dirs, dir)
		}
	}
	if len(dirs) > 0 {
		tx.PlaceFolders(dirs)
	}
	if row := tx.Row(h.ID); len(h.Path) > 0 && row.Known.Incomplete() {
		saved := h.Path[0]
		saved.Contents = nil // the write brings its own
		tx.Edit(row)
		row.Known = row.Known.WithPlaceholders(saved)
	}
}

// Write seals a handle's bytes as a version, which becomes its Base. A database's bytes become
// its draft instead, which SealDatabase later turns into a version.
func Write(tx *tree.Tx, h *tree.Handle, data api.Ref, mtime api.Time, run vv.Stamp) error {
	row := tx.Row(h.ID)
	current := row.Generation == h.Generation && row.Content() != nil
	next := api.Content{Data: data, Mtime: mtime, Run: run}
	switch {
	case row.Private && current:
		putVersion(tx, row, h, next)
		noteSidecar(tx, row)
	case current && row.Visible() && (row.Draft != nil || row.Held().Database || tx.IsDatabase(data)):
		tx.EditDraft(row, func(draft *rowstore.Draft) { draft.Data, draft.Mtime = data, mtime })
		row.Ctime = tx.Time()
	case current && row.Visible() && row.Content().SameBytes(&next):
		return SetAttr(tx, row, api.AttrChange{Mtime: &mtime})
	default:
		restorePlaceholders(tx, h)
		if row.Kind() == 0 {
			return view.ErrLostRow(h.ID)
		}
		next.Database = tx.IsDatabase(data)
		putVersion(tx, row, h, next)
	}
	return tx.Err
}

// putVersion replaces a handle's base, and every duplicate of it, with next.
func putVersion(tx *tree.Tx, row *rowstore.Row, h *tree.Handle, next api.Content) {
	if row.Visible() && !row.Private {
		tx.MaterializeFolder(tx.Row(row.Dentries[0].Place.Parent), tree.Shared)
		tx.MaterializeAliases(row)
	}
	object, base, dentries := row.Object(), h.Base, row.Dentries
	current := row.Content() != nil && row.Generation == h.Generation
	next.Place, next.Ancestry = h.Place, object.Lineage(&base)
	if len(dentries) > 0 {
		next.Place = dentries[0].Place
	}
	drop := api.Object{Contents: slices.Clone(object.Covered())}
	for i := range object.Contents {
		if c := &object.Contents[i]; c.SameBytes(&base) {
			next.Ancestry = next.Ancestry.Join(object.Lineage(c))
			drop.Contents = append(drop.Contents, *c)
		}
	}
	// Duplicates are removed only at the names that show this file. Elsewhere the user sees another.
	shownAt := slices.DeleteFunc(slices.Clone(dentries), func(s rowstore.Dentry) bool { return row.Private || tx.Bucket(s.BucketKey()).Files[0] != row.ID() })
	h.Base = tx.AddVersion(row, drop, next, current)
	if side := row.Content(); side != nil && side.SameBytes(&h.Base) && (current || len(dentries) == 0) {
		row.Generation = h.Generation
	}
	for _, dentry := range shownAt {
		tx.TombstoneDuplicates(dentry.BucketKey(), row.Kind(), &base, row.ID())
	}
	if current && len(shownAt) > 0 {
		tombstoneNewDuplicates(tx, row, &next)
	}
	if len(dentries) > 0 && dentries[0].Revived && !dentries[0].Orphan && row.Dentries[0].Place != dentries[0].Place {
		tx.Materialize(row, dentries[0])
	}
	noteWriteInTrash(tx, row, h, &next)
}

// tombstoneNewDuplicates follows a write that may have made a file equal to another of the
// same name. The hidden one goes, or its attributes could be the ones shown.
func tombstoneNewDuplicates(tx *tree.Tx, row *rowstore.Row, written *api.Content) {
	for _, dentry := range row.Dentries {
		if files := tx.Bucket(dentry.BucketKey()).Files; len(files) > 1 {
			if shown := tx.Row(files[0]); shown.Kind() == row.Kind() && shown.Content().SameBytes(written) {
				tx.TombstoneDuplicates(dentry.BucketKey(), row.Kind(), written, shown.ID())
			}
		}
	}
}
