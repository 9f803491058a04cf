package fsops

import (
	"bytes"
	"slices"

	"ficus/api"
	"ficus/physical/internal/sqlite"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// This file turns a database's draft into a version.

// noteSidecar follows a write to a sidecar. A journal is gone by the time that its transaction
// is sealed, so what it tells must be noted now.
func noteSidecar(tx *tree.Tx, sidecar *rowstore.Row) {
	if !sidecar.IsSidecar() || !sidecar.Visible() || tx.Tree.ReadOnly() {
		return
	}
	at, data := sidecar.Dentries[0].BucketKey(), sidecar.Content().Data
	database := tx.DatabaseFor(at)
	if database == nil {
		return
	}
	if !database.Held().Database && sqlite.IsSidecar(tx.Header(data)) {
		tx.EditDraft(database, func(draft *rowstore.Draft) { draft.Journaled = true })
	}
	if sidecar.SidecarIs(api.JournalSuffix) {
		if super, _ := tx.SuperJournal(data); super != "" {
			tx.MarkDraft(database)
			tx.Attach(database, super)
		}
	}
}

// SealDatabase makes a version of a database's draft and its sidecars, unless an SQLite
// transaction is under way, as a hot journal or the caller's writeLocked shows. A WAL needs no
// wait, as its frames count only once they are committed. Databases that shared a transaction
// are sealed together.
func SealDatabase(tx *tree.Tx, row *rowstore.Row, writeLocked bool, run vv.Stamp) {
	if row.Draft == nil {
		return
	}
	group := tx.SealedWith(row)
	for _, database := range group {
		if mustWait(tx, database, writeLocked) {
			return
		}
	}
	for _, database := range group {
		if !detachJournal(tx, database) {
			return
		}
	}
	var updated []*rowstore.Row
	for _, database := range group {
		ownRun := run
		if database != row {
			ownRun = vv.Stamp{}
		}
		if sealDraft(tx, database, ownRun) {
			updated = append(updated, database)
		}
	}
	markAttached(tx, updated)
}

// mustWait reports whether a database may be within a transaction.
func mustWait(tx *tree.Tx, row *rowstore.Row, writeLocked bool) bool {
	if !tx.DatabaseOpen(row) {
		return false
	}
	journals, database := tx.Journals(row), draftIsDatabase(tx, row)
	unsealed := slices.ContainsFunc(tx.DatabaseFiles(row), func(file *rowstore.Row) bool { return tx.OpenState(file).Unsealed })
	hot := slices.ContainsFunc(journals, func(c api.Sidecar) bool { return sqlite.IsHot(tx.Header(c.Data)) })
	starting := row.Draft.Data.Size == 0 && tx.OpenState(row).Writing
	// Sidecars that are still blank cannot tell an encrypted database from any other file.
	undecided := !database && len(journals) == 0 && row.Draft.Data == row.Held().Data && len(tx.DatabaseFiles(row)) > 1
	return unsealed || hot || starting || undecided || database && writeLocked
}

// draftIsDatabase reports whether a draft is an SQLite database. An encrypted one has no
// header. It is known by its sidecars, and from then on by its salt.
func draftIsDatabase(tx *tree.Tx, row *rowstore.Row) bool {
	data, held := row.Draft.Data, row.Held()
	known := held != nil && held.Database
	if known && data == held.Data {
		return true
	} else if !sqlite.WholePages(data.Size) {
		return false
	}
	head := tx.Header(data)
	return sqlite.IsDatabase(head) || row.Draft.Journaled || known && bytes.Equal(head, tx.Header(held.Data)) ||
		slices.ContainsFunc(row.Dentries, func(s rowstore.Dentry) bool { return tx.HasSQLiteSidecar(s.BucketKey()) })
}

// sealDraft ends a draft, and reports whether it became a version.
func sealDraft(tx *tree.Tx, row *rowstore.Row, run vv.Stamp) (updated bool) {
	draft, side := row.Draft, row.Content()
	next := api.Content{Data: draft.Data, Mtime: draft.Mtime, Database: draftIsDatabase(tx, row), Run: run}
	if next.Database {
		next.Companions = tx.Journals(row)
	}
	tx.Edit(row)
	row.Draft = nil
	switch {
	case side == nil:
	case side.SameBytes(&next) && (side.Database || !next.Database):
		if row.Equivalent = nil; row.Object().Mtime(side) != next.Mtime {
			tx.Fail(SetAttr(tx, row, api.AttrChange{Mtime: &next.Mtime}))
		}
	case onlyRecovered(tx, row, draft, &next):
		row.Equivalent = &api.Content{Data: next.Data, Mtime: next.Mtime, Database: true, Companions: next.Companions}
	default:
		handle := tree.NewHandle(row)
		putVersion(tx, row, &handle, next)
		updated = true
	}
	if !next.Database {
		tx.ShareSidecars(row)
	}
	return updated
}

// onlyRecovered reports whether next differs from the shown version by no more than what a
// reader does: a checkpoint, or the rollback of a hot journal.
func onlyRecovered(tx *tree.Tx, row *rowstore.Row, draft *rowstore.Draft, next *api.Content) bool {
	held := row.Held()
	switch {
	case held.SameBytes(next):
		return true
	case len(held.Companions)+len(next.Companions) == 0:
		return false
	case draft.Committed && row.Published == nil:
		// A writer's own checkpoint travels, so that peers end up with one file, as it does.
		// It gives way to a peer's change that is waiting.
		return false
	}
	return tx.SameCommits(held, next)
}
