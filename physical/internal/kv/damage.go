package kv

import (
	"fmt"
	"runtime/debug"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"

	"ficus/api"
)

// mismatches counts the block checksums that failed in this process.
var mismatches atomic.Uint64

// tripwire counts each time that it is formatted. Badger neither returns nor logs
// a failed block checksum: it answers as if the block were empty. But it does
// format this one exported error, in the reading goroutine, before dropping it.
type tripwire struct{ error }

func (t tripwire) Error() string {
	mismatches.Add(1)
	return t.error.Error()
}

func init() { y.ErrChecksumMismatch = tripwire{y.ErrChecksumMismatch} }

// trusted reports whether what Badger has answered so far can be believed.
func (db *DB) trusted() error {
	if mismatches.Load() != db.explained.Load() && db.damage.Load() == nil {
		return db.Verify()
	}
	return db.knownDamage()
}

func (db *DB) knownDamage() error {
	if damage := db.damage.Load(); damage != nil {
		return *damage
	}
	return nil
}

// guard runs a call into Badger, which panics or faults on some damaged files.
func guard(call func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: the database failed: %.200v", api.ErrDamaged, cause)
		}
	}()
	return call()
}

// Verify checks the checksums of every table file. Once it has found damage, all
// reads and commits fail, and the files stay as they are.
func (db *DB) Verify() error {
	if err := db.enter(unpinned); err != nil {
		return err
	}
	defer db.leave(unpinned)
	db.filesMu.Lock()
	defer db.filesMu.Unlock()
	return db.verifyLocked()
}

func (db *DB) verifyLocked() error {
	if err := db.knownDamage(); err != nil {
		return err
	}
	seen := mismatches.Load()
	for _, info := range db.badger.Tables() {
		if _, err := verifyTableFile(table.NewFilename(info.ID, db.dir)); err != nil {
			if IsDamage(err) {
				err = fmt.Errorf("%w; `ficus fsck --repair` rebuilds the database", err)
				db.damage.Store(&err)
				db.log.Error("the database is damaged, and refuses all work", "error", err)
			}
			return err
		}
	}
	db.explained.Store(seen)
	return nil
}
