package apply

import (
	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/units"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Most of a large snapshot is files that are simply new. Nothing waits for such a file, and it
// replaces nothing. So it is merged only as it is published, and its row is written once and
// never read back.

// newFileStep is how many rows publishNewFiles changes between commits.
const newFileStep = 1024

// IsNewFile reports whether an object is a plain new file to a replica whose knowledge is
// known. An id that sender does not cover was minted privately. No knowledge covers such an
// id, so the replica may have the object already.
func IsNewFile(o *api.Object, known, sender vv.Vector) bool {
	if o.Kind == api.KindDir || !sender.Has(vv.Stamp(o.ID)) || known.Has(vv.Stamp(o.ID)) || len(o.Names) != 1 || len(o.Contents) != 1 {
		return false
	}
	name, content := &o.Names[0], &o.Contents[0]
	return !name.Deleted && !view.IsGitMetadata(name.Place.Name) && !units.MayBeMoot(name.Place.Name) && len(name.Replaces) == 0 && !content.Database && !known.Has(content.Stamp) && !o.HasPlaceholders() && !o.Incomplete()
}

// NewFile is an object whose merge is left until it is published.
type NewFile struct {
	ID   api.ObjectID
	Rule func(known api.Object) (api.Object, error)
	// Stored says that its bytes are surely here, and safe from sweeping.
	Stored bool
}

// NewFiles calls publish for each new file of a merge.
type NewFiles func(publish func(NewFile) error) error

func publishNewFiles(tx *tree.Tx, newFiles NewFiles, plan *deferrals, lost func(vv.Stamp) bool) {
	if newFiles == nil {
		return
	}
	tx.Fail(newFiles(func(a NewFile) error {
		if len(tx.Edited) >= newFileStep {
			tx.CommitStep()
		}
		// A file that has a row was merged before, and may have been changed here since.
		if !tx.Row(a.ID).IsEmpty() || !Merge(tx, a.ID, a.Rule) {
			return tx.Err
		}
		if row := tx.Row(a.ID); !a.Stored && plan.awaitBytes(tx, row, lost) || len(plan.deferred) > 0 && plan.mustWait(tx, row) {
			plan.add(row)
		} else {
			publishRow(tx, row)
		}
		return tx.Err
	}))
	tx.Merging = false
}

// mergeNewFiles leaves them pending, like all other files, and lists them.
func mergeNewFiles(tx *tree.Tx, newFiles NewFiles) (ids []api.ObjectID) {
	tx.Fail(newFiles(func(a NewFile) error {
		if tx.Row(a.ID).IsEmpty() && Merge(tx, a.ID, a.Rule) {
			ids = append(ids, a.ID)
		}
		return tx.Err
	}))
	tx.Merging = false
	return ids
}
