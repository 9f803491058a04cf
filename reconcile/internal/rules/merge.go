// Package rules holds the decisions of reconciliation as pure functions: which
// versions survive a merge, and how far the two phases of collection have come.
package rules

import (
	"cmp"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/vv"
)

// Sender is what a snapshot says about the replica that it came from.
type Sender struct {
	Knowledge, Collected vv.Vector
}

// Merge joins a replica's versions of an object with the sender's. An empty remote means that
// a complete scan of the sender did not find the object.
//
// A version that one side lacks survives only if that side's knowledge does not cover it.
// Otherwise someone who saw the version replaced it, or it was collected.
func (s Sender) Merge(local, remote api.Object, known vv.Vector) (api.Object, error) {
	if !local.IsEmpty() && !remote.IsEmpty() && local.Kind != remote.Kind {
		return local, fmt.Errorf("%w record: object %s has changed its kind", api.ErrInvalid, local.ID)
	}
	mine, theirs := local.WithoutPlaceholders(), remote.WithoutPlaceholders()
	gone := s.Knowledge
	if remote.IsEmpty() {
		// Only collection removes a whole object. Any other absence is damage at the sender,
		// and must not spread.
		gone = s.Collected
		if local.ID.Writer < api.FirstWriter {
			return local, nil
		}
	}
	replaced := mine.Without(theirs).Where(func(o api.Origin) bool { return gone.Has(o.Stamp) })
	unseen := theirs.Where(func(o api.Origin) bool { return !known.Has(o.Stamp) })
	merged := mine.Without(replaced).With(unseen)
	if !merged.Outlives() {
		return merged, nil
	}
	if usesCollectedLink(merged, mine, known) || usesCollectedLink(merged, theirs, s.Knowledge) {
		merged = forcePlaceholder(merged, local, remote)
	}
	return merged.WithPlaceholders(local).WithPlaceholders(remote), nil
}

// usesCollectedLink reports whether a name version that one side has not seen refers to a link
// which that side has already collected.
func usesCollectedLink(merged, side api.Object, known vv.Vector) bool {
	collected := func(link vv.Stamp) bool {
		_, found := slices.BinarySearchFunc(side.Names, link, func(n api.Name, link vv.Stamp) int { return vv.Stamp(n.Link).Compare(link) })
		return !found && known.Has(cmp.Or(link, vv.Stamp(merged.ID)))
	}
	return slices.ContainsFunc(merged.Names, func(n api.Name) bool {
		return !known.Has(n.Stamp) && (collected(vv.Stamp(n.Link)) || slices.ContainsFunc(n.Left, collected))
	})
}

// forcePlaceholder gives a placeholder to an object that was updated after its collection,
// even if the update replaced every record. It does so by deleting the mode attribute, which
// WithPlaceholders then puts back, marked. A writer later replaces the placeholder by a new
// version. That makes the object be sent again, so the replicas that have not collected its
// old versions drop them too.
func forcePlaceholder(merged, local, remote api.Object) api.Object {
	rest := merged
	rest.Attrs = slices.DeleteFunc(slices.Clone(merged.Attrs), func(a api.Attr) bool { return a.Key == api.AttrMode })
	if local.IsEmpty() || remote.IsEmpty() {
		return rest // the other side has the mode, and any attributes that were collected
	}
	return rest.WithPlaceholders(merged)
}
