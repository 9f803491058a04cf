package kv

import (
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
)

// Badger maps its tables, so every page that it ever touched counts as resident.
// We unmap them during and soon after use; the kernel keeps them cached.

const (
	trimDelay = 10 * time.Second
	// A database of this size is trimmed sooner.
	largeDatabase  = 48 << 20
	largeTrimDelay = 250 * time.Millisecond
)

// trimSoon needs mu.
func (db *DB) trimSoon() {
	if db.trimDue || db.closed {
		return
	}
	delay := trimDelay
	if db.size.Load() >= largeDatabase {
		delay = largeTrimDelay
	}
	db.trimDue, db.trimTimer = true, time.AfterFunc(delay, db.trimLater)
}

func (db *DB) trimLater() {
	db.mu.Lock()
	db.trimDue = false
	closed := db.closed
	if !closed {
		db.users.Add(1)
	}
	if db.entered > 0 {
		db.trimSoon()
	}
	db.mu.Unlock()
	if closed {
		return
	}
	defer db.users.Done()
	if err := db.trim(); err != nil {
		db.log.Debug("cannot release the database's mapped pages", "error", err)
	}
}

// trim relies on an iterator, which keeps mapped every table that was there when it was made.
func (db *DB) trim() error {
	before, held := map[uint64]bool{}, map[string]bool{}
	for _, info := range db.badger.Tables() {
		before[info.ID] = true
	}
	txn := db.badger.NewTransactionAt(db.latest.Load(), false)
	defer txn.Discard()
	defer txn.NewIterator(badger.IteratorOptions{}).Close()
	for _, info := range db.badger.Tables() {
		held[table.NewFilename(info.ID, db.dir)] = before[info.ID]
	}
	return dropMappedPages(db.dir, held)
}
