package tree

import "ficus/api"

// makePrivate makes a file private. To other nodes it has been removed.
func (tx *Tx) makePrivate(row *Row) {
	published, generation, shown, stored := *row.Object(), row.Generation, row.Shown, row.Stored
	tx.tombstone(row, row.Dentries[0].bucketKey(), published.Sides())
	row.Private, row.Published = true, &published
	row.Generation, row.Shown, row.Stored = generation, shown, stored
	tx.place(row)
}

// share makes a private object an ordinary one, with all its records written anew.
func (tx *Tx) share(row *Row) {
	if !row.Private {
		return
	}
	var add api.Object
	for _, name := range row.Published.Names {
		add.Names = append(add.Names, api.Name{Link: name.Link, Place: name.Place, Rank: name.Rank, Replaces: name.Replaces})
	}
	if !row.isDir() {
		side := *row.Content()
		if side.Mtime, side.Ancestry, side.Companions = row.Published.Mtime(&side), nil, nil; row.Local {
			side.Place, side.Database = row.Dentries[0].Place, row.kind() == api.KindFile && tx.isDatabase(side.Data)
		}
		add.Contents = []api.Content{side}
		tx.setDentries(row, nil)
	}
	for i := range row.Published.Attrs {
		if attr := &row.Published.Attrs[i]; (attr.Key != api.AttrMtime || row.isDir()) && row.Published.Attr(attr.Key) == attr {
			add.Attrs = append(add.Attrs, *attr)
		}
	}
	origin := tx.origin()
	add = add.WithOrigins(func(o *api.Origin) { *o = origin })
	drop := row.Known
	drop.Contents = row.Known.Covered()
	tx.setLocal(row, false)
	tx.dirty.show = origin.Stamp
	tx.changeRecords(row, func() {
		row.Known = row.Known.Without(drop).With(add)
		row.Private, row.Published = false, nil
	})
}

// discard removes a private object. Whatever is known of it from before it was
// private is shown by the next Publish.
func (tx *Tx) discard(row *Row) {
	tx.changeRecords(row, func() {
		row.Published = &api.Object{ID: row.ID(), Kind: row.kind()}
	})
	tx.place(row)
	if row.Private, row.Local = false, false; row.Known.IsEmpty() {
		row.Published = nil
	}
}
