package tree

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// dropEmptyNamesakes removes the files that were made empty and never written, once a merge
// has brought a file with content to their name. The removal is written as a record, so that
// every release shows the same. It covers no write that is still to come.
func (tx *Tx) dropEmptyNamesakes(at api.Place) {
	files := tx.Bucket(at).Files
	if len(files) < 2 || tx.source != FromVersions || tx.Tree.Writable() != nil {
		return
	}
	rows := tx.FileRows(files)
	// A file whose news is not shown yet may be about to leave the name.
	if !slices.ContainsFunc(rows, func(row *rowstore.Row) bool { return row.Published == nil && row.Content().Data.Size > 0 }) {
		return
	}
	for _, row := range rows {
		if neverWritten(row) && !row.HasUnpublished() && !tx.OpenState(row).Busy {
			tx.Tombstone(row, at, row.Object().Siblings())
		}
	}
}

// neverWritten reports whether a file has only the empty content that it was made with. One
// that took another file's place does not count: whoever saved it meant to empty that file.
func neverWritten(row *rowstore.Row) bool {
	object, content := row.Object(), row.Content()
	return row.Kind() == api.KindFile && len(row.Dentries) == 1 && len(object.Contents) == 1 && content.Data.Size == 0 &&
		content.Stamp == vv.Stamp(row.ID()) && !slices.ContainsFunc(object.Names, func(n api.Name) bool { return len(n.Replaces) > 0 })
}
