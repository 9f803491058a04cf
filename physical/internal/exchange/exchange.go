// Package exchange is a replica's side of reconciliation: it serves snapshots and
// content, and stages and merges what peers send.
package exchange

import (
	"sync"

	"ficus/physical/internal/core"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/apply"
	"ficus/vv"
)

// Exchange is one replica's side of reconciliation.
type Exchange struct {
	replica *core.Replica
	// merging is held for the whole of a merge, which may release the replica's lock between steps.
	merging sync.Mutex
}

// New returns a replica's Exchange. There must be only one for each replica.
func New(replica *core.Replica) *Exchange { return &Exchange{replica: replica} }

// AwaitMerge returns once the merge or collection that is under way has ended.
func (e *Exchange) AwaitMerge() {
	e.merging.Lock()
	defer e.merging.Unlock()
}

// Collect drops the tombstones whose versions are all covered by stable, the causally stable
// vector. It returns how many went.
func (e *Exchange) Collect(stable vv.Vector) (collected int64, err error) {
	e.merging.Lock()
	defer e.merging.Unlock()
	err = e.replica.UpdateWith(kv.Relief, core.TxOptions{Options: tree.Options{Unlogged: true}}, func(tx *tree.Tx) error {
		collected = apply.Collect(tx, stable)
		return nil
	})
	e.replica.Dropped.Add(collected)
	return collected, err
}

// BetweenMerges runs some work while no merge or collection is under way.
func (e *Exchange) BetweenMerges(work func() error) error {
	e.merging.Lock()
	defer e.merging.Unlock()
	return work()
}
