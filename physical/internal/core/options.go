package core

import (
	"context"
	"crypto/rand"
	"io"
	"log/slog"
	"time"

	"ficus/api"
	"ficus/physical/internal/cache"
	"ficus/physical/internal/diskspace"
	"ficus/vv"
)

// Node is what a replica needs of the store that it is in.
type Node interface {
	diskspace.Reclaimer
	// OpenCache returns the cache for the chunks that an on-demand replica fetches to read.
	OpenCache(api.VolumeID) (*cache.Cache, error)
	// ReportDamage asks for damaged content to be healed now, rather than within the minute.
	ReportDamage()
}

// Hooks are how the layers above take part. Any may be nil.
type Hooks struct {
	// Changed is called when knowledge has grown. It runs under the replica's lock.
	Changed func()
	// Lost reports whether no member has a version's bytes. It runs under the lock.
	Lost func(vv.Stamp) bool
	// Forkable reports whether a member could still bring a concurrent edit of a version that
	// successor has replaced here. That version is then needed as a merge base.
	Forkable func(version, successor vv.Stamp) bool
	// Placed reports whether all of a policy's holders have confirmed a file. It runs under the lock.
	Placed func(*Placed) bool
	// ReliedOn reports whether some member is on demand, and so has records without their bytes.
	ReliedOn func() bool
	// Fetch asks other members for blobs that are damaged or absent here.
	Fetch func(ctx context.Context, blobs []api.BlobID, receive func(api.BlobID, []byte) error) error
	// Use says which of some open files are locked or mapped.
	Use func(ids []api.ObjectID) map[api.ObjectID]api.Use
}

// Hook changes the replica's hooks.
func (r *Replica) Hook(change func(*Hooks)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	hooks := *r.Hooks.Load()
	change(&hooks)
	r.Hooks.Store(&hooks)
}

// Options are what a store or replica works with. Each has a default.
type Options struct {
	Now  func() time.Time
	Rand io.Reader
	Log  *slog.Logger
	// Batch is how many objects are merged in memory at a time.
	Batch int
	// Placer turns the ledger into policies. It may be nil only if the store is just read.
	Placer api.Placer
	// Spare gives the free space of a replica in memory. Without it, the space is unlimited.
	Spare func() int64
	// Manual turns off timers and background upkeep.
	Manual bool
}

// WithDefaults fills in what is not set.
func WithDefaults(o Options) Options {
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
