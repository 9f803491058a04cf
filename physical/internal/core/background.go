package core

import (
	"errors"
	"time"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/apply"
	"ficus/physical/internal/tree/units"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

const (
	tickInterval = time.Second
	// idleTicks is how many ticks without use stop the timer and free the caches.
	idleTicks = 20
)

// background is the state of the timer that seals, publishes and announces.
type background struct {
	timer    *time.Timer
	idle     int
	publish  bool // rows wait for Publish
	announce bool // knowledge grew, and Hooks.Changed has not been told
}

func (b *background) stop() {
	if b.timer != nil {
		b.timer.Stop()
	}
}

// markActive notes that the replica is in use. It needs the lock.
func (r *Replica) markActive() {
	if r.background.idle = 0; r.background.timer == nil && !r.Options.Manual && !r.closed {
		r.background.timer = time.AfterFunc(tickInterval, r.tick)
	}
}

func (r *Replica) tick() {
	err := r.sealFiles(false)
	r.mu.Lock()
	publish := r.background.publish
	r.announce()
	r.mu.Unlock()
	if publish {
		err = errors.Join(err, r.Publish())
	}
	if err != nil && !errors.Is(err, api.ErrClosed) && !errors.Is(err, api.ErrNoSpace) {
		r.Options.Log.Error("cannot seal or publish; will try again", "volume", r.ID, "error", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.background.idle++; !r.closed && (r.background.idle < idleTicks || r.background.publish || r.open.dirty()) {
		r.background.timer.Reset(tickInterval)
		return
	}
	r.background.timer = nil
	r.Tree.DropCache()
	r.Tree.Units = units.Finder{}
}

// Seal makes versions of all unsealed writes, and publishes paused files without more delay.
func (r *Replica) Seal() error {
	err := r.sealFiles(true)
	r.mu.Lock()
	r.Tree.EndPauses()
	publish := r.background.publish
	r.announce()
	r.mu.Unlock()
	if publish {
		err = errors.Join(err, r.Publish())
	}
	return err
}

// Publish shows the deferred changes that need wait no longer.
func (r *Replica) Publish() error {
	if err := r.Guard.Reserve(0, kv.Relief); err != nil {
		return err
	}
	r.findSuperJournals()
	r.CheckLocks(func(api.ObjectID) bool { return false })
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.publishLocked()
}

func (r *Replica) publishLocked() error {
	return r.mergeLocked(SourceOptions(tree.FromVersions), func(*tree.Tx) apply.NewFiles { return nil })
}

// mergeLocked runs a merge and then Publish, in one transaction.
func (r *Replica) mergeLocked(options TxOptions, merge func(*tree.Tx) apply.NewFiles) error {
	lost := r.Hooks.Load().Lost
	if lost == nil {
		lost = func(vv.Stamp) bool { return false }
	}
	var backlog apply.Backlog
	err := r.updateLocked(options, func(tx *tree.Tx) error {
		r.publishing.Store(new(r.statusLocked()))
		defer r.publishing.Store(nil)
		for f := range r.open.all {
			if f.writers > 0 || f.dirty.Load() {
				tx.RememberPath(&f.handle)
			}
			if row := tx.Row(f.handle.ID); row.Visible() && row.Generation == f.handle.Generation {
				f.stat = tx.Stat(row)
			}
		}
		backlog = apply.Publish(tx, lost, merge(tx))
		return nil
	})
	if r.background.publish = err != nil || backlog.Retry; err == nil {
		r.backlog = backlog
		r.Fetcher.PruneOversize(backlog.Missing)
	} else {
		r.Tree.UnitFolders, r.Tree.Forks = nil, nil // they may describe what was not committed
	}
	if err == nil && r.Tree.TakeNeedsPublish() {
		return r.publishLocked()
	}
	return err
}

// CheckLocks updates which open files are locked or mapped, among those that are deferred or
// about to change. It releases the replica's lock while it asks the system.
func (r *Replica) CheckLocks(changing func(api.ObjectID) bool) {
	use := r.Hooks.Load().Use
	if use == nil {
		return
	}
	var ids []api.ObjectID
	var asked []*openFile
	_ = r.View(func(tx *view.Tx) error { // a failure shows in the transaction that follows
		for f := range r.open.all {
			if row := tx.Row(f.handle.ID); !row.Private && (row.Published != nil || changing(row.ID())) {
				ids, asked = append(ids, row.ID()), append(asked, f)
			}
		}
		return nil
	})
	if len(ids) == 0 {
		return
	}
	uses := use(ids)
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, f := range asked {
		f.inUse = len(uses[ids[i]].Locks) > 0 || uses[ids[i]].Mapped
	}
}

// ApplyMerge runs the last step of a merge and then Publish, in one transaction. Hooks.Changed
// is called if the replica did not have the given knowledge already.
func (r *Replica) ApplyMerge(knowledge vv.Vector, options tree.Options, merge func(*tree.Tx) apply.NewFiles) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.background.announce = r.background.announce || r.Tree.NeedsResync() || !r.Tree.Knowledge().Covers(knowledge)
	return r.mergeLocked(TxOptions{Options: options}, merge)
}
