package apply

import (
	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/vv"
)

// Most of a large snapshot is files that are simply new. Nothing waits for such an
// new file, and it replaces nothing. So it is merged only as it is published, and
// its row is written once and never read back.

// newFileStep is how many rows new files change before they are committed.
const newFileStep = 1024

// IsNewFile reports whether an object is a new file with no past, to a replica that
// knew what is given. An id that was minted in private is in no knowledge, not even
// the sender's, and so does not tell.
func IsNewFile(o *api.Object, known, sender vv.Vector) bool {
	if o.Kind == api.KindDir || !sender.Has(vv.Stamp(o.ID)) || known.Has(vv.Stamp(o.ID)) || len(o.Names) != 1 || len(o.Contents) != 1 {
		return false
	}
	name, content := &o.Names[0], &o.Contents[0]
	return !name.Deleted && len(name.Replaces) == 0 && !content.Database && !known.Has(content.Stamp) && !o.HasStandIns() && !o.Incomplete()
}

// NewFile is an object that a merge has left until it is published.
type NewFile struct {
	ID   api.ObjectID
	Rule func(known api.Object) (api.Object, error)
	// Stored says that its bytes are surely here, and safe from sweeping.
	Stored bool
}

// NewFiles calls arrive for each.
type NewFiles func(publish func(NewFile) error) error

func publishNewFiles(tx *tree.Tx, newFiles NewFiles, h *deferrals, lost func(vv.Stamp) bool) {
	if newFiles == nil {
		return
	}
	tx.Fail(newFiles(func(a NewFile) error {
		if len(tx.Edited) >= newFileStep {
			tx.CommitStep()
		}
		// One that has a row was merged before, and may have been changed here since.
		if !tx.Row(a.ID).IsEmpty() || !Merge(tx, a.ID, a.Rule) {
			return tx.Err
		}
		if row := tx.Row(a.ID); !a.Stored && h.awaitBytes(tx, row, lost) || len(h.deferred) > 0 && h.mustWait(tx, row) {
			h.add(row)
		} else {
			publishRow(tx, row)
		}
		return tx.Err
	}))
	tx.Merging = false
}
