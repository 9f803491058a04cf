package core

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// sealDatabase makes one version of an open SQLite database and its sidecars, unless a
// transaction is under way. All are locked together, so that no write falls between them. With
// askLocks it also checks SQLite's own lock, which is the only sign of a transaction that has
// no journal open.
func (r *Replica) sealDatabase(id api.ObjectID, askLocks bool) error {
	drafted := false
	var alone []api.ObjectID // the databases with no sidecar open
	files, done, err := r.retainOpen(func(tx *view.Tx) (files []*openFile) {
		drafted = tx.Row(id).Draft != nil
		for _, row := range tx.SealedWith(tx.Row(id)) {
			own := r.openFilesOf(tx.DatabaseFiles(row)...)
			if files = append(files, own...); len(own) == 1 && own[0].object == row.ID() {
				alone = append(alone, row.ID())
			}
		}
		return files
	})
	defer done()
	if err != nil {
		return err
	}
	for _, f := range files {
		f.lock()
		defer f.mu.Unlock()
	}
	for _, f := range files {
		drafted = drafted || f.dirty.Load()
		if err := f.sealLocked(); err != nil {
			return err
		}
	}
	if !drafted {
		return nil
	}
	writeLocked := false
	if use := r.Hooks.Load().Use; askLocks && len(alone) > 0 && use != nil {
		for _, usage := range use(alone) {
			writeLocked = writeLocked || usage.Mapped || slices.ContainsFunc(usage.Locks, func(lock api.Lock) bool { return lock.Exclusive })
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.commitDatabase(id, writeLocked)
}

// commitDatabase makes a version of a database's draft. It needs the lock.
func (r *Replica) commitDatabase(id api.ObjectID, writeLocked bool) error {
	var options TxOptions
	var run vv.Stamp
	err := r.viewLocked(func(tx *view.Tx) error {
		row := tx.Row(id)
		// History must keep the versions of the databases that are sealed with this one.
		if f := r.open.get(id, row.Generation); f != nil && row.Content() != nil && len(tx.SealedWith(row)) == 1 {
			options.Unlogged, run = f.replacesIntermediate(row), f.run
		}
		return nil
	})
	if err != nil {
		return err
	}
	return r.updateLocked(options, func(tx *tree.Tx) error {
		group := tx.SealedWith(tx.Row(id))
		fsops.SealDatabase(tx, tx.Row(id), writeLocked, run)
		for _, row := range group {
			if f := r.open.get(row.ID(), row.Generation); f != nil && row.Draft == nil && row.Content() != nil {
				f.noteVersion(row.Content())
				f.committed = f.committed || !row.Content().SameBytes(&f.handle.Base)
				f.handle.Base, f.sealedAt = *row.Content(), r.Now()
			}
		}
		return nil
	})
}

// journalRemoved seals a database, at most once a tick, when SQLite commits by removing its
// journal. For a database that is always busy, that is the only known moment between
// transactions.
func (r *Replica) journalRemoved(database api.ObjectID) {
	r.mu.Lock()
	generations := r.open[database]
	due := len(generations) > 0 && r.Since(generations[len(generations)-1].sealedAt) >= tickInterval
	r.mu.Unlock()
	if !due {
		return
	}
	// The unlink has happened, so it must not fail; the draft waits for the next try.
	if err := r.sealDatabase(database, false); err != nil {
		r.Options.Log.Warn("cannot seal a database yet", "volume", r.ID, "error", err)
	}
}

// syncCommit makes a journal's removal durable, if SQLite synced the transaction. SQLite does
// not sync the removal itself: on a local disk only a power cut could undo it, and that would
// end the program too. But here the program can outlive a killed daemon.
func (r *Replica) syncCommit(database api.ObjectID) error {
	r.mu.Lock()
	synced := slices.ContainsFunc(r.open[database], func(f *openFile) bool { return f.synced.Swap(false) })
	r.mu.Unlock()
	if !synced {
		return nil
	}
	return r.Guard.Retry(r.Table.Sync)
}

// IsDrafted reports whether a database has changes that are not a version yet.
func (r *Replica) IsDrafted(id api.ObjectID) (drafted bool) {
	_ = r.View(func(tx *view.Tx) error { // what cannot be read has none
		row := tx.Row(id)
		drafted = row.Draft != nil || slices.ContainsFunc(r.openFilesOf(tx.DatabaseFiles(row)...), func(f *openFile) bool { return f.dirty.Load() })
		return nil
	})
	return drafted
}

// Withheld calls Seal, and lists the open databases whose changes are still in no version,
// because they may be within a transaction.
func (r *Replica) Withheld() (paths []string, err error) {
	if err := r.Seal(); err != nil {
		return nil, err
	}
	err = r.View(func(tx *view.Tx) error {
		for id := range r.open {
			if files := tx.DatabaseFiles(tx.Row(id)); len(files) > 0 && files[0].Draft != nil && !files[0].Private {
				paths = append(paths, tx.PathOf(files[0]))
			}
		}
		return nil
	})
	slices.Sort(paths)
	return slices.Compact(paths), err
}
