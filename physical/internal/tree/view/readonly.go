package view

import (
	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// This file lets SQLite read on a read-only member. It opens the database itself read-only
// there, so it can neither commit, checkpoint nor roll back.

// ReadOnly reports whether this replica is that of a read-only member.
func (t *Tree) ReadOnly() bool {
	self, _ := t.Member(t.Self)
	return self.ReadOnly
}

// MayWrite is Writable for one file. Every reader of a WAL writes its index, the -shm file.
func (t *Tree) MayWrite(row *rowstore.Row) error {
	if row.SidecarIs(api.ShmSuffix) {
		return nil
	}
	return t.Writable()
}

// Hides reports whether a row is a journal on a read-only member. SQLite would refuse the
// database, so the journal is hidden, and the database reads as it would after the rollback.
func (t *Tree) Hides(row *rowstore.Row) bool {
	return row.SidecarIs(api.JournalSuffix) && t.ReadOnly()
}
