package tree

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// maxSuperJournals is how many transactions over attached databases may commit at one time.
const maxSuperJournals = 64

// SuperJournal is what is known of one transaction over attached databases.
type SuperJournal struct {
	Path      string
	databases []api.ObjectID
	// Outside says whether the path exists beyond this volume.
	Outside Presence
}

// Presence is the answer to a question that cannot be asked under the replica's lock.
type Presence uint8

const (
	Unasked Presence = iota
	Wanted
	Present
	Absent
)

// SuperJournal returns the entry for a path, which it adds if need be.
func (t *Tree) SuperJournal(path string) *SuperJournal {
	if i := slices.IndexFunc(t.SuperJournals, func(s *SuperJournal) bool { return s.Path == path }); i >= 0 {
		return t.SuperJournals[i]
	}
	added := &SuperJournal{Path: path}
	t.SuperJournals = append(t.SuperJournals[max(0, len(t.SuperJournals)+1-maxSuperJournals):], added)
	return added
}

// Attach ties a database's draft to those of the others whose journals name the same super-journal.
func (tx *Tx) Attach(database *rowstore.Row, super string) {
	s := tx.Tree.SuperJournal(super)
	if !slices.Contains(s.databases, database.ID()) {
		s.databases = append(s.databases, database.ID())
	}
	for _, id := range s.databases {
		if row := tx.Row(id); row.Draft != nil {
			tx.EditDraft(row, func(draft *rowstore.Draft) {
				all := slices.Concat(draft.Attached, s.databases)
				slices.SortFunc(all, api.ObjectID.Compare)
				draft.Attached = slices.Compact(all)
			})
		}
	}
}
