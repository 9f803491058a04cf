package kv

import (
	"errors"
	"os"

	"ficus/api"
	"ficus/physical/internal/kv/badgerfile"
)

// logEntryOverhead is more than an entry costs beyond its bytes, in the log or
// in the memory table whose size ends the log.
const logEntryOverhead = 128

// logRoom preallocates blocks for Badger's sparse log, so that another program filling the
// disk cannot make a mapped write fault. The database's writeMu guards it.
type logRoom struct {
	path       string
	inPlace    bool  // the filesystem overwrites allocated blocks, without copy-on-write
	used, last int64 // upper bounds on the bytes of all batches, and of the last one
	// spare is what can be committed on a disk with no free space at all.
	spare int64
}

// readyLog makes sure that the next transaction cannot meet a full disk.
func (db *DB) readyLog() error {
	full := db.space.claim(commitFloor)
	if err := db.reserveLog(); err != nil {
		return err
	}
	if errors.Is(full, api.ErrNoSpace) && db.logRoom.spare > 0 {
		return nil
	}
	return full
}

func newestLog(dir string) (newest string, err error) {
	paths, err := badgerfile.FilesIn(dir, ".mem")
	for _, path := range paths {
		if len(path) >= len(newest) {
			newest = path
		}
	}
	return newest, err
}

func (db *DB) reserveLog() error {
	l := &db.logRoom
	newest, err := newestLog(db.dir)
	if err != nil || newest == l.path {
		return err
	}
	l.spare = 0
	file, err := os.OpenFile(newest, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	inPlace := writesInPlace(file)
	if err := errors.Join(allocate(file, logSize), file.Close()); err != nil {
		return NameFull(err)
	}
	// The last batch is what made Badger start this log.
	l.path, l.inPlace, l.used = newest, inPlace, 0
	l.add(l.last)
	return nil
}

func (l *logRoom) add(bytes int64) {
	if l.used, l.last = l.used+bytes, bytes; l.inPlace {
		l.spare = max(0, memTableSize-l.used)
	}
}

func (l *logRoom) note(batch []record) {
	bytes := int64(2 * logEntryOverhead) // the head and the end mark
	for _, r := range batch {
		bytes += int64(len(r.key) + len(r.value) + logEntryOverhead)
	}
	l.add(bytes)
}

// logTakes reports whether the log's preallocated blocks have room for a group.
func (db *DB) logTakes(bytes int64) bool {
	db.writeMu.Lock()
	defer db.writeMu.Unlock()
	return db.reserveLog() == nil && db.logRoom.spare > bytes
}
