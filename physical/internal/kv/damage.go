package kv

import (
	"fmt"
	"runtime/debug"

	"ficus/api"
	"ficus/physical/internal/kv/badgerfile"
)

func (db *DB) knownDamage() error {
	if damage := db.damage.Load(); damage != nil {
		return *damage
	}
	return nil
}

// noteDamage makes all later reads and commits fail, if err is damage.
func (db *DB) noteDamage(err error) error {
	if !IsDamage(err) {
		return err
	}
	damage := fmt.Errorf("%w; `ficus fsck --repair` rebuilds the database", err)
	if db.damage.CompareAndSwap(nil, &damage) {
		db.log.Error("the database is damaged, and refuses all work", "error", damage)
	}
	return damage
}

// read is reader.read, for a database that is not known to be damaged.
func (db *DB) read(call func(*view) error) error {
	if err := db.knownDamage(); err != nil {
		return err
	}
	return db.noteDamage(db.reader.read(call))
}

// refresh is reader.refresh, likewise.
func (db *DB) refresh() error {
	if err := db.knownDamage(); err != nil {
		return err
	}
	return db.noteDamage(db.reader.refresh())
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

// Verify checks the tables, the manifest and the log. Once it has found damage, all
// reads and commits fail, and the files stay as they are.
func (db *DB) Verify() error {
	if err := db.enter(unpinned); err != nil {
		return err
	}
	defer db.leave(unpinned)
	db.filesMu.Lock()
	defer db.filesMu.Unlock()
	if err := db.verifyTables(); err != nil {
		return err
	}
	return db.verifyLog()
}

// verifyTables is called with filesMu held.
func (db *DB) verifyTables() error {
	if err := db.refresh(); err != nil {
		return err
	}
	return db.noteDamage(badgerfile.VerifyTables(db.dir, db.reader.current.Load().files))
}

// verifyLog checks that a crash would keep every commit so far.
func (db *DB) verifyLog() error {
	latest := version(db.latest.Load())
	logs, err := badgerfile.ReadLogs(db.dir)
	if err == nil {
		err = db.refresh() // a log that has gone meanwhile is a table now
	}
	if err == nil {
		err = logs.Check(db.reader.current.Load().flushed, latest)
	}
	return db.noteDamage(err)
}
