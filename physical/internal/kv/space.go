package kv

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"ficus/api"
)

// Need says what room on the disk is wanted for.
type Need uint8

// The needs.
const (
	// Growth is new data. It stops above the reserve.
	Growth Need = iota
	// Relief is work that frees space in the end. It may use part of the reserve.
	Relief
)

const (
	commitFloor = 20 << 20 // a new log, and the table that the old one becomes
	reliefFloor = 24 << 20
	baseReserve = 48 << 20
	ballastSize = 40 << 20

	// A measurement is reused only while this recent and this far from the reserve.
	measurementLife = 100 * time.Millisecond
	comfortable     = 512 << 20
)

// space keeps Badger away from a full disk, where its mapped writes would fault.
type space struct {
	dir string

	mu           sync.Mutex
	total, free  int64
	measured     time.Time
	hasBallast   bool
	databaseSize int64
}

func (s *space) ballastPath() string { return filepath.Join(s.dir, "ballast") }

func (s *space) open() error {
	_, err := os.Stat(s.ballastPath())
	s.hasBallast = err == nil
	if err := s.claim(commitFloor); err != nil {
		return err
	}
	if err := s.grow(0); !errors.Is(err, api.ErrNoSpace) {
		return err
	}
	return nil
}

func (s *space) setDatabaseSize(size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.databaseSize = size
}

func (s *space) measure() error {
	var stat unix.Statfs_t
	if err := unix.Statfs(s.dir, &stat); err != nil {
		return &fs.PathError{Op: "statfs", Path: s.dir, Err: err}
	}
	s.total = int64(stat.Blocks * uint64(stat.Bsize))
	s.free = int64(stat.Bavail * uint64(stat.Bsize))
	s.measured = time.Now()
	return nil
}

// spare is the room for growth. The reserve includes what compaction may rewrite.
func (s *space) spare() int64 {
	spare := s.free - baseReserve - s.databaseSize
	if !s.hasBallast {
		spare -= ballastSize
	}
	return spare
}

func (s *space) refresh(bytes int64) error {
	if s.spare()-bytes > comfortable && time.Since(s.measured) < measurementLife {
		return nil
	}
	return s.measure()
}

func (s *space) report() (total, free int64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	err = s.measure()
	return s.total, max(s.spare(), 0), err
}

// grow checks that bytes fit above the reserve.
func (s *space) grow(bytes int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.refresh(bytes); err != nil {
		return err
	}
	if s.spare() < bytes {
		return s.full()
	}
	if !s.hasBallast {
		return s.makeBallast()
	}
	return nil
}

// claim checks that bytes are free, and gives up the ballast if that makes them so.
func (s *space) claim(bytes int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.refresh(bytes); err != nil {
		return err
	}
	if s.free < bytes && s.hasBallast && s.free+ballastSize >= bytes {
		// The sync makes a journalling filesystem release the blocks now.
		if err := removeDurably(s.ballastPath()); err != nil {
			return err
		}
		s.hasBallast = false
		if err := s.measure(); err != nil {
			return err
		}
	}
	if s.free < bytes {
		return s.full()
	}
	return nil
}

func (s *space) full() error {
	return fmt.Errorf("%w: the %d MiB left in %s are the database's reserve", api.ErrNoSpace, s.free>>20, s.dir)
}

func (s *space) makeBallast() error {
	file, err := os.OpenFile(s.ballastPath()+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return NameFull(err)
	}
	if err = errors.Join(fillBallast(file), file.Close()); err == nil {
		err = os.Rename(file.Name(), s.ballastPath())
	}
	if err != nil {
		return NameFull(errors.Join(err, os.Remove(file.Name())))
	}
	s.hasBallast = true
	return s.measure()
}

func fillBallast(file *os.File) error {
	if err := allocate(file, ballastSize); err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return err
	}
	// What could not be allocated is written, with bytes that do not compress.
	_, err = io.CopyN(file, rand.Reader, ballastSize-info.Size())
	return err
}

// Room returns api.ErrNoSpace unless the disk can safely take bytes more, on top
// of the writes that wait in memory. It reports a table that refuses writes, too.
func (t *Table) Room(bytes int64, need Need) error {
	if t.disk == nil {
		return nil
	}
	t.mu.RLock()
	err := t.writable()
	bytes += groupOverhead * (t.activeBytes + t.frozenBytes)
	t.mu.RUnlock()
	switch {
	case err != nil:
		return err
	case need == Relief:
		return t.disk.db.space.claim(reliefFloor + bytes)
	}
	return t.disk.db.space.grow(bytes)
}
