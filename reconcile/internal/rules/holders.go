package rules

import (
	"slices"

	"ficus/api"
	"ficus/vv"
)

// Holds reports whether the member has a version's bytes and will keep them, given
// that it has not been replaced or removed there.
func (r Report) Holds(version vv.Stamp) bool {
	return !r.OnDemand && r.Has(version)
}

// Has reports whether the member knows a version, and has its bytes if it wants them.
func (r Report) Has(version vv.Stamp) bool {
	return r.Knowledge.Has(version) && !slices.Contains(r.Missing, version) && (!r.MissingMore || r.Whole.Has(version))
}

// Stored returns a vector that covers only versions that the member Has.
func (r Report) Stored() vv.Vector {
	if r.MissingMore {
		return r.Whole.Meet(r.Knowledge)
	}
	return r.Knowledge.Before(r.Missing)
}

// AllowsDrop reports whether the reporting member stores an object so surely that another
// replica may drop its bytes. The member must know all of its records, not only the contents:
// one that has seen a removal, but not the concurrent rename that beat it, takes the contents
// for removed and may never have fetched them.
func (r Report) AllowsDrop(object *api.Object) bool {
	return !r.OnDemand && !object.HasPlaceholders() && object.CoveredBy(r.Knowledge) &&
		!slices.ContainsFunc(object.Contents, func(c api.Content) bool { return !r.Holds(c.Stamp) })
}

// MissingElsewhere lists, in order, the versions within knowledge that other members miss.
func (rs Reports) MissingElsewhere(members []api.Member, self api.MemberID, knowledge vv.Vector) []vv.Stamp {
	var sought []vv.Stamp
	for _, report := range rs.Others(members, self) {
		sought = append(sought, report.Missing...)
	}
	sought = slices.DeleteFunc(sought, func(s vv.Stamp) bool { return !knowledge.Has(s) })
	slices.SortFunc(sought, vv.Stamp.Compare)
	sought = slices.Compact(sought)
	return sought[:min(len(sought), api.MaxMissing)]
}
