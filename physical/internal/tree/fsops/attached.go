package fsops

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// This file keeps a transaction over attached databases whole on other nodes.

// maxAttached bounds view.AttrAttached. SQLite attaches no more to one connection.
const maxAttached = 125

// detachJournal settles the fate of a transaction whose writer died. Its journals are rolled
// back only if their super-journal exists, at a path that holds on this machine alone. If it
// does exist, its name is cut from the journal, which is then rolled back anywhere. The result
// is false if that cannot be done yet.
func detachJournal(tx *tree.Tx, database *rowstore.Row) (done bool) {
	for suffix, journal := range tx.Sidecars(database) {
		if suffix != api.JournalSuffix || tx.DatabaseOpen(database) {
			continue
		}
		super, plainSize := tx.SuperJournal(journal.Content().Data)
		if super == "" {
			continue
		}
		if !tx.HasSuperJournal(database, super) {
			switch s := tx.Tree.SuperJournal(super); s.Outside {
			case tree.Unasked, tree.Wanted:
				s.Outside = tree.Wanted
				return false
			case tree.Absent:
				continue // the transaction was committed, and SQLite ignores the journal
			case tree.Present:
			}
		}
		plain, err := truncated(tx, journal.Content().Data, plainSize)
		if err != nil {
			return false // as on a full disk, which must not hold up other files
		}
		handle := tree.NewHandle(journal)
		putVersion(tx, journal, &handle, api.Content{Data: plain, Mtime: journal.Mtime()})
		tx.NewGeneration(journal)
	}
	return true
}

func truncated(tx *tree.Tx, data api.Ref, size int64) (api.Ref, error) {
	draft := content.NewDraft(tx.Blobs(), data)
	defer draft.Close()
	if err := draft.Truncate(size); err != nil {
		return data, err
	}
	return draft.Seal()
}

// markAttached tells peers that the new versions of some databases must be shown together.
// Earlier partners stay listed, as a peer may not have shown those transactions yet.
func markAttached(tx *tree.Tx, databases []*rowstore.Row) {
	if len(databases) < 2 {
		return
	}
	var now []api.ObjectID
	for _, row := range databases {
		now = append(now, row.ID())
	}
	for _, row := range databases {
		var others []vv.Stamp
		for _, id := range slices.Concat(now, view.Attached(row.Object())) {
			if id != row.ID() && len(others) < maxAttached && !slices.Contains(others, vv.Stamp(id)) {
				others = append(others, vv.Stamp(id))
			}
		}
		setAttrs(tx, row, api.Attr{Key: view.AttrAttached, Bytes: string(vv.EncodeStamps(others))})
	}
}
