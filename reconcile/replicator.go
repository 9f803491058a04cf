// Package reconcile makes replicas converge: it serves and merges snapshots, gossips reports,
// and collects tombstones in two phases. It opens no connection and schedules no exchange;
// package mesh does.
package reconcile

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile/internal/rules"
	"ficus/vv"
)

// Options adjust a Replicator.
type Options struct {
	Now func() time.Time
	// Patience is how long a merge waits for the content of large files. If it is zero, the
	// merge waits for all of it, and a pull starts no goroutine.
	Patience time.Duration
	// Shown returns once the mount shows all that has been published.
	Shown func()
	// Changed is called whenever the channel Replicator.Changed is signalled. It may run under
	// the replica's lock.
	Changed func()
	// MessageBytes is about how large a snapshot's messages are.
	MessageBytes int
}

// Replicator reconciles one replica with its peers. It is a mesh.Replica.
type Replicator struct {
	api.Registry
	replica *physical.Replica
	options Options

	changed     chan struct{} // for the mesh
	collectWake chan struct{} // for Run
	baseVectors baseVectors

	fetchScheduler  fetchScheduler
	deadlines       deadlines
	failureDetector failureDetector
	handover        handover
	verifySuspended atomic.Int32 // see SuspendVerify

	// reporting serializes writers of reports. Readers need no lock.
	reporting  sync.Mutex
	reports    atomic.Pointer[rules.Reports]
	lacksCache lacksCache
}

// New starts to reconcile a replica, after finishing a merge that a crash cut short.
func New(replica *physical.Replica, options Options) (*Replicator, error) {
	if options.Now == nil {
		options.Now = time.Now
	}
	if options.MessageBytes == 0 {
		options.MessageBytes = 512 << 10
	}
	r := &Replicator{
		Registry: replica, replica: replica, options: options,
		changed: make(chan struct{}, 1), collectWake: make(chan struct{}, 1),
	}
	r.fetchScheduler.busy, r.fetchScheduler.wake, r.fetchScheduler.held = make(chan struct{}, 1), make(chan struct{}, 1), -1
	if err := r.loadReports(); err != nil {
		return nil, err
	}
	replica.Hook(func(hooks *physical.Hooks) {
		hooks.Changed, hooks.Placed = r.signal, r.isSurplus
		hooks.Forkable = func(version, successor vv.Stamp) bool {
			return r.lastReports().Forkable(r.Members(), r.Self(), version, successor)
		}
		hooks.ReliedOn = func() bool { return len(r.OnDemandMembers()) > 0 }
		hooks.Lost = func(version vv.Stamp) bool { return r.lastReports().Lost(r.Members(), r.Self(), version) }
	})
	// With a full disk the replica is still of use; the next pull tries again.
	if err := r.recover(); err != nil && !errors.Is(err, api.ErrNoSpace) {
		return nil, fmt.Errorf("finish an interrupted merge: %w", err)
	}
	return r, nil
}

func poke(signal chan struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

func (r *Replicator) signal() {
	poke(r.changed)
	poke(r.collectWake)
	poke(r.fetchScheduler.wake)
	if r.options.Changed != nil {
		r.options.Changed()
	}
}

// Changed is signalled when knowledge grew, and when missing content arrived.
func (r *Replicator) Changed() <-chan struct{} { return r.changed }

// Knowledge covers every update that is merged here.
func (r *Replicator) Knowledge() vv.Vector { return r.replica.CachedStatus().Knowledge }

// Seal makes versions of all that was written, and shows the updates that were held back for
// an editor's save.
func (r *Replicator) Seal() error {
	err := r.replica.Seal()
	if r.options.Shown != nil {
		r.options.Shown()
	}
	return err
}

// Restless reports whether exchanges may help: a member's report is behind what
// is known here, or content is missing.
func (r *Replicator) Restless() bool {
	status := r.replica.CachedStatus()
	for _, report := range r.lastReports().Others(r.Members(), r.Self()) {
		if !report.Floor.Covers(status.Knowledge) || len(report.Missing) > 0 || report.MissingMore {
			return true
		}
	}
	return len(status.Missing) > 0
}

// Fetch implements api.Peer.
func (r *Replicator) Fetch(ctx context.Context, blobs []api.BlobID, send func(api.BlobID, []byte) error) error {
	return r.replica.SendBlobs(ctx, blobs, send)
}
