package kv

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"ficus/physical/internal/kv/badgerfile"
)

// Badger's own compactors are off. They wake every 50 ms, write through mappings however full
// the disk is, and take a damaged block for the end of its table, which drops the rest for
// good. Instead, commits start compaction, after checking the space and the tables.

const (
	minLevel0Tables = 4
	maxLevel0Tables = 8
	// A bigger database waits for more level-0 tables, since compaction may rewrite all of it.
	bytesPerLevel0Table = 4 * memTableSize
	// While a level-0 table is added at least this often, compaction waits until the database
	// has doubled. So bulk work costs in proportion to its size.
	burstPause     = 5 * time.Second
	maxBurstTables = 128
	// compactionStep is the start of the message that Flatten logs before each step, in its
	// caller's goroutine.
	compactionStep = "Attempting to compact"
)

// unpinned is the version of users that read nothing.
const unpinned = badgerfile.Latest

type compaction struct {
	running atomic.Bool
	steps   int // guarded by filesMu

	mu      sync.Mutex
	level0  int       // the number of level-0 tables at the last look
	changed time.Time // when that last changed
	timer   *time.Timer
}

// postpone reports whether the level-0 tables have changed lately, and if so calls again later.
func (c *compaction) postpone(level0 int, again func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if level0 != c.level0 {
		if c.timer != nil {
			c.timer.Stop()
		}
		c.level0, c.changed, c.timer = level0, time.Now(), time.AfterFunc(burstPause, again)
	}
	return time.Since(c.changed) < burstPause
}

func (c *compaction) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.level0 = 0; c.timer != nil {
		c.timer.Stop()
	}
}

// compactIfDue must be called between enter and leave, or before the database is shared.
func (db *DB) compactIfDue() {
	levels := db.badger.Levels()
	var size int64
	for _, level := range levels {
		size += level.Size
	}
	db.space.setDatabaseSize(size)
	db.size.Store(size)
	level0 := levels[0].NumTables
	if int64(level0) < min(minLevel0Tables+size/bytesPerLevel0Table, maxLevel0Tables) {
		return
	}
	if 2*levels[0].Size < size && level0 < maxBurstTables && db.compaction.postpone(level0, db.compactAfterBurst) {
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

// stopFlatten is a panic that aborts Flatten, which cannot be cancelled in any other way.
type stopFlatten struct{}

func (db *DB) compact() (err error) {
	db.filesMu.Lock()
	defer db.filesMu.Unlock()
	if err := db.verifyTables(); err != nil {
		return err
	}
	db.badger.SetDiscardTs(uint64(db.oldestPin()))
	defer func() {
		if cause := recover(); cause != nil && cause != (stopFlatten{}) {
			panic(cause)
		}
		err = errors.Join(err, db.refresh())
	}()
	db.compaction.steps = 0
	return db.badger.Flatten(1)
}

// beforeStep aborts a compaction if writers have added tables meanwhile, since it would
// rewrite a whole level for each of them. Flatten holds no lock and has nothing half done
// here.
func (db *DB) beforeStep() {
	db.mu.Lock()
	closed := db.closed
	db.mu.Unlock()
	if db.compaction.steps++; db.compaction.steps > 1 && (closed || db.refresh() != nil || db.badger.Levels()[0].NumTables > 0) {
		panic(stopFlatten{})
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
