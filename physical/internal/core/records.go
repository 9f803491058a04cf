package core

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// ScanStep is how many entries a long scan reads before it releases the replica's lock.
const ScanStep = 256

// Touch lists the origins of some versions of one object's records.
type Touch struct {
	ID      api.ObjectID
	Origins []api.Origin
	// Lacking says that bytes are awaited, and NoRoom that they do not fit the disk.
	Lacking, NoRoom bool
}

// Touches returns the origins of all the known versions of some objects.
func (r *Replica) Touches(ids ...api.ObjectID) (touches []Touch, err error) {
	for step := range slices.Chunk(ids, ScanStep) {
		err := r.View(func(tx *view.Tx) error {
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
	return r.Tree.ChangedSince(r.Status().Knowledge, known)
}

// Unshown lists the versions that are known, and are deferred or lack their bytes.
func (r *Replica) Unshown() (touches []Touch, err error) {
	err = r.View(func(tx *view.Tx) error {
		tx.Unpublished(func(row *rowstore.Row, origins []api.Origin) {
			noRoom := row.Lacking && slices.ContainsFunc(row.Known.Siblings(), r.Fetcher.IsOversize)
			touches = append(touches, Touch{row.ID(), origins, row.Lacking, noRoom})
		})
		return nil
	})
	return touches, err
}
