package kv

import (
	"time"

	"github.com/dgraph-io/badger/v4/table"
)

// Badger maps its tables, so every page that it ever touched counts as resident.
// We unmap them between compactions and soon after use; the kernel keeps them cached.

const (
	trimDelay = 10 * time.Second
	// compactionStep starts what Flatten logs, in its caller's goroutine, between compactions.
	compactionStep = "Attempting to compact"
)

func (db *DB) trimLater() {
	db.mu.Lock()
	db.trimDue = false
	closed := db.closed
	if !closed {
		db.users.Add(1)
	}
	db.mu.Unlock()
	if closed {
		return
	}
	defer db.users.Done()
	if db.filesMu.TryLock() { // else its holder sets the timer again on leaving
		defer db.filesMu.Unlock()
		db.trim()
	}
}

// trim needs filesMu and no compaction in flight, so that live tables stay mapped.
func (db *DB) trim() {
	live := map[string]bool{}
	for _, info := range db.badger.Tables() {
		live[table.NewFilename(info.ID, db.dir)] = true
	}
	if err := dropMappedPages(live); err != nil {
		db.log.Debug("cannot release the database's mapped pages", "error", err)
	}
}
