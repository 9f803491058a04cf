package kv

import (
	"fmt"
	"time"

	"github.com/dgraph-io/badger/v4"
)

// When its log is full, Badger starts a new one, writes the old one out as a table, and
// removes it. It syncs those files, but not the folder that has their names.

// holdFiles keeps Badger from removing or unmapping the logs and tables that it has now.
func (db *DB) holdFiles() (release func()) {
	txn := db.badger.NewTransactionAt(db.latest.Load(), false)
	it := txn.NewIterator(badger.IteratorOptions{})
	return func() {
		it.Close()
		txn.Discard()
	}
}

// commit writes one transaction durably, even if it makes Badger start a new log. The caller
// holds writeMu, and has called readyLog.
func (db *DB) commit(batch []record, at version) error {
	release := db.holdFiles()
	err := commitBatch(db.badger, batch, at)
	newest := db.logRoom.path
	if err == nil {
		newest, err = newestLog(db.dir)
	}
	if err != nil || newest == db.logRoom.path {
		release()
		return err
	}
	db.users.Go(func() {
		defer release()
		if err := db.awaitFlush(at - 1); err != nil {
			db.log.Error("cannot make a new table durable", "error", err)
		}
	})
	return SyncDir(db.dir)
}

// awaitFlush returns once durable tables hold all commits up to a version.
func (db *DB) awaitFlush(through version) error {
	for began, pause := time.Now(), time.Millisecond; db.reader.current.Load().flushed < through; pause = min(2*pause, 50*time.Millisecond) {
		if time.Since(began) > flushTimeout {
			return fmt.Errorf("the log has not become a table within %v", flushTimeout)
		}
		time.Sleep(pause)
		if err := db.refresh(); err != nil {
			return err
		}
	}
	return SyncDir(db.dir)
}

const flushTimeout = time.Minute
