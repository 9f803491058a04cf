package strict

import (
	"errors"
	"slices"

	"ficus/api"
	"ficus/logical/strict/internal/table"
	"ficus/vv"
)

// Elsewhere each node goes on showing its own side of a conflict. In a strict folder all
// show the side that its last primary did, or else the one that was accepted.

// conflicts lists those in the folder that this node controls, or those that it does not.
func (f *folder) conflicts(controlled bool) (found []api.Conflict, err error) {
	all, err := f.replica.Conflicts()
	for _, c := range all {
		shown := slices.IndexFunc(c.Versions, func(v api.Version) bool { return v.Shown })
		if c.Kind != api.UpdateUpdate || shown < 0 {
			continue
		}
		s, err := f.locate(c.Versions[shown].Object)
		if err != nil {
			return nil, err
		}
		if s.folder == f && f.controls(s.claim()) == controlled {
			found = append(found, c)
		}
	}
	return found, err
}

func (f *folder) shownSiblings() (siblings []vv.Stamp, err error) {
	conflicts, err := f.conflicts(true)
	for _, c := range conflicts {
		for _, v := range c.Versions {
			if v.Shown {
				siblings = append(siblings, v.Content.Stamp)
			}
		}
	}
	return siblings, err
}

func (f *folder) alignSiblings(t *table.Table) error {
	conflicts, err := f.conflicts(false)
	for _, c := range conflicts {
		rank := func(v api.Version) []int {
			touches, touchErr := f.replica.Touches(v.Object)
			err = errors.Join(err, touchErr)
			// A file may be accepted, and the rename that brought it here not.
			whole := len(touches) > 0 && !slices.ContainsFunc(touches[0].Origins, func(o api.Origin) bool { return !t.Accepted.Has(o.Stamp) })
			return []int{slices.Index(t.Shown, v.Content.Stamp), boolToInt(t.Accepted.Has(v.Content.Stamp)), boolToInt(whole), boolToInt(v.Shown)}
		}
		if best := slices.MaxFunc(c.Versions, func(a, b api.Version) int { return slices.Compare(rank(a), rank(b)) }); !best.Shown {
			// If the conflict has changed meanwhile, it is looked at again.
			if showErr := f.replica.Show(c.Place, best); !errors.Is(showErr, api.ErrStale) && !errors.Is(showErr, api.ErrNotFound) {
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
