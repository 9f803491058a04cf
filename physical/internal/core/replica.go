// Package core holds one replica's lock, transactions and open files.
//
// # Lock order
//
// A goroutine takes the locks of package physical in this order, and may skip any:
//
//  1. exchange.Exchange.merging, for a whole merge or collection
//  2. openFile.mu, for one file's unsealed writes; databases' in id order, each before its sidecars'
//  3. upkeep.Node.reclaiming, for a search for disk space
//  4. upkeep.Volume.sweeping, for a sweep or an eviction
//  5. history.Log.trimming
//  6. Replica.mu, for a transaction
//  7. Store.mu, and the locks inside blob, kv and cache
//
// So nothing may ask for disk space under Replica.mu, and the Hooks that run under it
// must not call the replica. A write may ask under openFile.mu, so a sweep must never take
// that, nor ask for space itself.
package core

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/cache"
	"ficus/physical/internal/diskspace"
	"ficus/physical/internal/fetch"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/settings"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/apply"
	"ficus/vv"
)

// Replica is one volume on this node. It is an api.Files and an api.Registry.
type Replica struct {
	files
	settings.Local
	ID      api.VolumeID
	Options Options
	node    Node // nil for a replica outside a store
	Table   *kv.Table
	Blobs   *blob.Store
	Guard   diskspace.Guard
	Fetcher *fetch.Fetcher
	Hooks   atomic.Pointer[Hooks]
	self    atomic.Uint64
	// closing says that open files accept no more writes.
	closing atomic.Bool
	// publishing holds the status from before a Publish, while that holds mu. See CachedStatus.
	publishing atomic.Pointer[Status]
	// Dropped counts the tombstones and events that have gone since the last sweep.
	Dropped atomic.Int64
	// Unreadable lists the versions that the last check found damaged, for Status.Damaged.
	Unreadable atomic.Pointer[[]vv.Stamp]

	// mu guards all below.
	mu sync.Mutex
	// Tree may be used without mu only for the calls that say so.
	Tree       *tree.Tree
	open       openFiles
	backlog    apply.Backlog
	watchers   map[*func([]api.Change)]struct{}
	logged     chan struct{} // closed at the next event
	shared     vv.Stamp      // the last local stamp that a peer may have seen
	background background
	closed     bool
}

// Open opens the replica in a table, which may be empty. The node may be nil.
func Open(id api.VolumeID, table *kv.Table, blobs *blob.Store, node Node, options Options) (*Replica, error) {
	r := &Replica{ID: id, Options: options, node: node, Table: table, Blobs: blobs, open: openFiles{}}
	r.files, r.Local, r.Guard = files{replica: r}, settings.Local{Table: table}, diskspace.Guard{Table: table, Reclaimer: node, Spare: options.Spare}
	r.Hooks.Store(&Hooks{})
	r.Unreadable.Store(new([]vv.Stamp))
	var err error
	r.Fetcher, err = fetch.New(blobs, r.Guard, &r.Local, options.Log.With("volume", id), func() fetch.Func { return r.Hooks.Load().Fetch })
	if err != nil {
		return nil, err
	}
	// Batch is doubled since a merge in memory changes its objects' folders too, and must fit
	// one commit.
	r.Tree, err = tree.Open(tree.Config{
		Table: table, Blobs: blobs, Files: r.open, Now: options.Now, Rand: options.Rand, Batch: 2 * options.Batch, AwaitSaves: !options.Manual,
		Notify: r.notify, Placer: options.Placer, Oversize: r.Fetcher.IsOversize, Cached: func(id api.BlobID) []byte { return r.Fetcher.Cache.Get(id) },
	})
	if err != nil {
		return nil, err
	}
	if err := r.loadDemand(); err != nil {
		return nil, err
	}
	r.self.Store(uint64(r.Tree.Self))
	r.shared = r.Tree.Last
	// A full disk or damage must not keep the rest of the replica from being read.
	if err := errors.Join(r.wantUnitMetadata(), r.Publish()); err != nil {
		options.Log.Warn("cannot finish earlier work yet", "volume", id, "error", err)
	}
	return r, nil
}

// Volume implements api.Registry.
func (r *Replica) Volume() api.VolumeID { return r.ID }

// Now returns the time by the replica's clock.
func (r *Replica) Now() api.Time { return api.TimeOf(r.Options.Now()) }

// Since returns how far t is from now, in either direction, as the clock may have been set back.
func (r *Replica) Since(t api.Time) time.Duration { return time.Duration(r.Now() - t).Abs() }

// Close makes everything durable, and closes the replica. Call EndWrites and Seal first.
func (r *Replica) Close() error {
	r.mu.Lock()
	r.closed = true
	r.background.stop()
	r.mu.Unlock()
	r.Fetcher.Cache.Close()
	return errors.Join(r.Table.Close(), r.Blobs.Close())
}

// OnDemand reports whether the replica stores only what is pinned, and whatever no
// full replica has yet.
func (r *Replica) OnDemand() bool { return r.Fetcher.OnDemand() }

// BecomeOnDemand makes a replica on-demand. It must not have exchanged yet, because other
// members rely on a replica that has reported itself full.
func (r *Replica) BecomeOnDemand() error {
	return errors.Join(r.Update(kv.Relief, func(tx *tree.Tx) error {
		tx.BecomeOnDemand()
		return nil
	}), r.loadDemand())
}

func (r *Replica) loadDemand() (err error) {
	if !r.Tree.OnDemand() {
		return nil
	}
	var cached *cache.Cache
	if r.node != nil {
		cached, err = r.node.OpenCache(r.ID)
	}
	r.Fetcher.SetOnDemand(cached)
	return err
}

// ReportDamage tells the node of damaged content.
func (r *Replica) ReportDamage() {
	if r.node != nil {
		r.node.ReportDamage()
	}
}
