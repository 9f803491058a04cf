package tree

import (
	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// This file handles private rows, among them the files and folders that a policy makes local.
// Peers never hear of their stamps. Working on them writes no shared record either, not even
// their folder's mtime.

// makePrivate makes a file private. To other nodes it has been removed.
func (tx *Tx) makePrivate(row *rowstore.Row) {
	published, generation, shown, stored := *row.Object(), row.Generation, row.Shown, row.StoredBytes
	tx.Tombstone(row, row.Dentries[0].BucketKey(), published.Siblings())
	row.Private, row.Published = true, &published
	row.Generation, row.Shown, row.StoredBytes = generation, shown, stored
	tx.PlaceRow(row)
}

// Share makes a private object an ordinary one, with all its records written anew.
func (tx *Tx) Share(row *rowstore.Row) {
	if !row.Private {
		return
	}
	var add api.Object
	for _, name := range row.Published.Names {
		add.Names = append(add.Names, api.Name{Link: name.Link, Place: name.Place, Rank: name.Rank, Replaces: name.Replaces})
	}
	if !row.IsDir() {
		side := *row.Content()
		if side.Mtime, side.Ancestry, side.Companions = row.Published.Mtime(&side), nil, nil; row.Local {
			side.Place, side.Database = row.Dentries[0].Place, row.Kind() == api.KindFile && tx.IsDatabase(side.Data)
		}
		add.Contents = []api.Content{side}
		tx.SetDentries(row, nil)
	}
	for i := range row.Published.Attrs {
		if attr := &row.Published.Attrs[i]; (attr.Key != api.AttrMtime || row.IsDir()) && row.Published.Attr(attr.Key) == attr {
			add.Attrs = append(add.Attrs, *attr)
		}
	}
	origin := tx.Origin()
	add = add.WithOrigins(func(o *api.Origin) { *o = origin })
	drop := row.Known
	drop.Contents = row.Known.Covered()
	tx.SetLocal(row, false)
	tx.Dirty.Show = origin.Stamp
	tx.ChangeRecords(row, func() {
		row.Known = row.Known.Without(drop).With(add)
		row.Private, row.Published = false, nil
	})
}

// Discard removes a private object. Any shared records that it has from before it became
// private are shown by the next Publish.
func (tx *Tx) Discard(row *rowstore.Row) {
	tx.ChangeRecords(row, func() {
		row.Published = &api.Object{ID: row.ID(), Kind: row.Kind()}
	})
	tx.PlaceRow(row)
	if row.Private, row.Local = false, false; row.Known.IsEmpty() {
		row.Published = nil
	}
}

// Visibility says whether an object, or an operation, is replicated.
type Visibility uint8

const (
	Shared Visibility = iota // peers hear of it
	// Private objects are a database's sidecar files, and files without a name.
	Private
	// Local ones are kept on this node by a policy. An operation on them writes no shared record.
	Local
)

// LocalIf returns Local if isLocal, and else Shared.
func LocalIf(isLocal bool) Visibility {
	if isLocal {
		return Local
	}
	return Shared
}

func (tx *Tx) countLocal(parent api.ObjectID, more int64) {
	row := tx.Row(parent)
	tx.Edit(row)
	row.Locals += more
}

// KeepForLocals sets whether a folder that a peer has removed stays shown for local work in it.
func (tx *Tx) KeepForLocals(dir *rowstore.Row, keep bool) {
	if dir.KeptForLocals != keep {
		tx.Edit(dir)
		dir.KeptForLocals = keep
	}
}

// ShareLocal shares a local object at its present name. If that makes a conflict, this node
// goes on showing its own file.
func (tx *Tx) ShareLocal(row *rowstore.Row) {
	tx.MaterializeFolder(tx.Row(row.Dentries[0].Host), Shared)
	tx.Share(row)
	for _, dentry := range row.Dentries {
		tx.ShowFile(dentry.BucketKey(), row)
	}
	tx.ResolveNames()
}

// SetLocal sets a row's Local flag, and updates its parents' counts of local entries.
func (tx *Tx) SetLocal(row *rowstore.Row, local bool) {
	tx.Edit(row)
	for _, dentry := range row.Dentries {
		tx.countLocal(dentry.Place.Parent, rowstore.BoolToInt(local)-rowstore.BoolToInt(row.Local))
	}
	row.Local = local
}
