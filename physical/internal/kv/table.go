package kv

import (
	"fmt"
	"sync"

	"ficus/api"
)

// Reader reads keys. Returned values are never modified, and may be kept.
type Reader interface {
	Get(key string) (value []byte, found bool, err error)
	// Scan visits the keys with prefix that are at least from, in ascending order,
	// until visit returns false. It sees the keys as they were when it began, and
	// holds no lock while visit runs.
	Scan(prefix, from string, visit func(key string, value []byte) bool) error
}

// Table is a key space. It is safe for concurrent use.
type Table struct {
	disk *diskTable // nil for a memory table

	commitMu sync.Mutex // one group at a time; taken before mu

	mu sync.RWMutex
	// active takes new writes. In a memory table it holds every key.
	active *tree
	// frozen is the group on its way to disk, and never changes.
	frozen *tree
	// synced is what a memory table treats as durable. It never changes.
	synced *tree
	// filter is nil unless many lookups have missed.
	filter *filter

	activeBytes, frozenBytes int64
	written, durable         uint64  // counts of transactions
	at                       version // the last whole group in Badger
	hooks                    []func() error
	failure                  error
	closed                   bool
}

var errTableClosed = fmt.Errorf("the table is %w", api.ErrClosed)

// NewMemory returns a table with no disk, goroutines or timers.
func NewMemory() *Table { return &Table{active: newTree()} }

// Durable returns an independent copy of what a memory table has synced.
func (t *Table) Durable() *Table {
	if t.disk != nil {
		panic("kv: Durable needs a memory table")
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.synced == nil {
		return NewMemory()
	}
	return &Table{active: t.synced.Clone(), synced: t.synced.Clone()}
}

// Get returns the last committed value of key.
func (t *Table) Get(key string) (value []byte, found bool, err error) {
	t.mu.RLock()
	if t.closed {
		t.mu.RUnlock()
		return nil, false, errTableClosed
	}
	if t.filter.excludes(key) {
		t.mu.RUnlock()
		return nil, false, t.disk.db.knownDamage()
	}
	e, found := lookup(t.active, key)
	if !found {
		e, found = lookup(t.frozen, key)
	}
	if found || t.disk == nil {
		t.mu.RUnlock()
		return e.value, found && !e.deleted, nil
	}
	at := t.at
	err = t.disk.db.enter(at)
	t.mu.RUnlock()
	if err != nil {
		return nil, false, err
	}
	defer t.disk.db.leave(at)
	if value, found, err = t.disk.get(at, key); !found && err == nil {
		t.missed()
	}
	return value, found, err
}

// Scan implements Reader.
func (t *Table) Scan(prefix, from string, visit func(key string, value []byte) bool) error {
	t.mu.Lock()
	if t.closed {
		t.mu.Unlock()
		return errTableClosed
	}
	active := newCursor(t.active, prefix, from).detach()
	if t.disk == nil {
		t.mu.Unlock()
		return active.over(scanNothing)(visit)
	}
	frozen, at := t.frozen, t.at
	err := t.disk.db.enter(at)
	t.mu.Unlock()
	if err != nil {
		return err
	}
	defer t.disk.db.leave(at)
	return active.over(newCursor(frozen, prefix, from).over(t.disk.scanner(at, prefix, from)))(visit)
}

// Verify is DB.Verify, for callers about to act on the absence of keys.
func (t *Table) Verify() error {
	if t.disk == nil {
		return nil
	}
	return t.disk.db.Verify()
}

func (t *Table) writable() error {
	if t.closed {
		return errTableClosed
	}
	return t.failure
}

// Close syncs the table and closes it, even if the sync fails.
func (t *Table) Close() error {
	t.commitMu.Lock()
	defer t.commitMu.Unlock()
	t.mu.Lock()
	wasClosed, target := t.closed, t.written
	t.closed = true
	t.mu.Unlock()
	if wasClosed {
		return nil
	}
	err := t.commitThrough(target)
	if t.disk != nil {
		t.disk.close()
	}
	return err
}

// Drop removes every key and closes the table. It is not atomic: after a crash,
// call it again.
func (t *Table) Drop() error {
	const batch = 4096
	for from, removed := "", batch; removed == batch; {
		tx := t.Begin()
		removed = 0
		err := t.Scan("", from, func(key string, _ []byte) bool {
			tx.Delete(key)
			from = key
			removed++
			return removed < batch
		})
		if err == nil {
			err = tx.Commit()
		}
		if err == nil {
			err = t.Sync()
		}
		if err != nil {
			return err
		}
	}
	return t.Close()
}
