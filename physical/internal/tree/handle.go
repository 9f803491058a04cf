package tree

import (
	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// Handle is what an open file remembers, so that its writes can become a version even if a
// merge has replaced or removed the object since.
type Handle struct {
	ID         api.ObjectID
	Generation api.Generation
	// Base is the version that the handle's bytes continue.
	Base api.Content
	// Place is where the file was last shown. Path has the records that it had then, followed by
	// those of each folder above it.
	Place api.Place
	Path  []api.Object
	// OutsideTrash says that it was open outside the trash, so its program may not know of a move there.
	OutsideTrash bool
}

// NewHandle returns a handle on the sibling that a row shows.
func NewHandle(r *rowstore.Row) Handle {
	return Handle{ID: r.ID(), Generation: r.Generation, Base: *r.Content()}
}

// RememberPath notes in h where its file is shown, before a merge can remove that name.
func (tx *Tx) RememberPath(h *Handle) {
	row := tx.Row(h.ID)
	if !row.Visible() {
		return
	}
	h.Place, h.Path = row.Dentries[0].Place, nil
	h.OutsideTrash = h.OutsideTrash || !tx.InTrash(h.Place)
	for ; len(row.Dentries) > 0; row = tx.Row(row.Dentries[0].Place.Parent) {
		h.Path = append(h.Path, *row.Object())
	}
}
