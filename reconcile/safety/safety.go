// Package safety says what would exist nowhere else if a node gave up bytes, a replica or a
// member. The only proof that it accepts is a live member's answer that it has just read those
// same bytes. docs/safety.md gives the rule.
package safety

import (
	"context"
	"slices"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile"
)

// Network reaches the other members of one volume.
type Network interface {
	// Ask calls use with a member's replica.
	Ask(ctx context.Context, member api.MemberID, use func(context.Context, api.Peer) error) error
	// Send returns once a member has pulled from this node, as for `ficus sync`.
	Send(ctx context.Context, member api.MemberID) error
}

// Volume is a replica, and the way to its peers.
type Volume struct {
	Replica    *physical.Replica
	Replicator *reconcile.Replicator
	Network    Network
	// Candidates are the members to ask. This member's own id stands for a running copy of its home.
	Candidates []api.MemberID
	Quorums    []Quorum
	// Progress may be nil.
	Progress func(api.Progress)
}

// Quorum is the voters of a strict folder.
type Quorum struct {
	Path   string
	Voters []api.MemberID
}

// Action is a way to give something up.
type Action uint8

// The actions.
const (
	// Leave drops this replica, and ends its membership.
	Leave Action = iota + 1
	// Retire ends another membership, and so the use of what that member stores.
	Retire
	// Rejoin ends this membership, and keeps the replica.
	Rejoin
	// Evict drops the files at or below an object, and their earlier versions.
	Evict
	// Trim may drop any file that is not kept, and any earlier version. It sends nothing.
	Trim
)

// Loss is what is about to be given up.
type Loss struct {
	Action Action
	Member api.MemberID // to Retire
	Object api.ObjectID // to Evict
	// Forced says that the action goes ahead whatever the verdict, so not everything is read.
	Forced bool
}

// namedPaths is how many of its items a Tally names.
const namedPaths = 100

// Tally counts items, and names the first.
type Tally struct {
	Count, Bytes int64
	Paths        []string
}

func (t *Tally) add(item *physical.Item) {
	if t.Count, t.Bytes = t.Count+1, t.Bytes+min(item.Bytes, 1<<40); len(t.Paths) < namedPaths && !slices.Contains(t.Paths, item.Path) {
		t.Paths = append(t.Paths, item.Path)
	}
}
