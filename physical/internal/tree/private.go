package tree

import "ficus/api"

// absorb makes a file private. To other nodes it has been removed.
func (tx *Tx) absorb(row *Row) {
	served, generation, shown, stored := *row.Object(), row.Generation, row.Shown, row.Stored
	tx.bury(row, row.Spots[0].slot(), served.Sides())
	row.Private, row.Served = true, &served
	row.Generation, row.Shown, row.Stored = generation, shown, stored
	tx.locate(row)
}

// share makes a private file an ordinary one, with all its records written anew.
func (tx *Tx) share(row *Row) {
	if !row.Private {
		return
	}
	origin, side := tx.origin(), *row.Side()
	side.Mtime, side.Ancestry = row.Served.Mtime(&side), nil
	add := api.Object{Names: row.Served.Names, Contents: []api.Content{side}}
	for i := range row.Served.Attrs {
		if attr := &row.Served.Attrs[i]; attr.Key != api.AttrMtime && row.Served.Attr(attr.Key) == attr {
			add.Attrs = append(add.Attrs, *attr)
		}
	}
	add = add.WithOrigins(func(o *api.Origin) { *o = origin })
	drop := row.Known
	drop.Contents = row.Known.Covered()
	tx.setSpots(row, nil)
	tx.round.show = origin.Stamp
	tx.change(row, func() {
		row.Known = row.Known.Without(drop).With(add)
		row.Private, row.Served = false, nil
	})
}

// discard removes a private file. Whatever is known of the object from before it
// was private is shown by the next Publish.
func (tx *Tx) discard(row *Row) {
	tx.change(row, func() {
		row.Served = &api.Object{ID: row.ID(), Kind: row.kind()}
	})
	if row.Private = false; row.Known.IsEmpty() {
		row.Served = nil
	}
}
