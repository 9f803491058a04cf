// Package physical keeps volume replicas on this disk: their records in Badger,
// their content in packs, open files, durability, history and scrubbing. It knows
// no network and no FUSE. docs/format.md describes what it stores.
package physical

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/kv"
)

// Options are what a store or replica works with. Each has a default.
type Options struct {
	Now  func() time.Time
	Rand io.Reader
	Log  *slog.Logger
	// Batch is how many objects are merged in memory at a time.
	Batch int
	// Placer is what policies go by. Only a store that is just read may lack one.
	Placer api.Placer
	// Spare stands in for the free space of a replica in memory. Without it there is no end to that.
	Spare func() int64
	// Manual turns off timers and background upkeep.
	Manual bool
}

func (o Options) withDefaults() Options {
	if o.Now == nil {
		o.Now = time.Now
	}
	if o.Rand == nil {
		o.Rand = rand.Reader
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	if o.Batch == 0 {
		o.Batch = 4 << 10
	}
	return o
}

// The node's own table lists its volumes. One that is being dropped stays listed
// until its keys and packs are gone.
const (
	volumePrefix  = "v"
	volumeDropped = "dropped"
)

// Store is all of a node's replicas, in one folder.
type Store struct {
	settings
	dir     string
	options Options
	lock    *os.File
	db      *kv.DB

	mu       sync.Mutex
	replicas map[api.VolumeID]*Replica

	relief    sync.Mutex    // one search for room at a time
	reliefs   atomic.Uint64 // how often one has freed something
	damageMet chan struct{}
	stop      context.CancelFunc
	upkeep    sync.WaitGroup
}

// Open opens the store in dir, or creates it. It fails with api.ErrBusy if another
// process has it open, and with api.ErrNewerFormat, having touched nothing, if a
// later release wrote it.
func Open(dir string, options Options) (_ *Store, err error) {
	s := &Store{dir: dir, options: options.withDefaults(), replicas: map[api.VolumeID]*Replica{}, stop: func() {}, damageMet: make(chan struct{}, 1)}
	if s.lock, err = claim(dir); err != nil {
		return nil, err
	}
	defer func() {
		if errors.Is(err, api.ErrDamaged) && !strings.Contains(err.Error(), "fsck") {
			err = fmt.Errorf("%w; nothing was destroyed, and `ficus fsck --repair` rebuilds the database", err)
		}
		if err != nil {
			err = errors.Join(err, s.Close())
		}
	}()
	if _, err := finishRebuild(dir, s.options); err != nil {
		return nil, err
	}
	// Under a database that does not know them, packs would be swept as garbage.
	stored, err := volumesIn(dir)
	if err != nil {
		return nil, err
	} else if len(stored) > 0 && !kv.Exists(dir) {
		return nil, fmt.Errorf("%w: %s has volumes, but its database is missing", api.ErrDamaged, dir)
	}
	if s.db, err = kv.Open(dir, s.options.Log); err != nil {
		return nil, err
	}
	if s.table, err = s.db.Table("", dir); err != nil {
		return nil, err
	}
	if err := s.openVolumes(stored); err != nil {
		return nil, err
	}
	if !s.options.Manual {
		var ctx context.Context
		ctx, s.stop = context.WithCancel(context.Background())
		s.upkeep.Go(func() { s.keepUp(ctx) })
	}
	return s, nil
}

func volumeKey(id api.VolumeID) string { return volumePrefix + string(id[:]) }

func (s *Store) openVolumes(stored []api.VolumeID) error {
	for _, id := range stored {
		if _, listed, err := s.table.Get(volumeKey(id)); err != nil {
			return err
		} else if !listed {
			return fmt.Errorf("%w: the database does not know the volume in %s", api.ErrDamaged, volumeDir(s.dir, id))
		}
	}
	var failed error
	err := s.table.Scan(volumePrefix, "", func(key string, value []byte) bool {
		var id api.VolumeID
		copy(id[:], key[len(volumePrefix):])
		if failed = s.openVolume(id, string(value) == volumeDropped); failed != nil {
			failed = fmt.Errorf("open volume %s: %w", id, failed)
		}
		return failed == nil
	})
	return errors.Join(err, failed)
}

func (s *Store) openVolume(id api.VolumeID, dropped bool) error {
	if dropped {
		return s.erase(id)
	}
	replica, err := s.openReplica(id)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.replicas[id] = replica
	return nil
}

func (s *Store) openReplica(id api.VolumeID) (*Replica, error) {
	table, err := s.db.Table(string(id[:]), volumeDir(s.dir, id))
	if err != nil {
		return nil, err
	}
	blobs, err := blob.Open(table, packDir(s.dir, id))
	if err != nil {
		return nil, errors.Join(err, table.Close())
	}
	replica, err := newReplica(id, table, blobs, s, s.options)
	if err == nil {
		err = replica.findMissingPacks()
	}
	if err != nil {
		return nil, errors.Join(err, table.Close(), blobs.Close())
	}
	return replica, nil
}

// Replicas returns the node's replicas, in the order of their volume ids.
func (s *Store) Replicas() []*Replica {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.replicas), func(a, b *Replica) int { return strings.Compare(a.id.String(), b.id.String()) })
}

// Create makes an empty replica, in which this node is the member self. Setup
// runs first, and the replica exists only if that succeeds.
func (s *Store) Create(id api.VolumeID, self api.MemberID, setup func(*Replica) error) (*Replica, error) {
	key := volumeKey(id)
	if _, found, err := s.table.Get(key); err != nil {
		return nil, err
	} else if found {
		return nil, fmt.Errorf("volume %s %w", id, api.ErrExists)
	}
	// Until it is complete, a crash erases it.
	if err := s.put(key, []byte(volumeDropped)); err != nil {
		return nil, err
	}
	replica, err := s.openReplica(id)
	if err != nil {
		return nil, errors.Join(err, s.erase(id))
	}
	err = errors.Join(replica.SetSelf(self), replica.noteSweep())
	if err == nil {
		err = setup(replica)
	}
	if err == nil {
		err = replica.Sync()
	}
	if err == nil {
		err = s.put(key, []byte{})
	}
	if err != nil {
		return nil, errors.Join(err, replica.close(), s.erase(id))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.replicas[id] = replica
	return replica, nil
}

// Drop erases a replica from this disk, history and all.
func (s *Store) Drop(replica *Replica) error {
	if err := s.put(volumeKey(replica.id), []byte(volumeDropped)); err != nil {
		return err
	}
	s.mu.Lock()
	delete(s.replicas, replica.id)
	s.mu.Unlock()
	return errors.Join(replica.close(), s.erase(replica.id))
}

func (s *Store) erase(id api.VolumeID) error {
	table, err := s.db.Table(string(id[:]), volumeDir(s.dir, id))
	if err != nil {
		return err
	}
	if err := errors.Join(table.Drop(), os.RemoveAll(volumeDir(s.dir, id)), kv.SyncDir(filepath.Join(s.dir, volumesFolder))); err != nil {
		return err
	}
	return s.put(volumeKey(id), nil)
}

// Close seals open files, makes everything durable and lets go of the folder.
func (s *Store) Close() error {
	s.stop()
	s.upkeep.Wait()
	var errs []error
	for _, replica := range s.Replicas() {
		errs = append(errs, replica.close())
	}
	if s.db != nil {
		errs = append(errs, s.db.Close())
	}
	return errors.Join(append(errs, s.lock.Close())...)
}
