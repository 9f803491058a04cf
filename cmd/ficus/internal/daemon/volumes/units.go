package volumes

import (
	"slices"

	"ficus/api"
	"ficus/vv"
)

// IsPartOf reports whether a conflict is a unit's, and some side of it has an entry at the location.
// Not all below a unit's folder belongs to it, and a linked work tree may lie outside.
func (l Location) IsPartOf(c *api.Conflict) bool {
	has := func(side vv.Stamp) bool {
		entries, _ := l.Replica.UnitSide(c.Place, side, l.Under(c.Path)) // a side that has not all come says nothing
		return slices.ContainsFunc(entries, func(e api.UnitEntry) bool { return l.Covers(e.Path) })
	}
	return c.Kind == api.UnitConflict &&
		(has(vv.Stamp{}) || slices.ContainsFunc(c.Versions, func(v api.Version) bool { return !v.Shown && has(v.Content.Stamp) }))
}
