package safety

import (
	"slices"

	"ficus/api"
)

// checkRoles finds the roles that only the departing member fills: last full replica, last
// writer, or a needed voter. The others count only if they answered.
func (a *assessment) checkRoles() {
	leaving, staying, v := memberOf(a.Volume, a.Member), a.live(), a.verdict
	if a.Action != Rejoin {
		onDemand := leaving.OnDemand || a.Replicator.Reports()[leaving.ID].OnDemand
		if leaving.ID == a.Replica.Self() {
			onDemand = a.Replica.OnDemand()
		}
		v.LastFull = !onDemand && len(v.FullReplicas) == 0
		v.LastWriter = !leaving.ReadOnly && !leaving.Retired && !slices.ContainsFunc(staying, func(w *witness) bool { return !w.ReadOnly })
	}
	for _, q := range a.Quorums {
		if !leaving.Retired && slices.Contains(q.Voters, leaving.ID) && !hasMajority(q.Voters, staying) && !slices.Contains(v.Strict, q.Path) {
			v.Strict = append(v.Strict, q.Path)
		}
	}
}

// hasMajority counts the departing voter in the total, because removing a voter needs a
// majority of the old set.
func hasMajority(voters []api.MemberID, staying []*witness) bool {
	votes := 0
	for _, w := range staying {
		if slices.Contains(voters, w.ID) {
			votes++
		}
	}
	return 2*votes > len(voters)
}
