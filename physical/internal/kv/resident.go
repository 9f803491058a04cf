package kv

import (
	"slices"
	"time"
)

// Badger maps its tables, so every page that it ever wrote or compacted counts as
// resident. We unmap them during and soon after use; the kernel keeps them cached.

const (
	trimDelay = 10 * time.Second
	// A database of this size is trimmed sooner.
	largeDatabase  = 48 << 20
	largeTrimDelay = 250 * time.Millisecond
)

// trimSoon is called with db.mu held.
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

// trim relies on Badger keeping mapped every table that it listed both before and after holdFiles.
func (db *DB) trim() error {
	before, held := db.reader.current.Load().files, map[string]bool{}
	if err := db.knownDamage(); err != nil {
		return err
	}
	defer db.holdFiles()()
	if err := db.refresh(); err != nil {
		return err
	}
	for _, t := range db.reader.current.Load().files {
		held[t.Path()] = slices.Contains(before, t)
	}
	return dropMappedPages(db.dir, held)
}
