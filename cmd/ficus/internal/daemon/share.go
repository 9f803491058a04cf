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
	// largeFileDelay is how long a large file may keep other changes waiting.
	largeFileDelay = 3 * time.Second
)

// Volume is one volume on this node, with all its layers.
type Volume struct {
	replica    *physical.Replica
	replicator *reconcile.Replicator
	resolver   *resolve.Resolver
	strict     *strict.Layer // nil while no daemon runs
	volume     *graft.Volume
	resolving  resolving
	meter      measure.Meter // of its mount, while metrics are on

	setting  atomic.Pointer[control.MountSetting]
	backup   backup
	mount    atomic.Pointer[logical.Mount] // nil while it is not mounted
	mountErr atomic.Pointer[error]         // why the last try to mount failed

	grafted atomic.Pointer[graftSite] // where a command last found it

	background background
	trimMu     sync.Mutex
}

func (v *Volume) dir() string { return string(v.setting.Load().GetDir()) }

func loadVolume(replica *physical.Replica) (*Volume, error) {
	vol, setting := &Volume{replica: replica}, &control.MountSetting{}
	value, err := replica.Setting(mountSetting)
	if err == nil {
		err = proto.Unmarshal(value, setting)
	}
	vol.setting.Store(setting)
	return vol, err
}

func saveMount(replica *physical.Replica, setting *control.MountSetting) error {
	value, err := proto.Marshal(setting)
	if err != nil {
		return err
	}
	return replica.SetSetting(mountSetting, value)
}

func (v *Volume) save(setting *control.MountSetting) error {
	if proto.Equal(setting, v.setting.Load()) {
		return nil
	}
	err := saveMount(v.replica, setting)
	if err == nil {
		v.setting.Store(setting)
		v.backup.saveMount(setting)
	}
	return err
}

// mounted returns the mount, unless that has ended.
func (v *Volume) mounted() *logical.Mount {
	mount := v.mount.Load()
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

// RefreshMounts returns once every mount shows all that has changed in the volume.
func (v *Volume) RefreshMounts() { v.volume.Shown() }

// start starts to reconcile and serve a replica.
func (d *daemon) start(replica *physical.Replica) (*Volume, error) {
	vol, err := loadVolume(replica)
	if err != nil {
		return nil, err
	}
	if err := d.restoreBackup(vol); err != nil {
		return nil, err
	}
	pulled := func() {
		vol.RefreshMounts()
		vol.backup.savePeers(replica)
	}
	options := reconcile.Options{Patience: largeFileDelay, Shown: pulled, Changed: func() { d.grafts.Stir(replica.Volume()) }}
	if vol.replicator, err = reconcile.New(replica, options); err != nil {
		return nil, err
	}
	fetch := func(ctx context.Context, blobs []api.BlobID, receive func(api.BlobID, []byte) error) error {
		return d.mesh.Fetch(ctx, replica.Volume(), blobs, receive)
	}
	vol.strict = d.newStrictLayer(vol)
	vol.background.tasks = []func(context.Context){
		vol.strict.Run,
		func(ctx context.Context) { vol.replicator.Run(ctx, d.Logger) },
		func(ctx context.Context) { d.watchConflicts(ctx, vol) },
		func(ctx context.Context) { d.enforceQuota(ctx, vol) },
		func(ctx context.Context) { d.watchPolicies(ctx, vol) },
		func(ctx context.Context) { vol.replicator.RunErrands(ctx, fetch, d.Logger) },
	}
	vol.resolver = &resolve.Resolver{Replica: replica, Ask: func(ctx context.Context, ask func(context.Context, api.Peer) bool) {
		_ = d.mesh.Ask(ctx, replica.Volume(), ask) // offline, there is nobody to ask
	}}
	vol.addToGrafts(d.grafts)
	replica.Hook(func(hooks *physical.Hooks) {
		hooks.Fetch, hooks.Use = fetch, vol.volume.Use
	})
	if vol.IsUnsharedGraft() {
		d.mesh.AddAsleep(vol.replicator)
	} else {
		vol.background.wake()
		d.mesh.Add(vol.replicator)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.vols = append(slices.Clip(d.vols), vol)
	return vol, nil
}

// drop erases a volume that is not mounted from this node.
func (d *daemon) drop(vol *Volume) error {
	d.mu.Lock()
	d.vols = slices.DeleteFunc(slices.Clone(d.vols), func(other *Volume) bool { return other == vol })
	d.mu.Unlock()
	vol.strict.Erase()
	d.mesh.Remove(vol.replica.Volume())
	d.grafts.Remove(vol.volume)
	vol.background.stop()
	vol.backup.erase()
	return d.store.Drop(vol.replica)
}

func (d *daemon) All() []*Volume {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.vols
}
