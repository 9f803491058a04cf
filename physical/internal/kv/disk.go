package kv

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"

	"ficus/api"
	"ficus/physical/internal/kv/badgerfile"
)

const maxTableName = 16

// diskTable is the part of a Table that is stored in Badger.
type diskTable struct {
	keySpaces
	db         *DB
	name       string
	redoPath   string
	timer      *time.Timer
	complained atomic.Bool
	misses     atomic.Int64 // since the last filter was made

	frozenThrough uint64 // changed under both of the table's locks

	// Guarded by Table.commitMu.
	hasRedo bool
	parts   map[string]int // how many further parts each long value has
}

// Table opens the key space with the given name, of at most 16 bytes. Its redo
// file lives in dir, and is replayed if a crash left one.
func (db *DB) Table(name string, dir string) (*Table, error) {
	if len(name) > maxTableName {
		return nil, fmt.Errorf("%w: table name %q is over %d bytes", api.ErrInvalid, name, maxTableName)
	}
	if err := MakeDir(dir); err != nil {
		return nil, err
	}
	if err := db.enter(unpinned); err != nil {
		return nil, err
	}
	defer db.leave(unpinned)

	d := &diskTable{
		db:        db,
		name:      name,
		keySpaces: keySpacesOf(name),
		redoPath:  filepath.Join(dir, RedoFile),
		parts:     map[string]int{},
	}
	t := &Table{disk: d, active: newTree()}
	d.timer = time.AfterFunc(time.Hour, t.syncInBackground)
	d.timer.Stop()

	db.mu.Lock()
	_, taken := db.tables[name]
	if !taken {
		db.tables[name] = t
	}
	db.mu.Unlock()
	if taken {
		return nil, fmt.Errorf("table %q is %w", name, api.ErrBusy)
	}
	if err := d.recover(); err != nil {
		d.close()
		return nil, err
	}
	t.at = version(db.latest.Load())
	return t, nil
}

func (d *diskTable) recover() error {
	if err := d.countParts(); err != nil {
		return err
	}
	group, err := readRedo(d.redoPath)
	if group == nil {
		return err
	}
	d.hasRedo = true
	return d.commit(group, 0)
}

func (d *diskTable) close() {
	d.timer.Stop()
	d.db.mu.Lock()
	defer d.db.mu.Unlock()
	delete(d.db.tables, d.name)
}

// commit makes a group durable, atomically.
func (d *diskTable) commit(group *tree, size int64) error {
	if err := d.db.enter(unpinned); err != nil {
		return err
	}
	defer d.db.leave(unpinned)
	batches := d.encode(group)
	if len(batches) > 1 && !d.hasRedo {
		if err := d.db.space.claim(commitFloor + groupOverhead*size); err != nil {
			return err
		}
		if err := writeRedo(d.redoPath, group); err != nil {
			return err
		}
		d.hasRedo = true
	}
	for _, batch := range batches {
		if err := d.db.write(batch); err != nil {
			return err
		}
	}
	if d.hasRedo {
		// A redo file that was replayed after a later group would undo that group.
		if err := removeDurably(d.redoPath); err != nil {
			return err
		}
		d.hasRedo = false
	}
	group.Ascend(d.noteParts)
	return nil
}

// record is a write to Badger. A nil value removes the key.
type record struct{ key, value []byte }

// write commits one Badger transaction.
func (db *DB) write(batch []record) error {
	db.writeMu.Lock()
	defer db.writeMu.Unlock()
	if err := errors.Join(db.writeFailure, db.knownDamage()); err != nil {
		return err
	}
	if err := db.readyLog(); err != nil {
		return err
	}
	next := version(db.latest.Load() + 1)
	if err := db.commit(batch, next); err != nil {
		// Badger's log is shared, so no table can trust it again.
		err = fmt.Errorf("%w: %w", errUnsynced, err)
		db.writeFailure = err
		return err
	}
	db.reader.add(batch, next)
	db.latest.Store(uint64(next))
	db.logRoom.note(batch)
	db.compactIfDue()
	return nil
}

func commitBatch(to *badger.DB, batch []record, at version) (err error) {
	txn := to.NewTransactionAt(uint64(at-1), true)
	defer txn.Discard()
	for _, r := range batch {
		if r.value == nil {
			err = txn.Delete(r.key)
		} else {
			err = txn.Set(r.key, r.value)
		}
		if err != nil {
			return err
		}
	}
	if err := txn.Set([]byte(badgerfile.HeadKey), nil); err != nil {
		return err
	}
	return txn.CommitAt(uint64(at), nil)
}
