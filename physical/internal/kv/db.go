// Package kv is the node's ordered key-value store: one Badger database, divided into tables
// whose writes gather in memory and are committed in atomic, durable groups.
// docs/internals/storage.md describes the files and the order of writes.
package kv

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"ficus/api"
	"ficus/physical/internal/kv/badgerfile"
)

// The names of the database's folder, and of a table's redo file.
const (
	Folder   = "db"
	RedoFile = "redo"
)

const (
	memTableSize = 8 << 20
	logSize      = memTableSize * 115 / 100 // the transaction that fills it may be a full one
)

// version orders Badger's transactions. We assign versions ourselves, so that a
// read never waits for a commit's fsync and never sees half of a large group.
type version = badgerfile.Version

// DB is the one Badger database of a node.
type DB struct {
	badger *badger.DB
	reader *reader
	dir    string
	log    *slog.Logger
	space  *space

	writeMu      sync.Mutex // one Badger transaction at a time
	logRoom      logRoom
	writeFailure error
	latest       atomic.Uint64

	filesMu    sync.Mutex // held while table files are compacted or verified
	compaction compaction
	size       atomic.Int64 // of the tables
	damage     atomic.Pointer[error]

	mu        sync.Mutex
	closed    bool
	trimDue   bool
	trimTimer *time.Timer
	tables    map[string]*Table
	pins      map[version]int // versions that compaction must keep readable
	entered   int
	users     sync.WaitGroup
}

// Open opens or creates the database in dir/db, after verifying its tables. The
// caller holds the lock on dir.
func Open(dir string, log *slog.Logger) (*DB, error) { return OpenBeside(dir, dir, log) }

// OpenBeside is Open with the ballast of a closed database on the same disk.
func OpenBeside(dir, other string, log *slog.Logger) (*DB, error) {
	db := &DB{
		dir:    filepath.Join(dir, Folder),
		log:    log,
		space:  &space{dir: other},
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
	need, err := badgerfile.Inspect(db.dir)
	if err != nil {
		return err
	}
	if err := prepareFiles(db.dir); err != nil {
		return err
	}
	roomForLog, err := db.space.open(min(need, startFloor))
	if err != nil {
		return err
	}
	err = guard(func() (err error) {
		db.badger, err = badger.OpenManaged(db.options())
		return err
	})
	if err != nil {
		return err
	}
	db.latest.Store(db.badger.MaxVersion())
	db.reader, err = openReader(db.dir, db.badger)
	if err == nil {
		err = db.awaitReplay()
	}
	if err != nil {
		return errors.Join(err, db.closeFiles())
	}
	if roomForLog {
		if err := db.reserveLog(); err != nil && !errors.Is(err, api.ErrNoSpace) {
			return errors.Join(err, db.closeFiles())
		}
	}
	db.compactIfDue()
	return nil
}

// awaitReplay returns once a crash's logs have become tables. Badger writes those after
// Open has returned, and the room that was found for them must not be given to anything else.
func (db *DB) awaitReplay() error {
	if err := db.awaitFlush(version(db.latest.Load())); err != nil {
		return err
	}
	for began := time.Now(); time.Since(began) < flushTimeout; time.Sleep(time.Millisecond) {
		if logs, _ := badgerfile.FilesIn(db.dir, ".mem"); len(logs) < 2 { // a failure shows at the first commit
			break
		}
	}
	return nil
}

// closeFiles does not close a Badger that panicked with a lock held, which would hang.
func (db *DB) closeFiles() error {
	if db.reader.locked.Load() {
		return db.reader.close()
	}
	return errors.Join(db.reader.close(), db.badger.Close())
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
	db.compaction.forget()
	// Closing writes a table through a mapping, which a full disk would turn into
	// SIGBUS. Left as it is, Badger replays its log at the next start.
	if full := db.space.claim(startFloor); errors.Is(full, api.ErrNoSpace) {
		return errors.Join(err, db.reader.close())
	} else if full != nil {
		return errors.Join(err, full, db.reader.close())
	}
	if failed := db.closeFiles(); failed != nil {
		return errors.Join(err, fmt.Errorf("close the database: %w", failed))
	}
	return errors.Join(err, recordManifest(db.dir), db.space.refillBallast(ballastStep))
}

// Space returns the size of the disk, and how much of it new data may take. That
// is negative while the reserve is short.
func (db *DB) Space() (total, spare int64, err error) { return db.space.report() }

// enter keeps the database open, and the version at readable, until leave.
func (db *DB) enter(at version) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.closed {
		return fmt.Errorf("the database is %w", api.ErrClosed)
	}
	db.users.Add(1)
	db.pins[at]++
	db.entered++
	db.trimSoon()
	return nil
}

func (db *DB) leave(at version) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.unpinLocked(at)
	db.entered--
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

type badgerLog struct{ db *DB }

func (l badgerLog) Errorf(format string, args ...any) {
	l.db.log.Error("database", "detail", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (l badgerLog) Warningf(format string, args ...any) {
	l.db.log.Warn("database", "detail", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (l badgerLog) Infof(format string, _ ...any) {
	if strings.HasPrefix(format, compactionStep) {
		l.db.beforeStep()
	}
}

func (badgerLog) Debugf(string, ...any) {}
