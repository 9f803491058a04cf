// Package rules holds the decisions of reconciliation as pure functions: which
// versions survive a merge, and how far the two phases of collection have come.
package rules

import (
	"fmt"

	"ficus/api"
	"ficus/vv"
)

// Sender is what a snapshot says about the replica that it came from.
type Sender struct {
	Knowledge, Collected vv.Vector
}

// Merge joins a replica's versions of an object with the sender's. An empty
// remote means that a complete scan of the sender did not find the object.
//
// A version that one side lacks survives only if that side has never known it.
// If it has, then someone who saw the version replaced it, or it was collected.
func (s Sender) Merge(local, remote api.Object, known vv.Vector) (api.Object, error) {
	if !local.IsEmpty() && !remote.IsEmpty() && local.Kind != remote.Kind {
		return local, fmt.Errorf("%w record: object %s has changed its kind", api.ErrInvalid, local.ID)
	}
	mine, theirs := local.Proper(), remote.Proper()
	gone := s.Knowledge
	if remote.IsEmpty() {
		// Only collection removes a whole object. Absence beyond that is damage.
		gone = s.Collected
		if local.ID.Writer < api.FirstWriter {
			return local, nil
		}
	}
	replaced := mine.Without(theirs).Where(func(o api.Origin) bool { return gone.Has(o.Stamp) })
	news := theirs.Where(func(o api.Origin) bool { return !known.Has(o.Stamp) })
	merged := mine.Without(replaced).With(news)
	if merged.Outlives() {
		merged = merged.Completed(local).Completed(remote)
	}
	return merged, nil
}
