// Package plan decides with whom a replica exchanges, and when, to make up for lost
// notifications and to spread collection reports. It reads no clock and does no I/O, so a
// simulation can drive it.
//
// A round is one two-way exchange. On good links every replica picks the same hub, the lowest
// member id. So two rounds spread everything, in a number of exchanges that is linear in the
// replicas.
package plan

import (
	"slices"
	"time"

	"ficus/api"
)

const (
	// BusyInterval is the time between rounds while they bring changes.
	BusyInterval = time.Second
	// maxInterval is the longest time between the rounds of a replica that has not converged.
	maxInterval = time.Minute
	// IdleInterval is the time between the rounds of a replica that lacks nothing.
	IdleInterval = 3 * time.Minute

	// quietRounds is how many idle rounds keep BusyInterval before the backoff begins, because
	// a change from the far end of a chain of links takes several.
	quietRounds = 4
	// One round in bypassHubEvery skips the hub, which may not reach everyone.
	bypassHubEvery = 4
)

// Planner is one replica's schedule. Set Self; the rest starts at zero.
type Planner struct {
	Self     api.MemberID
	rounds   int // since the last call of News
	total    int
	rotation uint64
}

// News says that an exchange or a local change has brought something new.
func (p *Planner) News() { p.rounds = 0 }

// Delay is the time until the next round.
func (p *Planner) Delay(unconverged bool) time.Duration {
	if !unconverged {
		return IdleInterval
	}
	delay := BusyInterval
	for i := quietRounds; i <= p.rounds && delay < maxInterval; i++ {
		delay *= 2
	}
	return min(delay, maxInterval)
}

// Next starts a round and picks its partner from the members that can be
// reached, in any order. It reports false if there are none.
func (p *Planner) Next(reachable []api.MemberID) (api.MemberID, bool) {
	p.rounds++
	if len(reachable) == 0 {
		return 0, false
	}
	p.total++
	others := slices.Sorted(slices.Values(reachable))
	if hub := others[0]; hub < p.Self {
		// Once the hub has had nothing new, the others get every second round.
		bypass := p.total%bypassHubEvery == 0 || p.rounds > 2 && p.total%2 == 0
		if !bypass || len(others) == 1 {
			return hub, true
		}
		others = others[1:]
	}
	// Each replica starts its rotation at a different member, to spread the load.
	p.rotation++
	return others[(uint64(p.Self)+p.rotation)%uint64(len(others))], true
}
