package daemon

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/measure"
	"ficus/cmd/ficus/internal/control"
	"ficus/graft"
	"ficus/logical"
	"ficus/logical/strict"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/reconcile/resolve"
)

const (
	mountSetting = "daemon/mount"
	// patience is how long a large file may keep other changes waiting.
	patience = 3 * time.Second
)

// share is one volume on this node, with all its layers.
type share struct {
	replica    *physical.Replica
	replicator *reconcile.Replicator
	resolver   *resolve.Resolver
	strict     *strict.Layer // nil while no daemon runs
	volume     *graft.Volume
	tending    tending
	meter      measure.Meter // of its mount, while metrics are on

	setting atomic.Pointer[control.MountSetting]
	spare   spare
	mount   atomic.Pointer[logical.Mount] // nil while it is not mounted
	problem atomic.Pointer[error]         // why the last try to mount failed

	grafted atomic.Pointer[graftSite] // where a command last found it

	background background
	trimming   sync.Mutex
}

func (s *share) dir() string { return string(s.setting.Load().GetDir()) }

func loadShare(replica *physical.Replica) (*share, error) {
	s, setting := &share{replica: replica}, &control.MountSetting{}
	value, err := replica.Setting(mountSetting)
	if err == nil {
		err = proto.Unmarshal(value, setting)
	}
	s.setting.Store(setting)
	return s, err
}

func saveMount(replica *physical.Replica, setting *control.MountSetting) error {
	value, err := proto.Marshal(setting)
	if err != nil {
		return err
	}
	return replica.SetSetting(mountSetting, value)
}

func (s *share) save(setting *control.MountSetting) error {
	if proto.Equal(setting, s.setting.Load()) {
		return nil
	}
	err := saveMount(s.replica, setting)
	if err == nil {
		s.setting.Store(setting)
		s.spare.keepMount(setting)
	}
	return err
}

// mounted returns the mount, unless that has ended.
func (s *share) mounted() *logical.Mount {
	mount := s.mount.Load()
	if mount == nil {
		return nil
	}
	select {
	case <-mount.Done():
		return nil
	default:
		return mount
	}
}

// shown returns once every mount shows all that has changed in the volume.
func (s *share) shown() { s.volume.Shown() }

// adopt starts to reconcile and serve a replica.
func (d *daemon) adopt(replica *physical.Replica) (*share, error) {
	s, err := loadShare(replica)
	if err != nil {
		return nil, err
	}
	if err := d.matchSpare(s); err != nil {
		return nil, err
	}
	pulled := func() {
		s.shown()
		s.spare.keepPeers(replica)
	}
	options := reconcile.Options{Patience: patience, Shown: pulled, Changed: func() { d.grafts.Stir(replica.Volume()) }}
	if s.replicator, err = reconcile.New(replica, options); err != nil {
		return nil, err
	}
	fetch := func(ctx context.Context, blobs []api.BlobID, receive func(api.BlobID, []byte) error) error {
		return d.mesh.Fetch(ctx, replica.Volume(), blobs, receive)
	}
	s.strict = d.newStrictLayer(s)
	s.background.tasks = []func(context.Context){
		s.strict.Run,
		func(ctx context.Context) { s.replicator.Run(ctx, d.Logger) },
		func(ctx context.Context) { d.watchConflicts(ctx, s) },
		func(ctx context.Context) { d.keepTrim(ctx, s) },
		func(ctx context.Context) { d.keepWatch(ctx, s) },
		func(ctx context.Context) { s.replicator.RunErrands(ctx, fetch, d.Logger) },
	}
	s.resolver = &resolve.Resolver{Replica: replica, Ask: func(ctx context.Context, ask func(context.Context, api.Peer) bool) {
		_ = d.mesh.Ask(ctx, replica.Volume(), ask) // offline, there is nobody to ask
	}}
	s.offer(d.grafts)
	replica.Hook(func(hooks *physical.Hooks) {
		hooks.Fetch, hooks.Use = fetch, s.volume.Use
	})
	if s.solitary() {
		d.mesh.AddAsleep(s.replicator)
	} else {
		s.background.wake()
		d.mesh.Add(s.replicator)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.shares = append(slices.Clip(d.shares), s)
	return s, nil
}

// drop erases a volume that is not mounted from this node.
func (d *daemon) drop(s *share) error {
	d.mu.Lock()
	d.shares = slices.DeleteFunc(slices.Clone(d.shares), func(other *share) bool { return other == s })
	d.mu.Unlock()
	s.strict.Erase()
	d.mesh.Remove(s.replica.Volume())
	d.grafts.Remove(s.volume)
	s.background.stop()
	s.spare.erase()
	return d.store.Drop(s.replica)
}

func (d *daemon) allShares() []*share {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.shares
}
