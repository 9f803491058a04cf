package view

import (
	"io"
	"path"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/physical/internal/sqlite"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// This file reads what ties together the databases of a transaction that spans several.

// AttrAttached lists the databases with which a database has shared a transaction. It is
// written again with each version that holds such a transaction.
const AttrAttached api.AttrKey = "j"

// Attached returns the databases that an object's AttrAttached lists.
func Attached(object *api.Object) (ids []api.ObjectID) {
	for _, attr := range object.Attrs {
		if attr.Key == AttrAttached {
			stamps, _ := vv.DecodeStamps([]byte(attr.Bytes)) // a bad list ties nothing
			for _, stamp := range stamps {
				ids = append(ids, api.ObjectID(stamp))
			}
		}
	}
	return ids
}

// SealedWith returns a database and those whose drafts share a transaction with its own, in id order.
func (tx *Tx) SealedWith(database *rowstore.Row) []*rowstore.Row {
	group := []*rowstore.Row{database}
	for i := 0; i < len(group) && database.Draft != nil; i++ {
		for _, id := range group[i].Draft.Attached {
			if row := tx.Row(id); row.Draft != nil && !slices.ContainsFunc(group, func(r *rowstore.Row) bool { return r.ID() == id }) {
				group = append(group, row)
			}
		}
	}
	slices.SortFunc(group, func(a, b *rowstore.Row) int { return a.ID().Compare(b.ID()) })
	return group
}

// SuperJournal returns the path of the super-journal that a journal names, or "", and the
// journal's size without that name.
func (tx *Tx) SuperJournal(journal api.Ref) (super string, plainSize int64) {
	draft := content.NewDraft(tx.Blobs(), journal)
	defer draft.Close()
	super, plain, _ := sqlite.SuperJournal(io.NewSectionReader(draft, 0, journal.Size)) // whoever reads the file gets the error
	return super, plain.Size()
}

// HasSuperJournal reports whether the volume has the super-journal that a database's journal
// names. The path begins with a mount point that only the program knew, so each of its endings
// is tried from each folder above the database. The file's name is random, so no other matches.
func (tx *Tx) HasSuperJournal(database *rowstore.Row, super string) bool {
	names := strings.Split(path.Clean(super), "/")
	for dir := database; len(dir.Dentries) > 0; {
		dir = tx.Row(dir.Dentries[0].Host)
		for i := range names {
			if tx.leadsToFile(dir, names[i:]) {
				return true
			}
		}
	}
	return false
}

func (tx *Tx) leadsToFile(row *rowstore.Row, names []string) bool {
	for _, name := range names {
		var err error
		if row, err = tx.Lookup(api.Place{Parent: row.ID(), Name: name}); err != nil {
			return false
		}
	}
	return row.Kind() == api.KindFile
}
