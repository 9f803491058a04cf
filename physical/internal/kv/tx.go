package kv

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"ficus/api"
)

const (
	maxKey   = 60_000 // Badger's limit, less our prefix
	maxValue = 32 << 20
	// shortLog is how many writes are searched without being sorted.
	shortLog = 16
)

// Tx is a set of writes that become visible together. It sees its own writes, and
// detects no conflicts. Dropping it aborts it. It is not safe for concurrent use.
type Tx struct {
	table *Table
	// Most transactions never read what they wrote. So writes are only logged, and
	// move to sorted when they are read.
	log    []entry
	sorted *tree
	err    error
}

// Begin starts a transaction.
func (t *Table) Begin() *Tx { return &Tx{table: t} }

// Set stores a copy of value under key.
func (tx *Tx) Set(key string, value []byte) { tx.put(entry{key: key, value: bytes.Clone(value)}) }

// Add is Set for a key that is not there, and has no value. If it is deleted before
// its group is committed, it never reaches the disk.
func (tx *Tx) Add(key string) { tx.put(entry{key: key, fresh: true}) }

// Delete removes key, if it exists.
func (tx *Tx) Delete(key string) { tx.put(entry{key: key, deleted: true}) }

func (tx *Tx) put(e entry) {
	if len(e.key) > maxKey || len(e.value) > maxValue {
		tx.err = fmt.Errorf("%w: a key of %d bytes with a value of %d", api.ErrTooBig, len(e.key), len(e.value))
	}
	if tx.log == nil {
		tx.log = make([]entry, 0, shortLog/2)
	}
	e.value = e.value[:len(e.value):len(e.value)] // readers may append to it
	tx.log = append(tx.log, e)
}

func (tx *Tx) sort() {
	if len(tx.log) > 0 && tx.sorted == nil {
		tx.sorted = newTree()
	}
	for _, e := range tx.log {
		e.fresh = false // it may replace a removal
		tx.sorted.ReplaceOrInsert(e)
	}
	tx.log = tx.log[:0]
}

// Get implements Reader.
func (tx *Tx) Get(key string) (value []byte, found bool, err error) {
	if len(tx.log) > shortLog {
		tx.sort()
	}
	for _, e := range slices.Backward(tx.log) {
		if e.key == key {
			return e.value, !e.deleted, nil
		}
	}
	if e, found := lookup(tx.sorted, key); found {
		return e.value, !e.deleted, nil
	}
	return tx.table.Get(key)
}

// Scan implements Reader.
func (tx *Tx) Scan(prefix, from string, visit func(key string, value []byte) bool) error {
	if len(tx.log) > shortLog || slices.ContainsFunc(tx.log, func(e entry) bool { return strings.HasPrefix(e.key, prefix) }) {
		tx.sort()
	}
	committed := func(visit visitor) error { return tx.table.Scan(prefix, from, visit) }
	return newCursor(tx.sorted, prefix, from).detach().over(committed)(visit)
}

// Commit makes all the writes visible, or on failure none, and leaves the
// transaction empty for reuse. It waits for the disk only when much is unsynced.
func (tx *Tx) Commit() error {
	if tx.err != nil || tx.sorted == nil && len(tx.log) == 0 {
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
	before, first := t.activeBytes, t.disk != nil && t.written == t.disk.frozenThrough
	if tx.sorted != nil {
		tx.sorted.Ascend(t.insert)
	}
	for _, e := range tx.log {
		t.insert(e)
	}
	tx.log, tx.sorted = tx.log[:0], nil
	t.written++
	if t.disk != nil {
		t.schedule(before, first)
	}
	return nil
}

func (t *Table) insert(e entry) bool {
	switch {
	case t.disk != nil:
		t.overlay(e)
	case e.deleted:
		t.active.Delete(e)
	default:
		t.active.ReplaceOrInsert(e)
	}
	return true
}

func (t *Table) overlay(e entry) {
	old, replaced := t.active.ReplaceOrInsert(e)
	if replaced {
		t.activeBytes -= old.size()
	}
	switch {
	case e.deleted && old.fresh:
		t.active.Delete(e)
		return
	case e.fresh && replaced:
		e.fresh = false
		t.active.ReplaceOrInsert(e)
	}
	if t.activeBytes += e.size(); t.filter != nil {
		t.filter.addEntry(e)
	}
}
