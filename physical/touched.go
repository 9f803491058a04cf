package physical

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Whereabouts says where an object is shown or, if nowhere, where it was.
type Whereabouts = view.Location

// Whereabouts finds an object's folders.
func (r *Replica) Whereabouts(id api.ObjectID) (w Whereabouts, err error) {
	err = r.view(func(tx *view.Tx) error {
		w = tx.Locate(tx.Row(id))
		return nil
	})
	return w, err
}

// Touch is some versions of one object's records.
type Touch struct {
	ID      api.ObjectID
	Origins []api.Origin
	// Lacking says that bytes are awaited, and NoRoom that they do not fit the disk.
	Lacking, NoRoom bool
}

// Touches gives all the versions of some objects' records.
func (r *Replica) Touches(ids ...api.ObjectID) (touches []Touch, err error) {
	for step := range slices.Chunk(ids, surveyStep) {
		err := r.view(func(tx *view.Tx) error {
			for _, id := range step {
				touches = append(touches, Touch{ID: id, Origins: slices.Collect(tx.Row(id).Known.Origins)})
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return touches, nil
}

// ChangedSince lists the objects with a version that known lacks.
func (r *Replica) ChangedSince(known vv.Vector) ([]api.ObjectID, error) {
	return r.tree.ChangedSince(r.Standing().Knowledge, known)
}

// Unshown lists the versions that are known, and are deferred or lack their bytes.
func (r *Replica) Unshown() (touches []Touch, err error) {
	err = r.view(func(tx *view.Tx) error {
		tx.Unpublished(func(row *rowstore.Row, origins []api.Origin) {
			noRoom := row.Lacking && slices.ContainsFunc(row.Known.Sides(), r.oversize.has)
			touches = append(touches, Touch{row.ID(), origins, row.Lacking, noRoom})
		})
		return nil
	})
	return touches, err
}

// Show has a conflict show another of its sides here. It writes no record.
func (r *Replica) Show(at api.Place, version api.Version) error {
	options := txOptions{Options: tree.Options{Source: tree.FromVersions, Unlogged: true}}
	return r.updateAs(kv.Relief, options, func(tx *tree.Tx) error { return fsops.Show(tx, at, version) })
}
