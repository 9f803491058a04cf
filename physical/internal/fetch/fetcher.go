// Package fetch reads and stores content, and gets from other members what is absent or
// damaged here.
package fetch

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/cache"
	"ficus/physical/internal/content"
	"ficus/physical/internal/diskspace"
	"ficus/physical/internal/settings"
)

// Func asks for blobs. When receive refuses one, it may be given another copy.
type Func = content.Fetch

// Fetcher reads one replica's content, and asks other members for what is absent or damaged
// here. It takes the replica's lock only indirectly, when it reclaims disk space.
type Fetcher struct {
	blobs    *blob.Store
	guard    diskspace.Guard
	settings *settings.Local
	log      *slog.Logger
	// peers returns nil while no daemon runs.
	peers    func() Func
	onDemand atomic.Bool
	Cache    *cache.Cache // nil without a disk, and on a full replica
	oversize oversize
}

// New returns a Fetcher. It calls peers each time that it needs other members.
func New(blobs *blob.Store, guard diskspace.Guard, local *settings.Local, log *slog.Logger, peers func() Func) (*Fetcher, error) {
	f := &Fetcher{blobs: blobs, guard: guard, settings: local, log: log, peers: peers}
	return f, f.oversize.load(local)
}

// Stores reports whether all the contents are stored. One that cannot be looked up counts as
// stored; reading it reports the fault.
func (f *Fetcher) Stores(refs ...api.Ref) bool {
	return !slices.ContainsFunc(refs, func(ref api.Ref) bool {
		if ref.IsHole() {
			return false
		}
		has, err := f.blobs.Has(ref.BlobID)
		return !has && err == nil
	})
}

// FromPeers is the Func that asks the other members.
func (f *Fetcher) FromPeers(ctx context.Context, ids []api.BlobID, receive func(api.BlobID, []byte) error) error {
	if fetch := f.peers(); fetch != nil {
		return fetch(ctx, ids, receive)
	}
	return errors.New("the daemon is not running")
}

// absentError returns the error for content that no member supplied. On a full replica that is
// a fault. On an on-demand one it only means that no holder can be reached.
func (f *Fetcher) absentError(why error) error {
	if !f.OnDemand() {
		return api.ErrAbsent
	}
	if why == nil || errors.Is(why, api.ErrAbsent) || errors.Is(why, api.ErrUnreachable) {
		return errUnreachable
	}
	return fmt.Errorf("%w (%s)", errUnreachable, why.Error())
}

var errUnreachable = fmt.Errorf("every node that stores it is %w, and the %w", api.ErrUnreachable, api.ErrAbsent)

// Obtain stores whole contents, from the cache and from other members.
func (f *Fetcher) Obtain(ctx context.Context, session *blob.Session, refs []api.Ref, fetch Func, progress func(bytes int64)) error {
	var why error
	supply := func(ctx context.Context, ids []api.BlobID, receive func(api.BlobID, []byte) error) error {
		var uncached []api.BlobID
		for _, id := range ids {
			if data := f.Cache.Get(id); data == nil {
				uncached = append(uncached, id)
			} else if err := receive(id, data); err != nil {
				return err
			}
		}
		if len(uncached) > 0 {
			why = fetch(ctx, uncached, verified(receive))
		}
		return ctx.Err()
	}
	if err := (transfer{f, session, supply}).gather(ctx, refs, progress); err != nil {
		return err
	}
	f.Cache.Forget(slices.DeleteFunc(slices.Clone(refs), func(ref api.Ref) bool { return !f.Stores(ref) }))
	if !f.Stores(refs...) {
		return f.absentError(why)
	}
	return nil
}

func verified(receive func(api.BlobID, []byte) error) func(api.BlobID, []byte) error {
	return func(id api.BlobID, data []byte) error {
		if err := blob.Check(id, data); err != nil {
			return err
		}
		return receive(id, data)
	}
}

// WithBytes runs an operation that makes new versions from old ones. If that fails on an
// on-demand replica for lack of their bytes, it fetches refs and runs the operation again.
func (f *Fetcher) WithBytes(ctx context.Context, refs func() []api.Ref, operation func() error) error {
	err := operation()
	if !f.OnDemand() || !errors.Is(err, api.ErrAbsent) {
		return err
	}
	session := f.blobs.Begin()
	defer session.Close()
	if err := f.Obtain(ctx, session, refs(), f.FromPeers, nil); err != nil {
		return err
	}
	return operation()
}

// OnDemand reports whether content is expected to be absent here.
func (f *Fetcher) OnDemand() bool { return f.onDemand.Load() }

// SetOnDemand makes the fetcher on-demand. Reads keep what they fetch in cached, which may be nil.
func (f *Fetcher) SetOnDemand(cached *cache.Cache) {
	f.Cache = cached
	f.onDemand.Store(true)
}

// Roots lists the root blobs of a version's content trees.
func Roots(version *api.Content) (roots []api.BlobID) {
	for _, ref := range version.Refs() {
		if !ref.IsHole() {
			roots = append(roots, ref.BlobID)
		}
	}
	return roots
}
