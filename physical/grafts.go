package physical

import (
	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/view"
)

// GraftPoints lists the graft points that are shown, in id order.
func (r *Replica) GraftPoints() (ids []api.ObjectID, err error) {
	err = r.view(func(tx *view.Tx) error {
		ids = tx.GraftPoints()
		return nil
	})
	return ids, err
}

// PathOf spells out where an object is shown.
func (r *Replica) PathOf(id api.ObjectID) (path string, err error) {
	err = r.view(func(tx *view.Tx) error {
		row := tx.Row(id)
		if len(row.Dentries) == 0 {
			return api.ErrNotFound
		}
		path = tx.Path(row.Dentries[0].Place)
		return nil
	})
	return path, err
}

// Notes returns small values that belong to the volume as a whole. Each is a
// record of its own, and travels as attributes do.
func (r *Replica) Notes() (notes map[string]string, err error) {
	err = r.view(func(tx *view.Tx) error {
		notes = tx.Notes()
		return nil
	})
	return notes, err
}

// SetNotes writes some notes, durably. An empty value removes one.
func (r *Replica) SetNotes(notes map[string]string) error {
	if err := r.update(kv.Relief, func(tx *tree.Tx) error { return fsops.SetNotes(tx, notes) }); err != nil {
		return err
	}
	return r.Sync()
}
