// Package kv is the node's ordered key-value store: one Badger database, divided
// into tables whose writes gather in memory and are committed in atomic, durable
// groups. docs/storage.md describes the files and the order of writes.
package kv

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"ficus/api"
)

const memTableSize = 8 << 20

// version orders Badger's transactions. We assign versions ourselves, so that a
// read never waits for a commit's fsync and never sees half of a large group.
type version uint64

// DB is the one Badger database of a node.
type DB struct {
	badger *badger.DB
	dir    string
	log    *slog.Logger
	space  *space

	writeMu      sync.Mutex // one Badger transaction at a time
	allocated    string     // the log file whose blocks are reserved
	writeFailure error
	latest       atomic.Uint64

	filesMu    sync.Mutex // held while table files are compacted or verified
	compacting atomic.Bool
	damage     atomic.Pointer[error]
	explained  atomic.Uint64 // checksum mismatches known not to be ours

	mu        sync.Mutex
	closed    bool
	trimDue   bool
	trimTimer *time.Timer
	tables    map[string]*Table
	pins      map[version]int // versions that compaction must keep readable
	users     sync.WaitGroup
}

// Open opens or creates the database in dir/db, after verifying its tables. The
// caller holds the lock on dir.
func Open(dir string, log *slog.Logger) (*DB, error) {
	db := &DB{
		dir:    filepath.Join(dir, "db"),
		log:    log,
		space:  &space{dir: dir},
		tables: map[string]*Table{},
		pins:   map[version]int{},
	}
	if err := db.open(); err != nil {
		return nil, fmt.Errorf("open the database in %s: %w", db.dir, err)
	}
	return db, nil
}

func (db *DB) open() error {
	if err := MakeDir(db.dir); err != nil {
		return err
	}
	// The kernel lists mappings under their real paths.
	dir, err := filepath.Abs(db.dir)
	if err == nil {
		db.dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return err
	}
	if err := db.space.open(); err != nil {
		return err
	}
	opts := db.options()
	db.explained.Store(mismatches.Load())
	if err := inspect(opts); err != nil {
		return err
	}
	err = guard(func() (err error) {
		db.badger, err = badger.OpenManaged(opts)
		return err
	})
	if err != nil {
		return err
	}
	db.latest.Store(db.badger.MaxVersion())
	db.compactIfDue()
	return nil
}

func (db *DB) options() badger.Options {
	opts := badger.DefaultOptions(db.dir)
	opts.TableSizeMultiplier = 1 // compaction builds a dozen tables in memory at once
	return opts.
		WithLogger(badgerLog{db}).
		WithMetricsEnabled(false).
		WithSyncWrites(true).
		WithDetectConflicts(false).
		WithMemTableSize(memTableSize).
		WithNumMemtables(1).
		WithValueLogFileSize(1 << 20). // unused: long values are split into parts
		WithCompression(options.None).
		WithBlockCacheSize(0).
		WithChecksumVerificationMode(options.OnBlockRead).
		WithNumCompactors(0). // see compact.go
		WithNumLevelZeroTables(1).
		WithNumLevelZeroTablesStall(math.MaxInt32)
}

// Close closes every table, and then the database.
func (db *DB) Close() error {
	db.mu.Lock()
	tables := slices.Collect(maps.Values(db.tables))
	db.mu.Unlock()
	var err error
	for _, table := range tables {
		err = errors.Join(err, table.Close())
	}

	db.mu.Lock()
	wasClosed := db.closed
	db.closed = true
	if db.trimDue {
		db.trimTimer.Stop()
	}
	db.mu.Unlock()
	if wasClosed {
		return err
	}
	db.users.Wait()
	// Closing writes a table through a mapping, which a full disk would turn into
	// SIGBUS. Left as it is, Badger replays its log at the next start.
	if full := db.space.claim(memTableSize); full != nil {
		return errors.Join(err, full)
	}
	if failed := db.badger.Close(); failed != nil {
		return errors.Join(err, fmt.Errorf("close the database: %w", failed))
	}
	return errors.Join(err, recordManifest(db.dir))
}

// Space returns the size of the disk, and how much of it new data may take.
func (db *DB) Space() (total, free int64, err error) { return db.space.report() }

// enter keeps the database open, and at readable, until leave.
func (db *DB) enter(at version) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.closed {
		return fmt.Errorf("the database is %w", api.ErrClosed)
	}
	db.users.Add(1)
	db.pins[at]++
	return nil
}

func (db *DB) leave(at version) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.unpinLocked(at)
	if !db.trimDue && !db.closed {
		db.trimDue, db.trimTimer = true, time.AfterFunc(trimDelay, db.trimLater)
	}
	db.users.Done()
}

func (db *DB) pin(at version) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.pins[at]++
}

func (db *DB) unpin(at version) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.unpinLocked(at)
}

func (db *DB) unpinLocked(at version) {
	if db.pins[at]--; db.pins[at] == 0 {
		delete(db.pins, at)
	}
}

// reserveLog gives real blocks to Badger's sparse log, so that another program
// filling the disk cannot fault a write to it.
func (db *DB) reserveLog() error {
	entries, err := os.ReadDir(db.dir)
	if err != nil {
		return err
	}
	newest := ""
	for _, entry := range entries {
		if name := entry.Name(); strings.HasSuffix(name, ".mem") && len(name) >= len(newest) {
			newest = name
		}
	}
	if newest == db.allocated {
		return nil
	}
	file, err := os.OpenFile(filepath.Join(db.dir, newest), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	if err := errors.Join(allocate(file, memTableSize+db.badger.MaxBatchSize()), file.Close()); err != nil {
		return NameFull(err)
	}
	db.allocated = newest
	return nil
}

type badgerLog struct{ db *DB }

func (l badgerLog) Errorf(format string, args ...any) {
	l.db.log.Error("database", "detail", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (l badgerLog) Warningf(format string, args ...any) {
	l.db.log.Warn("database", "detail", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (l badgerLog) Infof(format string, _ ...any) {
	if strings.HasPrefix(format, compactionStep) {
		l.db.trim()
	}
}

func (badgerLog) Debugf(string, ...any) {}
