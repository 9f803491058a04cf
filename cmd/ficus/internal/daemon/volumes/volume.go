package volumes

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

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
	"ficus/volume"
)

const mountSetting = "daemon/mount"

// Volume is one volume on this node, with all its layers.
type Volume struct {
	Replica *physical.Replica
	Graft   *graft.Volume
	// These four are nil while no daemon runs.
	Replicator *reconcile.Replicator
	Resolver   *resolve.Resolver
	Strict     *strict.Layer
	Tasks      Tasks

	Meter measure.Meter // counts the mount's calls

	setting    atomic.Pointer[control.MountSetting]
	mount      atomic.Pointer[logical.Mount] // nil while it is not mounted
	mountErr   atomic.Pointer[error]         // why the last attempt to mount failed
	grafted    atomic.Pointer[GraftSite]     // where a command last found it
	backup     backup
	background background
}

// Tasks is a volume's periodic work, which commands can also trigger. Package tasks implements it.
type Tasks interface {
	Run(context.Context)
	ResolveConflicts(context.Context) error
	SetResolver(resolve.Rule) error
	Trim(context.Context) error
}

func loadVolume(store *physical.Store, replica *physical.Replica, log *slog.Logger) (*Volume, error) {
	vol, setting := &Volume{Replica: replica, backup: backup{store, replica.Volume(), log}}, &control.MountSetting{}
	value, err := replica.Setting(mountSetting)
	if err == nil {
		err = proto.Unmarshal(value, setting)
	}
	vol.setting.Store(setting)
	return vol, err
}

// addToGrafts lets graft points show the volume.
func (v *Volume) addToGrafts(grafts *graft.Node) {
	var files api.Files
	if v.Strict != nil {
		files = v.Strict
	}
	v.Graft = grafts.Add(v.Replica, graft.Hooks{
		Files: files,
		Wake:  v.Wake,
		Shown: func() {
			if mount := v.Mounted(); mount != nil {
				mount.Shown()
			}
		},
		Use: func(ids []api.ObjectID) map[api.ObjectID]api.Use {
			if mount := v.Mounted(); mount != nil {
				return mount.Use(ids)
			}
			return nil
		},
	})
}

// IsUnsharedGraft reports whether the volume has no mount of its own and no other member.
// Such a volume needs no background work until it is used.
func (v *Volume) IsUnsharedGraft() bool {
	members := v.Replica.Members()
	return v.MountDir() == "" && len(members) == 1 && members[0].ID == v.Replica.Self()
}

// RefreshMounts returns once every mount shows all the changes to the volume.
func (v *Volume) RefreshMounts() { v.Graft.Shown() }

// FolderPath returns a folder's current path or, if it was removed, its last known one.
func (v *Volume) FolderPath(id api.ObjectID, lastKnown string) (path string, removed bool) {
	if id == api.Root {
		return "", false
	}
	if path, err := v.Replica.PathOf(id); err == nil {
		return path, false
	}
	return lastKnown, true
}

// StrictPath is FolderPath for a strict folder.
func (v *Volume) StrictPath(c strict.Config) (path string, removed bool) {
	return v.FolderPath(c.Folder, c.Path)
}

// LookupMounted finds a path as the volume's mount would: through graft points, and over the network if need be.
func (v *Volume) LookupMounted(path string) (files api.Files, stat api.Stat, err error) {
	files, stat = v.Graft.Namespace(), api.Stat{ID: api.Root}
	for name := range strings.SplitSeq(path, "/") {
		if stat, err = files.Lookup(api.Place{Parent: stat.ID, Name: name}); err != nil {
			return nil, stat, err
		}
	}
	return files, stat, nil
}

func (v *Volume) MemberNames(ids []api.MemberID) (names [][]byte) {
	for _, id := range ids {
		member, _ := volume.Lookup(v.Replica, id)
		names = append(names, []byte(member.Name))
	}
	return names
}

// background holds a volume's goroutines, which need not start until the volume is used.
type background struct {
	mu      sync.Mutex
	tasks   []func(context.Context) // not yet started
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// Wake starts the volume's background work, unless it has started.
func (v *Volume) Wake() {
	b := &v.background
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.tasks) == 0 {
		return
	}
	var ctx context.Context
	ctx, b.cancel = context.WithCancel(context.Background())
	for _, task := range b.tasks {
		b.running.Go(func() { task(ctx) })
	}
	b.tasks = nil
}

func (b *background) stop() {
	b.mu.Lock()
	if b.tasks = nil; b.cancel != nil {
		b.cancel()
	}
	b.mu.Unlock()
	b.running.Wait()
}
