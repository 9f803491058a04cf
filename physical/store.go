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
		o.Batch = 16 << 10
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

	relief sync.Mutex // one search for room at a time
	stop   context.CancelFunc
	upkeep sync.WaitGroup
}

// Open opens the store in dir, or creates it. It fails with api.ErrBusy if another
// process has it open, and with api.ErrNewerFormat, having touched nothing, if a
// later release wrote it.
func Open(dir string, options Options) (_ *Store, err error) {
	s := &Store{dir: dir, options: options.withDefaults(), replicas: map[api.VolumeID]*Replica{}, stop: func() {}}
	if s.lock, err = claim(dir); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.Close())
		}
	}()
	if s.db, err = kv.Open(dir, s.options.Log); err != nil {
		return nil, err
	}
	if s.table, err = s.db.Table("", dir); err != nil {
		return nil, err
	}
	if err := s.openVolumes(); err != nil {
		return nil, err
	}
	if !s.options.Manual {
		var ctx context.Context
		ctx, s.stop = context.WithCancel(context.Background())
		s.upkeep.Go(func() { s.keepUp(ctx) })
	}
	return s, nil
}

func (s *Store) openVolumes() error {
	var failed error
	err := s.table.Scan(volumePrefix, "", func(key string, value []byte) bool {
		var id api.VolumeID
		copy(id[:], key[len(volumePrefix):])
		if string(value) == volumeDropped {
			failed = s.erase(id)
		} else {
			s.replicas[id], failed = s.openReplica(id)
		}
		if failed != nil {
			delete(s.replicas, id)
			failed = fmt.Errorf("open volume %s: %w", id, failed)
		}
		return failed == nil
	})
	return errors.Join(err, failed)
}

func (s *Store) volumeDir(id api.VolumeID) string {
	return filepath.Join(s.dir, "volumes", id.String())
}

func (s *Store) openReplica(id api.VolumeID) (*Replica, error) {
	table, err := s.db.Table(string(id[:]), s.volumeDir(id))
	if err != nil {
		return nil, err
	}
	blobs, err := blob.Open(table, filepath.Join(s.volumeDir(id), "packs"))
	if err != nil {
		return nil, errors.Join(err, table.Close())
	}
	replica, err := newReplica(id, table, blobs, s, s.options)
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
	key := volumePrefix + string(id[:])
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
	err = replica.SetSelf(self)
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
	if err := s.put(volumePrefix+string(replica.id[:]), []byte(volumeDropped)); err != nil {
		return err
	}
	s.mu.Lock()
	delete(s.replicas, replica.id)
	s.mu.Unlock()
	return errors.Join(replica.close(), s.erase(replica.id))
}

func (s *Store) erase(id api.VolumeID) error {
	table, err := s.db.Table(string(id[:]), s.volumeDir(id))
	if err != nil {
		return err
	}
	if err := errors.Join(table.Drop(), os.RemoveAll(s.volumeDir(id))); err != nil {
		return err
	}
	return s.put(volumePrefix+string(id[:]), nil)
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
