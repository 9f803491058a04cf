package tree

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// MarkDraft notes that a database or its sidecars may differ from its last version.
func (tx *Tx) MarkDraft(database *rowstore.Row) {
	switch {
	case database.Draft != nil:
	case !tx.Tree.ReadOnly():
		tx.EditDraft(database, func(*rowstore.Draft) {})
	case !database.Held().Database:
		// Nothing can change here, but a new version must wait for the readers, and bring its own sidecars.
		tx.Edit(database)
		database.Equivalent = &api.Content{Data: database.Content().Data, Mtime: database.Mtime(), Database: true}
	}
}

// EditDraft changes a database's draft, which it starts if there is none.
func (tx *Tx) EditDraft(database *rowstore.Row, change func(*rowstore.Draft)) {
	var draft rowstore.Draft
	if database.Draft != nil {
		draft = *database.Draft
	} else {
		draft = rowstore.Draft{Data: database.Held().Data, Mtime: tx.Stat(database).Mtime, Committed: tx.OpenState(database).Committed}
	}
	change(&draft)
	tx.Edit(database)
	database.Draft = &draft
}

// DropEquivalent shows a closed database as its version has it, so that no other bytes need be
// stored. The transaction's source must be FromVersions.
func (tx *Tx) DropEquivalent(database *rowstore.Row) {
	if database.Equivalent != nil && database.Draft == nil && !tx.DatabaseOpen(database) {
		tx.ChangeRecords(database, func() { database.Equivalent = nil })
		tx.NewGeneration(database)
		tx.ResolveNames()
	}
}

// TidySidecars removes the empty WAL and its index, once the last reader on a read-only member
// has closed a database. SQLite cannot do that there.
func (tx *Tx) TidySidecars(closed *rowstore.Row) {
	if !tx.Tree.ReadOnly() || tx.DatabaseOpen(closed) {
		return
	}
	for _, file := range tx.DatabaseFiles(closed) {
		if file.SidecarIs(api.ShmSuffix) || file.SidecarIs(api.WALSuffix) && file.Content().Data.Size == 0 {
			tx.Discard(file)
		}
	}
}

// ShareSidecars turns a file's sidecars into ordinary shared files, unless they are local.
func (tx *Tx) ShareSidecars(row *rowstore.Row) {
	for _, sidecar := range tx.Sidecars(row) {
		if !sidecar.Local {
			tx.Share(sidecar)
		}
	}
}

// updateSidecars runs after a dirty name is resolved. A whole version, as from a peer, brings
// its own sidecars. After a local edit, the names say which files are sidecars.
func (tx *Tx) updateSidecars(at api.Place, before *dirtyName) {
	s := tx.Bucket(at)
	if !s.Private.IsZero() && tx.Row(s.Private).Local {
		return // the files beside a local file are its own, and stay
	}
	var file *rowstore.Row
	if len(s.Files) > 0 {
		file = tx.Row(s.Files[0])
	}
	wasDatabase, isDatabase := before.held != nil && before.held.Database, file != nil && file.Held().Database
	switch edited := tx.source != FromVersions; {
	case edited && isDatabase:
		tx.adoptSidecars(at, file)
	case edited && file != nil && tx.KnownBySidecar(at, file):
		tx.MarkDraft(file)
		tx.adoptSidecars(at, file)
	case edited && wasDatabase && file != nil && file.Draft == nil:
		tx.ShareSidecars(file)
	case edited:
		if database := tx.DatabaseFor(at); database != nil {
			place := database.Dentries[0].BucketKey()
			if tx.KnownBySidecar(place, database) {
				tx.MarkDraft(database)
			}
			if database.Draft != nil || database.Held().Database {
				tx.adoptSidecars(place, database)
			}
		}
	case !wasDatabase && !isDatabase, wasDatabase && isDatabase && before.held.SameBytes(file.Held()):
	case file != nil && tx.DatabaseOpen(file), wasDatabase && tx.OpenState(tx.Row(before.file)).Open:
		// The open database has only moved to another host folder, with its sidecars.
	default:
		tx.unpackSidecars(at, file)
	}
}

// adoptSidecars turns the shared files that are named like a database's sidecars into sidecars.
func (tx *Tx) adoptSidecars(at api.Place, database *rowstore.Row) {
	if tx.Tree.ReadOnly() {
		return
	}
	for _, suffix := range view.SidecarSuffixes {
		s := tx.Bucket(view.Beside(at, suffix))
		if len(s.Files) == 1 && !s.Clashes() && !s.Conflict {
			if row := tx.Row(s.Files[0]); row.Kind() == api.KindFile && len(row.Dentries) == 1 && row.Published == nil && row.Draft == nil {
				tx.makePrivate(row)
			}
		}
	}
	if !slices.Equal(tx.Journals(database), database.Held().Companions) {
		tx.MarkDraft(database)
	}
}

// unpackSidecars replaces the sidecars beside a name with those of the file now there.
func (tx *Tx) unpackSidecars(at api.Place, file *rowstore.Row) {
	for _, suffix := range view.SidecarSuffixes {
		if id := tx.Bucket(view.Beside(at, suffix)).Private; !id.IsZero() {
			tx.Discard(tx.Row(id))
		}
	}
	if file == nil {
		return
	}
	stat, place := tx.Stat(file), file.DentriesIn(at)[0].Place
	for _, sidecar := range file.Held().Companions {
		if to := view.Beside(place, sidecar.Suffix); api.CheckName(to.Name) == nil {
			spec := api.Spec{Kind: api.KindFile, Mode: stat.Mode, Owner: stat.Owner, Group: stat.Group}
			tx.AddObject(to, spec, Initial{Data: sidecar.Data, Mtime: &stat.Mtime}, Private)
		}
	}
}
