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

// share makes a private object an ordinary one, with all its records written anew.
func (tx *Tx) share(row *Row) {
	if !row.Private {
		return
	}
	var add api.Object
	for _, name := range row.Served.Names {
		add.Names = append(add.Names, api.Name{Link: name.Link, Place: name.Place, Rank: name.Rank, Replaces: name.Replaces})
	}
	if !row.isDir() {
		side := *row.Side()
		if side.Mtime, side.Ancestry, side.Companions = row.Served.Mtime(&side), nil, nil; row.Local {
			side.Place, side.Database = row.Spots[0].Place, row.kind() == api.KindFile && tx.isDatabase(side.Data)
		}
		add.Contents = []api.Content{side}
		tx.setSpots(row, nil)
	}
	for i := range row.Served.Attrs {
		if attr := &row.Served.Attrs[i]; (attr.Key != api.AttrMtime || row.isDir()) && row.Served.Attr(attr.Key) == attr {
			add.Attrs = append(add.Attrs, *attr)
		}
	}
	origin := tx.origin()
	add = add.WithOrigins(func(o *api.Origin) { *o = origin })
	drop := row.Known
	drop.Contents = row.Known.Covered()
	tx.setLocal(row, false)
	tx.round.show = origin.Stamp
	tx.change(row, func() {
		row.Known = row.Known.Without(drop).With(add)
		row.Private, row.Served = false, nil
	})
}

// discard removes a private object. Whatever is known of it from before it was
// private is shown by the next Publish.
func (tx *Tx) discard(row *Row) {
	tx.change(row, func() {
		row.Served = &api.Object{ID: row.ID(), Kind: row.kind()}
	})
	tx.locate(row)
	if row.Private, row.Local = false, false; row.Known.IsEmpty() {
		row.Served = nil
	}
}
