package tree

import (
	"slices"

	"ficus/api"
)

// Whereabouts says where an object is shown or, if nowhere, where it was.
type Whereabouts struct {
	Parents []api.ObjectID
	// Parts are the folders that are shown as this one, in id order. Else it is just the object.
	Parts []api.ObjectID
}

// Whereabouts finds a row's folders.
func (tx *ViewTx) Whereabouts(row *Row) Whereabouts {
	host := tx.Row(row.hostID())
	w := Whereabouts{Parts: append([]api.ObjectID{host.ID()}, host.Parts...)}
	slices.SortFunc(w.Parts, api.ObjectID.Compare)
	for _, dentry := range host.Dentries {
		w.Parents = append(w.Parents, dentry.Host)
	}
	if names := row.Known.Names; len(w.Parents) == 0 && len(names) > 0 {
		w.Parents = append(w.Parents, names[len(names)-1].Place.Parent)
	}
	return w
}

// Unpublished visits the rows that do not show all that is known, with what that is.
func (tx *ViewTx) Unpublished(visit func(*Row, []api.Origin)) {
	for _, id := range tx.indexed(pendingRows) {
		row := tx.Row(id)
		var origins []api.Origin
		if row.Published != nil && !row.Private {
			news := row.Known.Without(*row.Published)
			origins = slices.Collect(news.Origins)
		}
		for _, side := range row.Known.Sides() {
			if row.Lacking && !tx.isStored(side) {
				origins = append(origins, side.Origin)
			}
		}
		if tx.trimCache(); len(origins) > 0 {
			visit(row, origins)
		}
	}
}

// Show has the conflict at a place show one of its versions.
func (tx *Tx) Show(at api.Place, version api.Version) error {
	e, err := tx.existing(at)
	if err != nil {
		return err
	}
	if !slices.Contains(e.group, version.Object) {
		return api.ErrStale
	}
	row := tx.Row(version.Object)
	tx.dirty.show = version.Content.Stamp
	if tx.showFile(e.source, row); tx.changeRecords(row, func() {}) {
		tx.newGeneration(row)
	}
	return tx.err
}
