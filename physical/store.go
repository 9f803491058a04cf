// Package physical keeps volume replicas on this disk: their records in Badger and
// their content in packs. It knows no network and no FUSE.
//
// It only assembles the packages under internal/, which do the work. Start reading
// at internal/core. docs/internals/format.md describes what is stored.
package physical

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/cache"
	"ficus/physical/internal/core"
	"ficus/physical/internal/fsck"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/layout"
	"ficus/physical/internal/rebuild"
	"ficus/physical/internal/settings"
	"ficus/physical/internal/upkeep"
)

// Store is all of a node's replicas, in one folder.
type Store struct {
	nodeSettings
	settings *settings.Node
	dir      string
	options  Options
	lock     *os.File
	db       *kv.DB

	mu       sync.Mutex
	replicas map[api.VolumeID]*Replica

	upkeep  *upkeep.Node
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Open opens the store in dir, or creates it. It fails with api.ErrBusy if another
// process has it open, and with api.ErrNewerFormat, having touched nothing, if a
// later release wrote it.
func Open(dir string, options Options) (_ *Store, err error) {
	s := &Store{dir: dir, options: core.WithDefaults(options), replicas: map[api.VolumeID]*Replica{}, stop: func() {}}
	if s.lock, err = layout.Lock(dir); err != nil {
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
	if _, err := rebuild.Finish(dir, s.options); err != nil {
		return nil, err
	}
	// Under a database that does not know them, packs would be swept as garbage.
	stored, err := layout.VolumesIn(dir)
	if err != nil {
		return nil, err
	} else if len(stored) > 0 && !kv.Exists(dir) {
		return nil, fmt.Errorf("%w: %s has volumes, but its database is missing", api.ErrDamaged, dir)
	}
	if s.db, err = kv.Open(dir, s.options.Log); err != nil {
		return nil, err
	}
	table, err := s.db.Table("", dir)
	if err != nil {
		return nil, err
	}
	s.settings = &settings.Node{Local: settings.Local{Table: table}}
	s.nodeSettings, s.upkeep = s.settings, upkeep.NewNode(s.db, s.settings, s.options.Log, s.volumes)
	if err := s.openVolumes(stored); err != nil {
		return nil, err
	}
	if !s.options.Manual {
		var ctx context.Context
		ctx, s.stop = context.WithCancel(context.Background())
		s.running.Go(func() { s.upkeep.Run(ctx) })
	}
	return s, nil
}

func (s *Store) openVolumes(stored []api.VolumeID) error {
	for _, id := range stored {
		if _, listed, err := s.settings.Table.Get(layout.VolumeKey(id)); err != nil {
			return err
		} else if !listed {
			return fmt.Errorf("%w: the database does not know the volume in %s", api.ErrDamaged, layout.VolumeDir(s.dir, id))
		}
	}
	var failed error
	err := s.settings.Table.Scan(layout.VolumePrefix, "", func(key string, value []byte) bool {
		var id api.VolumeID
		copy(id[:], key[len(layout.VolumePrefix):])
		if failed = s.openVolume(id, string(value) == layout.VolumeDropped); failed != nil {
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
	table, err := s.db.Table(string(id[:]), layout.VolumeDir(s.dir, id))
	if err != nil {
		return nil, err
	}
	blobs, err := blob.Open(table, layout.PackDir(s.dir, id))
	if err != nil {
		return nil, errors.Join(err, table.Close())
	}
	c, err := core.Open(id, table, blobs, node{s.upkeep, s}, s.options)
	if err == nil {
		err = fsck.NewChecker(c).FindMissingPacks()
	}
	if err != nil {
		return nil, errors.Join(err, table.Close(), blobs.Close())
	}
	return assemble(c, s.upkeep), nil
}

// node is a store as its replicas see it.
type node struct {
	*upkeep.Node
	store *Store
}

func (n node) OpenCache(id api.VolumeID) (*cache.Cache, error) {
	quota, err := n.store.Quota()
	return cache.New(filepath.Join(layout.VolumeDir(n.store.dir, id), "cache"), quota), err
}

func (s *Store) volumes() (volumes []*upkeep.Volume) {
	for _, r := range s.Replicas() {
		volumes = append(volumes, r.upkeep)
	}
	return volumes
}

// Replicas returns the node's replicas, in the order of their volume ids.
func (s *Store) Replicas() []*Replica {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.replicas), func(a, b *Replica) int { return strings.Compare(a.Volume().String(), b.Volume().String()) })
}

// Create makes an empty replica, in which this node is the member self. Setup
// runs first, and the replica exists only if that succeeds.
func (s *Store) Create(id api.VolumeID, self api.MemberID, setup func(*Replica) error) (*Replica, error) {
	key := layout.VolumeKey(id)
	if _, found, err := s.settings.Table.Get(key); err != nil {
		return nil, err
	} else if found {
		return nil, fmt.Errorf("volume %s %w", id, api.ErrExists)
	}
	// List it as dropped until it is complete, so that the next Open erases it after a crash.
	if err := s.settings.Put(key, []byte(layout.VolumeDropped)); err != nil {
		return nil, err
	}
	replica, err := s.openReplica(id)
	if err != nil {
		return nil, errors.Join(err, s.erase(id))
	}
	err = errors.Join(replica.SetSelf(self), replica.upkeep.NoteSweep())
	if err == nil {
		err = setup(replica)
	}
	if err == nil {
		err = replica.Sync()
	}
	if err == nil {
		err = s.settings.Put(key, []byte{})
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
	if err := s.settings.Put(layout.VolumeKey(replica.Volume()), []byte(layout.VolumeDropped)); err != nil {
		return err
	}
	s.mu.Lock()
	delete(s.replicas, replica.Volume())
	s.mu.Unlock()
	return errors.Join(replica.close(), s.erase(replica.Volume()))
}

func (s *Store) erase(id api.VolumeID) error {
	table, err := s.db.Table(string(id[:]), layout.VolumeDir(s.dir, id))
	if err != nil {
		return err
	}
	if err := errors.Join(table.Drop(), os.RemoveAll(layout.VolumeDir(s.dir, id)), kv.SyncDir(filepath.Join(s.dir, layout.VolumesFolder))); err != nil {
		return err
	}
	return s.settings.Put(layout.VolumeKey(id), nil)
}

// Close seals open files, makes everything durable and unlocks the folder.
func (s *Store) Close() error {
	s.stop()
	s.running.Wait()
	var errs []error
	for _, replica := range s.Replicas() {
		errs = append(errs, replica.close())
	}
	if s.db != nil {
		errs = append(errs, s.db.Close())
	}
	return errors.Join(append(errs, s.lock.Close())...)
}

// SetRetention applies the Percent at once, and the Age at each volume's next sweep.
func (s *Store) SetRetention(retention Retention) error { return s.upkeep.SetRetention(retention) }

// Verify checks the checksums in the database's files.
func (s *Store) Verify() error { return s.db.Verify() }

// Exists reports whether dir has a store, or what is left of one.
func Exists(dir string) bool { return layout.Exists(dir) }

// CheckFormat refuses a store that this release must not touch. It only reads.
func CheckFormat(dir string) error { return layout.CheckFormat(dir) }

// InUse reports whether a process has the store in dir open.
func InUse(dir string) bool { return layout.InUse(dir) }

// Rebuild replaces the database in dir with one made of all that still verifies. It
// destroys nothing. The node's key helps if a replica has lost its member id.
func Rebuild(ctx context.Context, dir string, node api.NodeKey, options Options, progress func(api.Progress)) (*Rebuilt, error) {
	return rebuild.Run(ctx, dir, node, options, progress)
}
