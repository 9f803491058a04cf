package tree

import (
	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// Handle is what an open file remembers, so that its writes make sense whatever
// has happened to the object since.
type Handle struct {
	ID         api.ObjectID
	Generation api.Generation
	// Base is the version that the handle's bytes continue.
	Base api.Content
	// Place and Path are where the file was last shown: Path has its records,
	// then those of the folders above it.
	Place api.Place
	Path  []api.Object
}

// NewHandle opens the side that a row shows.
func NewHandle(r *rowstore.Row) Handle {
	return Handle{ID: r.ID(), Generation: r.Generation, Base: *r.Content()}
}

// RememberPath notes where a file is shown, before a merge might take that away.
func (tx *Tx) RememberPath(h *Handle) {
	row := tx.Row(h.ID)
	if !row.Visible() {
		return
	}
	h.Place, h.Path = row.Dentries[0].Place, nil
	for ; len(row.Dentries) > 0; row = tx.Row(row.Dentries[0].Place.Parent) {
		h.Path = append(h.Path, *row.Object())
	}
}
