package kv

import (
	"bytes"
	"fmt"

	"ficus/api"
)

const (
	maxKey   = 60_000 // Badger's limit, less our prefix
	maxValue = 32 << 20
)

// Tx is a set of writes that become visible together. It sees its own writes, and
// detects no conflicts. Dropping it aborts it. It is not safe for concurrent use.
type Tx struct {
	table  *Table
	writes *tree
	err    error
}

// Begin starts a transaction.
func (t *Table) Begin() *Tx { return &Tx{table: t} }

// Set stores a copy of value under key.
func (tx *Tx) Set(key string, value []byte) { tx.put(entry{key: key, value: bytes.Clone(value)}) }

// Delete removes key, if it exists.
func (tx *Tx) Delete(key string) { tx.put(entry{key: key, deleted: true}) }

func (tx *Tx) put(e entry) {
	if len(e.key) > maxKey || len(e.value) > maxValue {
		tx.err = fmt.Errorf("%w: a key of %d bytes with a value of %d", api.ErrTooBig, len(e.key), len(e.value))
	}
	if tx.writes == nil {
		tx.writes = newTree()
	}
	e.value = e.value[:len(e.value):len(e.value)] // readers may append to it
	tx.writes.ReplaceOrInsert(e)
}

// Get implements Reader.
func (tx *Tx) Get(key string) (value []byte, found bool, err error) {
	if e, found := lookup(tx.writes, key); found {
		return e.value, !e.deleted, nil
	}
	return tx.table.Get(key)
}

// Scan implements Reader.
func (tx *Tx) Scan(prefix, from string, visit func(key string, value []byte) bool) error {
	committed := func(visit visitor) error { return tx.table.Scan(prefix, from, visit) }
	return newCursor(tx.writes, prefix, from).detach().over(committed)(visit)
}

// Commit makes all the writes visible, or on failure none, and leaves the
// transaction empty for reuse. It waits for the disk only when much is unsynced.
func (tx *Tx) Commit() error {
	if tx.err != nil || tx.writes == nil {
		return tx.err
	}
	t := tx.table
	t.mu.Lock()
	if t.activeBytes > overlayLimit {
		t.mu.Unlock()
		if err := t.Sync(); err != nil {
			return err
		}
		t.mu.Lock()
	}
	defer t.mu.Unlock()
	if err := t.writable(); err != nil {
		return err
	}
	before := t.activeBytes
	tx.writes.Ascend(t.insert)
	tx.writes = nil
	t.written++
	if t.disk != nil {
		t.schedule(before)
	}
	return nil
}

func (t *Table) insert(e entry) bool {
	switch {
	case t.disk != nil:
		if old, replaced := t.active.ReplaceOrInsert(e); replaced {
			t.activeBytes -= old.size()
		}
		t.activeBytes += e.size()
	case e.deleted:
		t.active.Delete(e)
	default:
		t.active.ReplaceOrInsert(e)
	}
	return true
}
