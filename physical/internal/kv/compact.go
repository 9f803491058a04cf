package kv

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// Badger's own compactors are off. They wake every 50 ms, write through mappings
// however full the disk is, and take a damaged block for the end of its table,
// which drops the rest for good. So commits start compaction, after checks.

const (
	minFreshTables = 4
	maxFreshTables = 8
	// A bigger database waits for more fresh tables, since compaction may rewrite all of it.
	bytesPerFreshTable = 4 * memTableSize
	// While a fresh table comes at least this often, compaction waits until the database
	// has doubled. So bulk work costs in proportion to its size.
	burstPause     = 5 * time.Second
	maxBurstTables = 128
	// compactionStep starts what Flatten logs, in its caller's goroutine, before each step.
	compactionStep = "Attempting to compact"
)

// unpinned is the version of users that read nothing.
const unpinned = ^version(0)

type compaction struct {
	running atomic.Bool
	steps   int // guarded by filesMu

	mu      sync.Mutex
	fresh   int       // how many fresh tables there were,
	changed time.Time // since when
	timer   *time.Timer
}

// postpone reports whether the fresh tables have changed lately, and if so calls again later.
func (c *compaction) postpone(fresh int, again func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if fresh != c.fresh {
		if c.timer != nil {
			c.timer.Stop()
		}
		c.fresh, c.changed, c.timer = fresh, time.Now(), time.AfterFunc(burstPause, again)
	}
	return time.Since(c.changed) < burstPause
}

func (c *compaction) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fresh = 0; c.timer != nil {
		c.timer.Stop()
	}
}

// compactIfDue needs the database entered, or not yet shared.
func (db *DB) compactIfDue() {
	levels := db.badger.Levels()
	var size int64
	for _, level := range levels {
		size += level.Size
	}
	db.space.setDatabaseSize(size)
	db.size.Store(size)
	fresh := levels[0].NumTables
	if int64(fresh) < min(minFreshTables+size/bytesPerFreshTable, maxFreshTables) {
		return
	}
	if 2*levels[0].Size < size && fresh < maxBurstTables && db.compaction.postpone(fresh, db.compactAfterBurst) {
		return
	}
	if db.space.claim(commitFloor+size) != nil || !db.compaction.running.CompareAndSwap(false, true) || db.enter(unpinned) != nil {
		return
	}
	go func() {
		defer db.leave(unpinned)
		defer db.compaction.running.Store(false)
		defer db.compaction.forget()
		if err := db.compact(); err != nil {
			db.log.Error("cannot compact the database", "error", err)
		}
	}()
}

func (db *DB) compactAfterBurst() {
	if db.knownDamage() == nil && db.enter(unpinned) == nil {
		defer db.leave(unpinned)
		db.compactIfDue()
	}
}

// enough is the panic that gets out of Flatten, which has no other way.
type enough struct{}

func (db *DB) compact() (err error) {
	db.filesMu.Lock()
	defer db.filesMu.Unlock()
	if err := db.verifyTables(); err != nil {
		return err
	}
	db.badger.SetDiscardTs(uint64(db.oldestPin()))
	defer func() {
		if cause := recover(); cause != nil && cause != (enough{}) {
			panic(cause)
		}
		err = errors.Join(err, db.refresh())
	}()
	db.compaction.steps = 0
	return db.badger.Flatten(1)
}

// beforeStep ends a compaction that writers have overtaken: it would rewrite a whole
// level for each table that they add. Flatten holds no lock and has nothing half done here.
func (db *DB) beforeStep() {
	db.mu.Lock()
	closed := db.closed
	db.mu.Unlock()
	if db.compaction.steps++; db.compaction.steps > 1 && (closed || db.refresh() != nil || db.badger.Levels()[0].NumTables > 0) {
		panic(enough{})
	}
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
