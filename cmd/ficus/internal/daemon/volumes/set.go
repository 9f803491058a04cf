// Package volumes keeps the volumes that run on this node, with their layers and mounts,
// and finds the volume that a path belongs to.
//
// # Lock order
//
// This is the order of the locks in package daemon and those below it. Take them from the top
// down. A replica's are in package physical/internal/core.
//
//  1. Set.writeMu, by BeginWrite or BlockWrites.
//  2. Set.arrangeMu, by Arrange.
//  3. The locks of nodeconfig.Settings.
//  4. The locks of a volume's tasks.Tasks.
//  5. Set.mu and background.mu. Peers' calls take them, so neither is held while waiting.
package volumes

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"ficus/api"
	"ficus/api/identity"
	"ficus/api/transport/peerpb"
	"ficus/cmd/ficus/internal/control"
	"ficus/graft"
	"ficus/logical/strict"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/reconcile/mesh"
	"ficus/reconcile/resolve"
	"ficus/volume"
	"ficus/volume/policy"
)

const (
	// largeFileDelay is how long a large file may hold up the other changes in a pull.
	largeFileDelay = 3 * time.Second
	// shallowVariable makes strict folders delegate single objects only, for the benchmark.
	shallowVariable = "FICUS_STRICT_SHALLOW"
)

// Mesh is the part of mesh.Mesh that connects a volume to its peers.
type Mesh interface {
	Add(mesh.Replica)
	AddAsleep(mesh.Replica)
	Remove(api.VolumeID)
	Fetch(ctx context.Context, id api.VolumeID, blobs []api.BlobID, receive func(api.BlobID, []byte) error) error
	Ask(ctx context.Context, id api.VolumeID, ask func(context.Context, api.Peer) bool) error
}

// Set is all the volumes of a running node. Fill in the exported fields before Open.
type Set struct {
	Home, Name    string
	Identity      *identity.Identity
	Store         *physical.Store
	Grafts        *graft.Node
	Mesh          Mesh
	StrictNetwork func(api.VolumeID) strict.Network
	NewTasks      func(*Volume) Tasks
	Measure       bool // whether mounts count their calls, for metrics
	Logger        *slog.Logger

	writeMu   sync.RWMutex
	arrangeMu sync.Mutex
	mu        sync.Mutex // guards vols, which is replaced and never modified
	vols      List
}

// Locked is a Set inside Arrange. Only it can add, mount, unmount and drop volumes.
type Locked struct{ *Set }

// Arrange runs change, while no other call adds, mounts, unmounts or drops a volume.
func (s *Set) Arrange(change func(Locked) error) error {
	s.arrangeMu.Lock()
	defer s.arrangeMu.Unlock()
	return change(Locked{s})
}

// BeginWrite is for commands that write files without going through a mount.
func (s *Set) BeginWrite() (end func()) {
	s.writeMu.RLock()
	return s.writeMu.RUnlock
}

// BlockWrites waits for those commands and keeps new ones out, so that nothing is written
// after a leave has got its proof.
func (s *Set) BlockWrites() (unblock func()) {
	s.writeMu.Lock()
	return s.writeMu.Unlock
}

// All returns a snapshot of the volumes.
func (s *Set) All() List {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.vols
}

// Open starts every replica in the store, and restores the mounts.
func (s *Set) Open() error {
	return s.Arrange(func(set Locked) error {
		for _, replica := range s.Store.Replicas() {
			if _, err := set.start(replica); err != nil {
				return fmt.Errorf("open volume %s: %w", replica.Volume(), err)
			}
		}
		// Mounts come last, because they show the volumes that are grafted in them.
		for _, vol := range s.All() {
			set.Remount(vol)
		}
		return nil
	})
}

// Close stops every volume. It calls closeMesh once they no longer need the network.
func (s *Set) Close(closeMesh func() error) error {
	// Dirty pages of strict and remote files need the network.
	for _, vol := range s.All() {
		if mount := vol.Mounted(); mount != nil {
			mount.WriteBack()
		}
	}
	for _, vol := range s.All() {
		vol.Strict.Close()
	}
	errs := []error{closeMesh()}
	for _, vol := range s.All() {
		if mount := vol.mount.Load(); mount != nil {
			errs = append(errs, mount.Detach())
		}
		vol.background.stop()
	}
	return errors.Join(errs...)
}

// AnswerStrict passes a peer's call about a strict folder to its volume.
func (s *Set) AnswerStrict(ctx context.Context, volume api.VolumeID, from api.MemberID, call *peerpb.StrictCall) error {
	if vol := s.All().ByID(volume); vol != nil {
		return vol.Strict.Answer(ctx, from, call)
	}
	return fmt.Errorf("the volume is %w", api.ErrUnreachable)
}

// start builds a replica's layers, and begins to reconcile it.
func (s Locked) start(replica *physical.Replica) (*Volume, error) {
	vol, err := loadVolume(s.Store, replica, s.Logger)
	if err != nil {
		return nil, err
	}
	if err := vol.restoreBackup(s.Identity, s.Name); err != nil {
		return nil, err
	}
	pulled := func() {
		vol.RefreshMounts()
		vol.BackUpPeers()
	}
	options := reconcile.Options{Patience: largeFileDelay, Shown: pulled, Changed: func() { s.Grafts.NotifyChanged(replica.Volume()) }}
	if vol.Replicator, err = reconcile.New(replica, options); err != nil {
		return nil, err
	}
	fetch := func(ctx context.Context, blobs []api.BlobID, receive func(api.BlobID, []byte) error) error {
		return s.Mesh.Fetch(ctx, replica.Volume(), blobs, receive)
	}
	vol.Strict = strict.New(strict.Options{
		Replica: replica, Store: s.Store, Network: s.StrictNetwork(replica.Volume()), Shallow: os.Getenv(shallowVariable) != "", Log: s.Logger,
	})
	vol.Tasks = s.NewTasks(vol)
	vol.background.tasks = []func(context.Context){
		vol.Strict.Run,
		func(ctx context.Context) { vol.Replicator.Run(ctx, s.Logger) },
		vol.Tasks.Run,
		func(ctx context.Context) { vol.Replicator.RunFetchJobs(ctx, fetch, s.Logger) },
	}
	vol.Resolver = &resolve.Resolver{Replica: replica, Ask: func(ctx context.Context, ask func(context.Context, api.Peer) bool) {
		_ = s.Mesh.Ask(ctx, replica.Volume(), ask) // offline, there is nobody to ask
	}}
	vol.addToGrafts(s.Grafts)
	replica.Hook(func(hooks *physical.Hooks) {
		hooks.Fetch, hooks.Use = fetch, vol.Graft.Use
	})
	if vol.IsUnsharedGraft() {
		s.Mesh.AddAsleep(vol.Replicator)
	} else {
		vol.Wake()
		s.Mesh.Add(vol.Replicator)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.vols = append(slices.Clip(s.vols), vol)
	return vol, nil
}

// Add creates a replica, and mounts it if the setting says so. After a failure nothing is left of it.
func (s Locked) Add(id api.VolumeID, self api.MemberID, setting *control.MountSetting, setup func(*physical.Replica) error) (*Volume, error) {
	replica, err := s.Store.Create(id, self, func(replica *physical.Replica) error {
		return errors.Join(setup(replica), saveMount(replica, setting))
	})
	if err != nil {
		return nil, err
	}
	vol, err := s.start(replica)
	if err != nil {
		return nil, errors.Join(err, s.Store.Drop(replica))
	}
	if !setting.GetMounted() {
		return vol, nil
	}
	if err := s.Mount(vol, vol.MountDir(), setting.GetAllowOther()); err != nil {
		return nil, errors.Join(err, s.Drop(vol))
	}
	return vol, nil
}

// Create makes a new volume, with this node as its only member.
func (s Locked) Create(setting *control.MountSetting) (*Volume, error) {
	id, founder := volume.Found(s.Identity, s.Name, rand.Reader)
	return s.Add(id, founder.ID, setting, func(replica *physical.Replica) error {
		if err := replica.PutMember(founder); err != nil {
			return err
		}
		now := api.TimeOf(time.Now())
		_, err := replica.SetAttr(api.Root, api.AttrChange{Atime: &now, Mtime: &now})
		return err
	})
}

// Rejoin makes an existing replica a new member. It keeps its unsent work.
func (s Locked) Rejoin(vol *Volume, admission mesh.Admission, setting *control.MountSetting) error {
	s.Mesh.Remove(admission.Volume)
	err := errors.Join(vol.Replica.Seal(), vol.Replica.SetSelf(admission.Member), admission.Save(vol.Replica))
	s.Mesh.Add(vol.Replicator)
	if err != nil || vol.Mounted() != nil || !setting.GetMounted() {
		return err
	}
	return s.Mount(vol, string(setting.GetDir()), setting.GetAllowOther())
}

// Drop erases an unmounted volume from this node. It asks for no proof: the caller must.
func (s Locked) Drop(vol *Volume) error {
	s.mu.Lock()
	s.vols = slices.DeleteFunc(slices.Clone(s.vols), func(other *Volume) bool { return other == vol })
	s.mu.Unlock()
	vol.Strict.Erase()
	s.Mesh.Remove(vol.Replica.Volume())
	s.Grafts.Remove(vol.Graft)
	vol.background.stop()
	vol.backup.erase()
	return s.Store.Drop(vol.Replica)
}

// WithStopped opens a home's volumes for work while no daemon runs. They have no mounts and no peers.
func WithStopped(home string, work func(*physical.Store, List) error) (err error) {
	if err := physical.CheckFormat(home); err != nil {
		return err
	}
	if !physical.Exists(home) {
		return fmt.Errorf("there is no Ficus store in %q; set FICUS_HOME or --home to the folder that has it", home)
	}
	store, err := physical.Open(home, physical.Options{Manual: true, Placer: policy.Place})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	var vols List
	grafts := graft.NewNode(graft.Options{})
	for _, replica := range store.Replicas() {
		vol, err := loadVolume(store, replica, slog.Default())
		if err != nil {
			return err
		}
		vol.addToGrafts(grafts)
		vols = append(vols, vol)
	}
	return work(store, vols)
}
