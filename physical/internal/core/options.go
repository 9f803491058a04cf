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
	// OpenCache returns the place for the chunks that an on-demand replica fetches to read.
	OpenCache(api.VolumeID) (*cache.Cache, error)
	// ReportDamage has damaged content looked at now, rather than within the minute.
	ReportDamage()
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
	// Placer is what policies go by. Only a store that is just read may lack one.
	Placer api.Placer
	// Spare stands in for the free space of a replica in memory. Without it there is no end to that.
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
