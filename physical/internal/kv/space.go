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
	// Relief is work that frees space in the end, or that finishes a write which
	// was accepted. It may use part of the reserve.
	Relief
)

// ReliefRoom is how much Relief can always write, however the disk was filled.
const ReliefRoom = 16 << 20

const (
	commitFloor = 20 << 20 // a new log, and the table that the old one becomes
	startFloor  = 11 << 20 // the table that a crash's log becomes
	ballastSize = startFloor + commitFloor + ReliefRoom + ballastStep
	ballastStep = 1 << 20
	// smallGroup is surely one transaction, which needs no redo file.
	smallGroup = 256 << 10

	// A measurement is reused only while this recent and this far from the reserve.
	measurementLife = 100 * time.Millisecond
	comfortable     = 512 << 20
)

// space keeps Badger away from a full disk, where its mapped writes would fault. The ballast
// is a file that reserves room, and is shrunk when another program fills the disk.
type space struct {
	dir string

	mu           sync.Mutex
	total, free  int64
	usable       int64 // free, plus the blocks reserved for root if this is root
	measured     time.Time
	ballast      int64
	databaseSize int64
}

func (s *space) ballastPath() string { return filepath.Join(s.dir, "ballast") }

// open finds room for start-up, the only time when all of the ballast may be used. A database
// without room for its log can still be read.
func (s *space) open(need int64) (roomForLog bool, err error) {
	if info, err := os.Stat(s.ballastPath()); err == nil {
		s.ballast = info.Size()
	}
	if err := s.spend(need+logSize, 0); errors.Is(err, api.ErrNoSpace) {
		return false, s.spend(need, 0)
	} else if err != nil {
		return false, err
	}
	return true, s.refillBallast(commitFloor + logSize)
}

// refillBallast regrows the ballast with whatever is free above a floor.
func (s *space) refillBallast(floor int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.measure()
	if size := min(ballastSize, s.ballast+s.free-floor); err == nil && size > s.ballast {
		err = s.resizeBallast(size)
	}
	if errors.Is(err, api.ErrNoSpace) {
		return nil
	}
	return err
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
	s.usable, s.measured = s.free, time.Now()
	if os.Geteuid() == 0 {
		s.usable = max(s.free, rootFree(&stat))
	}
	return nil
}

// spare is the room for growth. The reserve includes what compaction may rewrite.
func (s *space) spare() int64 {
	return s.free - commitFloor - s.databaseSize - (ballastSize - s.ballast)
}

func (s *space) refresh(bytes int64) error {
	if s.spare()-bytes > comfortable && time.Since(s.measured) < measurementLife {
		return nil
	}
	return s.measure()
}

func (s *space) report() (total, spare int64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	err = s.measure()
	return s.total, s.spare(), err
}

// grow checks that bytes fit above the reserve.
func (s *space) grow(bytes int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.refresh(bytes); err != nil {
		return err
	}
	if s.spare() < bytes {
		return fmt.Errorf("%w: the %d MiB left in %s are the database's reserve", api.ErrNoSpace, s.free>>20, s.dir)
	}
	if s.ballast < ballastSize {
		return s.resizeBallast(ballastSize)
	}
	return nil
}

// claim checks that bytes are free, and gives up ballast if that makes them so.
func (s *space) claim(bytes int64) error { return s.spend(bytes, startFloor) }

func (s *space) spend(bytes, keep int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.refresh(bytes); err != nil {
		return err
	}
	// Some of what is given up may not show as free, so this may take a few steps.
	for s.usable < bytes && s.ballast-keep >= bytes-s.usable {
		if err := s.resizeBallast(max(keep, s.ballast-(bytes-s.usable)-ballastStep)); err != nil {
			return err
		}
	}
	if s.usable < bytes {
		return fmt.Errorf("%w: free %d MiB on the disk of %s", api.ErrNoSpace, (bytes-s.usable)>>20+1, s.dir)
	}
	return nil
}

func (s *space) resizeBallast(size int64) error {
	file, err := os.OpenFile(s.ballastPath(), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return NameFull(err)
	}
	if size > s.ballast {
		err = fillBallast(file, size)
	} else if err = file.Truncate(size); err == nil {
		err = file.Sync() // a journalling filesystem releases the blocks only now
	}
	reached, seekErr := file.Seek(0, io.SeekEnd)
	s.ballast = reached
	return NameFull(errors.Join(err, seekErr, file.Close(), s.measure()))
}

func fillBallast(file *os.File, size int64) error {
	if err := allocate(file, size); err != nil {
		return err
	}
	allocated, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	// What could not be allocated is written, with bytes that do not compress.
	_, err = io.CopyN(file, rand.Reader, size-allocated)
	return err
}

// Room returns api.ErrNoSpace unless the disk can safely take bytes more, on top
// of the writes that wait in memory. It reports a table that refuses writes, too.
func (t *Table) Room(bytes int64, need Need) error {
	if t.disk == nil {
		return nil
	}
	t.mu.RLock()
	err, db, waiting := t.writable(), t.disk.db, t.activeBytes+t.frozenBytes
	t.mu.RUnlock()
	if err = errors.Join(err, db.knownDamage()); err != nil {
		return err
	}
	if need == Growth {
		return db.space.grow(bytes + groupOverhead*waiting)
	}
	err = db.space.claim(commitFloor + bytes + groupOverhead*waiting)
	// As a last resort, so that removals still work, a small group may use the log's
	// preallocated blocks.
	if bytes == 0 && errors.Is(err, api.ErrNoSpace) && (waiting < smallGroup || t.Sync() == nil) && db.logTakes(4*smallGroup) {
		return nil
	}
	return err
}
