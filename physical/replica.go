package physical

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/apply"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Replica is one volume on this node. It is an api.Files and an api.Registry.
type Replica struct {
	files
	settings
	id      api.VolumeID
	options Options
	store   *Store // nil for a replica in memory
	blobs   *blob.Store

	hooks atomic.Pointer[Hooks]
	self  atomic.Uint64
	// closing says that open files take no more writes.
	closing atomic.Bool
	// publishing is set while Publish holds mu.
	publishing atomic.Pointer[Standing]
	// merging is held for the whole of a merge, which may let go of mu.
	merging sync.Mutex
	// sweeping is held for the whole of a sweep.
	sweeping sync.Mutex
	upkeep   upkeep
	demand   demand
	oversize oversize

	// mu guards all below. Take an open file's own lock before it, never after.
	mu       sync.Mutex
	tree     *tree.Tree
	open     openFiles
	backlog  apply.Backlog
	watchers map[*func([]api.Change)]struct{}
	logged   chan struct{} // closed at the next event
	shared   vv.Stamp      // the last local stamp that a peer may have seen
	chores   chores
	closed   bool
}

// Hooks are how the layers above take part. Any may be nil.
type Hooks struct {
	// Changed is told that knowledge grew. It runs under the replica's lock.
	Changed func()
	// Lost says that no member has a version's bytes. It runs under the lock.
	Lost func(vv.Stamp) bool
	// Forkable says that a member could still bring a version that forks from one
	// which has been replaced here.
	Forkable func(version, successor vv.Stamp) bool
	// Placed says that all of a policy's holders have confirmed a file. It runs under the lock.
	Placed func(*Placed) bool
	// ReliedOn says that some member is on demand, and so has records without their bytes.
	ReliedOn func() bool
	// Fetch asks other members for blobs that are damaged or absent here.
	Fetch func(ctx context.Context, blobs []api.BlobID, receive func(api.BlobID, []byte) error) error
	// Use says which of some open files are locked or mapped.
	Use func(ids []api.ObjectID) map[api.ObjectID]api.Use
}

func newReplica(id api.VolumeID, table *kv.Table, blobs *blob.Store, store *Store, options Options) (*Replica, error) {
	r := &Replica{id: id, options: options, store: store, blobs: blobs, open: openFiles{}}
	r.files, r.table = files{replica: r}, table
	r.hooks.Store(&Hooks{})
	r.upkeep.unreadable.Store(new([]vv.Stamp))
	var err error
	// A merge in memory also changes the folders of its objects, so it needs slack.
	r.tree, err = tree.Open(tree.Config{
		Table: table, Blobs: blobs, Files: r.open, Now: options.Now, Rand: options.Rand, Batch: 2 * options.Batch, AwaitSaves: !options.Manual,
		Notify: r.notify, Placer: options.Placer, Oversize: r.oversize.has,
	})
	if err != nil {
		return nil, err
	}
	if err := errors.Join(r.loadDemand(), r.oversize.load(&r.settings)); err != nil {
		return nil, err
	}
	r.self.Store(uint64(r.tree.Self))
	r.shared = r.tree.Last
	// A full disk or damage must not keep the rest of the replica from being read.
	if err := r.Publish(); err != nil {
		options.Log.Warn("cannot finish earlier work yet", "volume", id, "error", err)
	}
	return r, nil
}

// NewMemory returns an empty replica that has no disk, for simulations.
func NewMemory(id api.VolumeID, self api.MemberID, options Options) (*Replica, error) {
	r, err := inMemory(id, kv.NewMemory(), options)
	if err != nil {
		return nil, err
	}
	return r, r.SetSelf(self)
}

// Restart returns what a replica from NewMemory would be after a power cut. The
// original is not affected, so this also makes a backup or a clone.
func (r *Replica) Restart() (*Replica, error) { return inMemory(r.id, r.table.Durable(), r.options) }

func inMemory(id api.VolumeID, table *kv.Table, options Options) (*Replica, error) {
	options.Manual = true
	return newReplica(id, table, blob.NewMemory(table), nil, options.withDefaults())
}

// Hook changes the replica's hooks.
func (r *Replica) Hook(change func(*Hooks)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	hooks := *r.hooks.Load()
	change(&hooks)
	r.hooks.Store(&hooks)
}

// view runs a transaction that only reads.
func (r *Replica) view(read func(*view.Tx) error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.viewLocked(read)
}

func (r *Replica) viewLocked(read func(*view.Tx) error) error {
	if r.closed {
		return api.ErrClosed
	}
	r.stir()
	tx := r.tree.Read()
	defer tx.Abort()
	if err := read(tx); tx.Err == nil {
		return err
	}
	return tx.Err
}

// update runs a transaction of the default kind, if the disk has room for the need.
func (r *Replica) update(need kv.Need, change func(*tree.Tx) error) error {
	return r.updateAs(need, txOptions{}, change)
}

// txOptions are those of a transaction.
type txOptions struct {
	tree.Options
	// Quiet says that more changes will follow at once, so that peers can wait to be told.
	Quiet bool
}

func from(source tree.Source) txOptions { return txOptions{Options: tree.Options{Source: source}} }

func (r *Replica) updateAs(need kv.Need, options txOptions, change func(*tree.Tx) error) error {
	return r.locked(need, func() error { return r.updateLocked(options, change) })
}

// locked runs work under the lock, if the disk has room for the need.
func (r *Replica) locked(need kv.Need, work func() error) error {
	if err := r.room(0, need); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return work()
}

func (r *Replica) updateLocked(options txOptions, change func(*tree.Tx) error) error {
	if r.closed {
		return api.ErrClosed
	}
	r.stir()
	tx, last := r.tree.Begin(options.Options), r.tree.Last
	defer tx.Abort()
	if err := change(tx); err != nil && tx.Err == nil {
		return err
	}
	result, err := tx.Commit()
	if len(result.Changes) > 0 {
		r.notify(result.Changes)
	}
	if result.Logged && r.logged != nil {
		close(r.logged)
		r.logged = nil
	}
	r.chores.publish = r.chores.publish || result.Pending
	if err != nil {
		return err
	}
	for _, gone := range result.Unlinked {
		if f := r.open.get(gone.ID, gone.Generation); f != nil {
			f.unlinked = true
		}
	}
	if r.chores.announce = r.chores.announce || r.tree.Last != last; !options.Quiet {
		r.announce()
	}
	return nil
}

// notify needs the lock.
func (r *Replica) notify(changes []api.Change) {
	for notice := range r.watchers {
		(*notice)(changes)
	}
}

// announce needs the lock.
func (r *Replica) announce() {
	if changed := r.hooks.Load().Changed; r.chores.announce && changed != nil {
		changed()
	}
	r.chores.announce = false
}

// Volume implements api.Registry.
func (r *Replica) Volume() api.VolumeID { return r.id }

// Self implements api.Registry.
func (r *Replica) Self() api.MemberID { return api.MemberID(r.self.Load()) }

// SetSelf makes this replica another member, as when it is invited again.
func (r *Replica) SetSelf(id api.MemberID) error {
	err := r.update(kv.Relief, func(tx *tree.Tx) error {
		fsops.SetSelf(tx, id)
		return nil
	})
	if err == nil {
		r.self.Store(uint64(id))
	}
	return err
}

// Members implements api.Registry.
func (r *Replica) Members() []api.Member { return r.tree.Members() }

// PutMember implements api.Registry.
func (r *Replica) PutMember(member api.Member) error {
	return r.update(kv.Relief, func(tx *tree.Tx) error {
		fsops.PutMember(tx, member)
		return nil
	})
}

// AdmissionKey is the attribute of a member that its inviter signed.
const AdmissionKey = view.MemberAdmission

// MemberOf reads an object of api.KindMember.
func MemberOf(object *api.Object) api.Member { return view.MemberOf(object) }

// Standing is a replica's vectors and counts at one moment.
type Standing struct {
	Knowledge, Collected vv.Vector
	Objects, Tombstones  int64
	// Missing lists the versions whose bytes are wanted and not stored.
	Missing []api.Content
	// Deferred gives the rule for those of them that policies say when to fetch.
	Deferred map[vv.Stamp]api.Rule
	// Holds lists the policies whose files are all stored, or among the Missing.
	Holds []api.PolicyID
	// Locals counts the files and folders that never leave this node.
	Locals int64
	// Held lists the paths at which a program keeps an older version in use.
	Held []string
	// NoRoom lists the paths of the Missing that do not fit the disk.
	NoRoom []string
	// Waiting says that something is deferred that time alone may release.
	Waiting bool
	// Shown adds up the bytes of the files that are shown.
	Shown int64
	// Damaged lists the versions whose bytes are known to be damaged here.
	Damaged []vv.Stamp
	// Mending says that the replica was rebuilt, and must merge a peer's whole state
	// before it may serve its own.
	Mending bool
}

// Standing is cheap. What it returns is durable after the next Sync.
func (r *Replica) Standing() Standing {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.standing()
}

// Glance is Standing for callers that must not wait for a large merge to be
// published. Meanwhile it gives the standing from before; Hooks.Changed follows.
func (r *Replica) Glance() Standing {
	if before := r.publishing.Load(); before != nil {
		return *before
	}
	return r.Standing()
}

func (r *Replica) standing() Standing {
	return Standing{
		Knowledge: r.tree.Knowledge(), Collected: r.tree.Collected, Objects: r.tree.Objects, Tombstones: r.tree.Tombstones,
		Deferred: r.backlog.FetchRules, Holds: r.backlog.Policies, Locals: r.tree.Locals,
		Missing: r.backlog.Missing, Held: r.backlog.InUse, NoRoom: r.backlog.NoRoom, Waiting: r.backlog.Retry,
		Shown: r.tree.ShownBytes, Damaged: *r.upkeep.unreadable.Load(), Mending: r.tree.NeedsResync(),
	}
}

// Size returns the bytes in the replica's packs, history included.
func (r *Replica) Size() int64 { return r.blobs.Size() }

func (r *Replica) close() error {
	err := errors.Join(r.endWrites(), r.Seal())
	r.merging.Lock()
	defer r.merging.Unlock()
	r.mu.Lock()
	r.closed = true
	r.chores.stop()
	r.mu.Unlock()
	r.demand.cache.Close()
	return errors.Join(err, r.table.Close(), r.blobs.Close())
}

func (r *Replica) now() api.Time { return api.TimeOf(r.options.Now()) }

func (r *Replica) since(t api.Time) time.Duration { return time.Duration(r.now() - t).Abs() }
