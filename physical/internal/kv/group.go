package kv

import (
	"errors"
	"fmt"
	"time"

	"ficus/api"
)

const (
	groupDelay   = 200 * time.Millisecond
	retryDelay   = time.Second
	eagerBytes   = 512 << 10 // a group this big does not wait out its delay, and so seldom needs a redo file
	overlayLimit = 16 << 20  // past this, Commit waits for the disk
	// A group may be on disk twice: in the redo file, and in Badger.
	groupOverhead = 2
)

// BeforeCommit adds a hook that runs after a group is frozen and before it is
// written. The hook must not commit or sync. If it fails with api.ErrNoSpace the
// group is retried; after any other failure the table refuses writes for good.
func (t *Table) BeforeCommit(hook func() error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.hooks = append(t.hooks, hook)
}

// Sync makes everything committed so far durable.
func (t *Table) Sync() error {
	t.mu.RLock()
	target, clean := t.written, t.written == t.durable
	t.mu.RUnlock()
	if clean {
		return nil
	}
	t.commitMu.Lock()
	defer t.commitMu.Unlock()
	if t.closed && t.durable < target {
		return errTableClosed
	}
	return t.commitThrough(target)
}

// schedule sets the commit timer after a write. before is the group's size before that write.
func (t *Table) schedule(before int64, first bool) {
	switch {
	case before < eagerBytes && t.activeBytes >= eagerBytes:
		t.disk.timer.Reset(0)
	case first:
		t.disk.timer.Reset(groupDelay)
	}
}

func (t *Table) syncInBackground() {
	err := t.Sync()
	if err == nil {
		t.disk.complained.Store(false)
		return
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	if !t.closed && (!t.disk.complained.Swap(true) || t.failure != nil) {
		t.disk.db.log.Error("cannot commit to the database", "error", err)
	}
	if t.writable() == nil {
		t.disk.timer.Reset(retryDelay)
	}
}

// commitThrough commits groups until target is durable. The caller holds commitMu.
func (t *Table) commitThrough(target uint64) error {
	for t.durable < target {
		if t.failure != nil {
			return t.failure
		}
		commit := t.commitToDisk
		if t.disk == nil {
			commit = t.commitToMemory
		}
		err := commit()
		if errors.Is(err, errUnsynced) || IsDamage(err) {
			t.mu.Lock()
			t.failure = err
			t.mu.Unlock()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func runHooks(hooks []func() error) error {
	for _, hook := range hooks {
		if err := hook(); errors.Is(err, api.ErrNoSpace) {
			return err
		} else if err != nil {
			return fmt.Errorf("%w: %w", errUnsynced, err)
		}
	}
	return nil
}

func (t *Table) commitToMemory() error {
	t.mu.Lock()
	group, through, hooks := t.active.Clone(), t.written, t.hooks
	t.mu.Unlock()
	if err := runHooks(hooks); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.synced, t.durable = group, through
	return nil
}

// commitToDisk writes one group. A group that failed is retried as it is, since
// its redo file may already be half applied.
func (t *Table) commitToDisk() error {
	t.mu.Lock()
	if t.frozen == nil {
		t.frozen, t.frozenBytes, t.disk.frozenThrough = t.active, t.activeBytes, t.written
		t.active, t.activeBytes = newTree(), 0
		t.disk.db.pin(t.at) // readers stay here until the group is whole
	}
	hooks := t.hooks
	t.mu.Unlock()

	if err := runHooks(hooks); err != nil {
		return err
	}
	if err := t.disk.commit(t.frozen, t.frozenBytes); err != nil {
		return err
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	t.disk.db.unpin(t.at)
	t.at, t.durable = version(t.disk.db.latest.Load()), t.disk.frozenThrough
	t.frozen, t.frozenBytes = nil, 0
	return nil
}
