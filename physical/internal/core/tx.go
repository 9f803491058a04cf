package core

import (
	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// View runs a transaction that only reads.
func (r *Replica) View(read func(*view.Tx) error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.viewLocked(read)
}

func (r *Replica) viewLocked(read func(*view.Tx) error) error {
	if r.closed {
		return api.ErrClosed
	}
	r.markActive()
	tx := r.Tree.Read()
	defer tx.Abort()
	if err := read(tx); tx.Err == nil {
		return err
	}
	return tx.Err
}

// Update runs a transaction with the default options, if the disk has room for the need.
func (r *Replica) Update(need kv.Need, change func(*tree.Tx) error) error {
	return r.UpdateWith(need, TxOptions{}, change)
}

// TxOptions are those of a transaction.
type TxOptions struct {
	tree.Options
	// Quiet says that more changes will follow at once, so that peers can wait to be told.
	Quiet bool
}

// SourceOptions returns the default options, with the given source.
func SourceOptions(source tree.Source) TxOptions {
	return TxOptions{Options: tree.Options{Source: source}}
}

// UpdateWith is Update with options.
func (r *Replica) UpdateWith(need kv.Need, options TxOptions, change func(*tree.Tx) error) error {
	return r.locked(need, func() error { return r.updateLocked(options, change) })
}

// locked runs work under the lock, if the disk has room for the need.
func (r *Replica) locked(need kv.Need, work func() error) error {
	if err := r.Guard.Reserve(0, need); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return work()
}

func (r *Replica) updateLocked(options TxOptions, change func(*tree.Tx) error) error {
	if r.closed {
		return api.ErrClosed
	}
	r.markActive()
	tx, last := r.Tree.Begin(options.Options), r.Tree.Last
	defer tx.Abort()
	if err := change(tx); err != nil && tx.Err == nil {
		return err
	}
	result, err := tx.Commit()
	if len(result.Changes) > 0 {
		r.notify(result.Changes)
	}
	if result.Logged && r.logged != nil {
		close(r.logged)
		r.logged = nil
	}
	r.background.publish = r.background.publish || result.Pending
	if err != nil {
		return err
	}
	for _, gone := range result.Unlinked {
		if f := r.open.get(gone.ID, gone.Generation); f != nil {
			f.unlinked = true
		}
	}
	if r.background.announce = r.background.announce || r.Tree.Last != last; !options.Quiet {
		r.announce()
	}
	return nil
}

// notify passes invalidations to the watchers. It needs the lock.
func (r *Replica) notify(changes []api.Change) {
	for notice := range r.watchers {
		(*notice)(changes)
	}
}

// announce calls Hooks.Changed, if knowledge has grown since the last call. It needs the lock.
func (r *Replica) announce() {
	if changed := r.Hooks.Load().Changed; r.background.announce && changed != nil {
		changed()
	}
	r.background.announce = false
}

// MarkShared notes that a peer may have seen every local update so far, so that history
// keeps those versions.
func (r *Replica) MarkShared() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.shared = r.Tree.Last
}

// UpdateNoReclaim is Update without reclaiming disk space, for use by the code that reclaims it.
func (r *Replica) UpdateNoReclaim(change func(*tree.Tx) error) error {
	if err := r.Table.Room(0, kv.Relief); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.updateLocked(TxOptions{}, change)
}

// DurableSnapshot syncs the table, and returns a snapshot of it.
func (r *Replica) DurableSnapshot() (*rowstore.Snapshot, error) {
	if err := r.Table.Sync(); err != nil {
		return nil, err
	}
	return r.Tree.Snapshot()
}
