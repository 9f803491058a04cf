package tracker

import (
	"errors"
	"slices"

	"ficus/api"
	"ficus/logical/strict/internal/table"
	"ficus/vv"
)

// Outside strict folders, each node goes on showing its own sibling of a conflict. In a
// strict folder all show the sibling that its last primary did, or else the accepted one.

// conflicts lists the update/update conflicts whose shown object passes a test.
func (t *Tracker) conflicts(wanted func(api.ObjectID) (bool, error)) (found []api.Conflict, err error) {
	all, err := t.Replica.Conflicts()
	for _, c := range all {
		shown := slices.IndexFunc(c.Versions, func(v api.Version) bool { return v.Shown })
		if c.Kind != api.UpdateUpdate || shown < 0 {
			continue
		}
		if is, err := wanted(c.Versions[shown].Object); err != nil {
			return nil, err
		} else if is {
			found = append(found, c)
		}
	}
	return found, err
}

// ShownSiblings returns the versions that the wanted objects show in their conflicts.
func (t *Tracker) ShownSiblings(wanted func(api.ObjectID) (bool, error)) (siblings []vv.Stamp, err error) {
	conflicts, err := t.conflicts(wanted)
	for _, c := range conflicts {
		for _, v := range c.Versions {
			if v.Shown {
				siblings = append(siblings, v.Content.Stamp)
			}
		}
	}
	return siblings, err
}

// AlignSiblings makes the wanted objects show the siblings that a table chooses.
func (t *Tracker) AlignSiblings(state *table.Table, wanted func(api.ObjectID) (bool, error)) error {
	conflicts, err := t.conflicts(wanted)
	for _, c := range conflicts {
		rank := func(v api.Version) []int {
			touches, touchErr := t.Replica.Touches(v.Object)
			err = errors.Join(err, touchErr)
			// A file may be accepted while the rename that brought it here is not.
			whole := len(touches) > 0 && !slices.ContainsFunc(touches[0].Origins, func(o api.Origin) bool { return !state.Accepted.Has(o.Stamp) })
			return []int{slices.Index(state.Shown, v.Content.Stamp), boolToInt(state.Accepted.Has(v.Content.Stamp)), boolToInt(whole), boolToInt(v.Shown)}
		}
		if best := slices.MaxFunc(c.Versions, func(a, b api.Version) int { return slices.Compare(rank(a), rank(b)) }); !best.Shown {
			// If the conflict has changed meanwhile, it is looked at again.
			if showErr := t.Replica.Show(c.Place, best); !errors.Is(showErr, api.ErrStale) && !errors.Is(showErr, api.ErrNotFound) {
				err = errors.Join(err, showErr)
			}
		}
	}
	return err
}

func boolToInt(yes bool) int {
	if yes {
		return 1
	}
	return 0
}
