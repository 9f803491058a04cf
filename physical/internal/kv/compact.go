package kv

// Badger's own compactors are off. They wake every 50 ms, write through mappings
// however full the disk is, and take a damaged block for the end of its table,
// which drops the rest for good. So commits start compaction, after checks.

const (
	minFreshTables = 4
	maxFreshTables = 8
	// A bigger database waits for more fresh tables, since compaction may rewrite all of it.
	bytesPerFreshTable = 4 * memTableSize
)

// unpinned is the version of users that read nothing.
const unpinned = ^version(0)

func (db *DB) compactIfDue() {
	levels := db.badger.Levels()
	var size int64
	for _, level := range levels {
		size += level.Size
	}
	db.space.setDatabaseSize(size)
	due := min(minFreshTables+size/bytesPerFreshTable, maxFreshTables)
	if int64(levels[0].NumTables) < due || db.space.claim(commitFloor+size) != nil {
		return
	}
	if !db.compacting.CompareAndSwap(false, true) || db.enter(unpinned) != nil {
		return
	}
	go func() {
		defer db.leave(unpinned)
		defer db.compacting.Store(false)
		if err := db.compact(); err != nil {
			db.log.Error("cannot compact the database", "error", err)
		}
	}()
}

func (db *DB) compact() error {
	db.filesMu.Lock()
	defer db.filesMu.Unlock()
	if err := db.verifyLocked(); err != nil {
		return err
	}
	db.badger.SetDiscardTs(uint64(db.oldestPin()))
	return db.badger.Flatten(1)
}

func (db *DB) oldestPin() version {
	db.mu.Lock()
	defer db.mu.Unlock()
	oldest := version(db.latest.Load())
	for at := range db.pins {
		oldest = min(oldest, at)
	}
	return oldest
}
