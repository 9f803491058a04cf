package rules

import (
	"slices"

	"ficus/api"
	"ficus/vv"
)

// Serial orders one member's reports.
type Serial uint64

// Report is what a member last said about itself.
type Report struct {
	Serial Serial
	// Knowledge covers the updates that are durable at the member. It serves as phase one of
	// collection, for all tombstones at once.
	Knowledge vv.Vector
	// Floor is the minimum of all members' Knowledge, by the reports that this member has. It
	// serves as phase two, for all tombstones at once.
	Floor vv.Vector
	// Missing lists the versions within Knowledge whose bytes the member lacks.
	// With MissingMore there are too many to list.
	Missing     []vv.Stamp
	MissingMore bool
	// Whole is set with MissingMore. It covers only versions whose bytes the member has.
	Whole vv.Vector
	// OnDemand says that the member may evict any bytes, and lists as Missing only those that
	// it wants. Lacks then lists the versions that others miss and that it lacks too.
	OnDemand bool
	Lacks    []vv.Stamp
	// Policies lists the policies for which an on-demand member stores every file.
	Policies []api.PolicyID
}

// EqualButForSerial reports whether two reports differ at most in their serials.
func (r Report) EqualButForSerial(other Report) bool {
	return r.Knowledge.Equal(other.Knowledge) && r.Floor.Equal(other.Floor) &&
		slices.Equal(r.Missing, other.Missing) && r.MissingMore == other.MissingMore &&
		r.OnDemand == other.OnDemand && slices.Equal(r.Lacks, other.Lacks) &&
		r.Whole.Equal(other.Whole) && slices.Equal(r.Policies, other.Policies)
}

// Reports holds the latest report of each member. One who has never reported
// knows nothing.
type Reports map[api.MemberID]Report

// Others yields the active members but self, with their reports.
func (rs Reports) Others(members []api.Member, self api.MemberID) func(func(api.Member, Report) bool) {
	return func(yield func(api.Member, Report) bool) {
		for _, member := range members {
			if !member.Retired && member.ID != self && !yield(member, rs[member.ID]) {
				return
			}
		}
	}
}

// Floor returns what a replica knows every member to have: the end of phase one.
// Each member works this out for itself, from the members that it knows of.
func (rs Reports) Floor(members []api.Member, self api.MemberID, knowledge vv.Vector) vv.Vector {
	if !slices.ContainsFunc(members, func(m api.Member) bool { return m.ID == self && !m.Retired }) {
		return nil // without its own record, its list of members may be incomplete
	}
	for _, report := range rs.Others(members, self) {
		knowledge = knowledge.Meet(report.Knowledge)
	}
	return knowledge
}

// Stable returns the causally stable updates: those that every member knows every member to
// have. That is the end of phase two, and a tombstone that it covers may be collected.
func (rs Reports) Stable(members []api.Member, self api.MemberID, knowledge vv.Vector) vv.Vector {
	stable := rs.Floor(members, self, knowledge)
	for _, report := range rs.Others(members, self) {
		stable = stable.Meet(report.Floor)
	}
	return stable
}

// Lost reports whether every other member says that it lacks a version's bytes.
func (rs Reports) Lost(members []api.Member, self api.MemberID, version vv.Stamp) bool {
	for _, report := range rs.Others(members, self) {
		if !slices.Contains(report.Missing, version) && !slices.Contains(report.Lacks, version) {
			return false
		}
	}
	return true
}

// Forkable reports whether some member has a version but not its successor, and so
// could yet bring a concurrent one.
func (rs Reports) Forkable(members []api.Member, self api.MemberID, version, successor vv.Stamp) bool {
	for _, report := range rs.Others(members, self) {
		if report.Knowledge.Has(version) && !report.Knowledge.Has(successor) {
			return true
		}
	}
	return false
}

// StoredElsewhere covers the updates that some other member durably has, bytes and all,
// and will not evict.
func (rs Reports) StoredElsewhere(members []api.Member, self api.MemberID) vv.Vector {
	var elsewhere vv.Vector
	for _, report := range rs.Others(members, self) {
		if !report.OnDemand {
			elsewhere = elsewhere.Join(report.Stored())
		}
	}
	return elsewhere
}
