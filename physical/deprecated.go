package physical

import (
	"ficus/api"
	"ficus/vv"
)

// Standing is the earlier form of Status.
//
// Deprecated: Use Status.
type Standing struct {
	Knowledge, Collected               vv.Vector
	Objects, Tombstones, Locals, Shown int64
	Missing                            []api.Content
	Deferred                           map[vv.Stamp]api.Rule
	Holds                              []api.PolicyID
	Held, NoRoom                       []string
	Damaged                            []vv.Stamp
	Waiting, Mending                   bool
}

// Standing returns Status in its earlier form.
//
// Deprecated: Use Status.
func (r *Replica) Standing() Standing { return standingOf(r.Status()) }

// Glance returns CachedStatus in its earlier form.
//
// Deprecated: Use CachedStatus.
func (r *Replica) Glance() Standing { return standingOf(r.CachedStatus()) }

func standingOf(s Status) Standing {
	return Standing{
		Knowledge: s.Knowledge, Collected: s.Collected, Objects: s.Objects, Tombstones: s.Tombstones, Locals: s.Locals, Shown: s.Shown,
		Missing: s.Missing, Deferred: s.FetchRules, Holds: s.Policies, Held: s.InUse, NoRoom: s.NoRoom,
		Damaged: s.Damaged, Waiting: s.Waiting, Mending: s.NeedsResync,
	}
}
