package core

import (
	"os"
	"time"

	"ficus/physical/internal/tree"
)

// statTime is how long Publish waits for another filesystem, which may hang.
const statTime = time.Second

// findSuperJournals looks on this machine for the super-journals that are not in the volume, as
// when the main database of a transaction lies elsewhere. The path may lead into a mount of
// this daemon, so the lock must not be held.
func (r *Replica) findSuperJournals() {
	var wanted []*tree.SuperJournal
	r.mu.Lock()
	for _, s := range r.Tree.SuperJournals {
		if s.Outside == tree.Wanted {
			wanted = append(wanted, s)
		}
	}
	r.mu.Unlock()
	for _, s := range wanted {
		answer, presence := make(chan tree.Presence, 1), tree.Absent
		go func() {
			// SQLite takes an empty file for an absent one.
			if info, err := os.Stat(s.Path); err == nil && info.Size() > 0 {
				answer <- tree.Present
			}
			close(answer)
		}()
		select {
		case found := <-answer:
			if found == tree.Present {
				presence = found
			}
		case <-time.After(statTime): // the journal then travels as it is
		}
		r.mu.Lock()
		s.Outside = presence
		r.mu.Unlock()
	}
}
