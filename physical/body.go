package physical

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/content"
)

// Fetch asks for blobs. When receive refuses one, it may be given another copy.
type Fetch = content.Fetch

// body is a draft whose base need not be stored. A change to part of such a one
// fetches the rest first, so that a version is always whole where it was made.
type body struct {
	*content.Draft
	blobs *healing
	// parts are the base and, of a database, its sidecars: it is of use only whole.
	parts    []api.Ref
	database bool
}

// newBody looks whether the version is stored only if it is told to doubt that.
func (r *Replica) newBody(session *blob.Session, version *api.Content, doubt bool) *body {
	b := &body{blobs: &healing{Session: session, replica: r}, database: version.Database}
	b.Draft = content.NewDraft(b.blobs, version.Data)
	if doubt && !r.stores(version.Refs()...) {
		b.blobs.far = newFarReader(b.blobs, version.Data, r.fetch, r.demand.cache)
		b.parts = version.Refs()
	}
	return b
}

// stores takes what cannot be looked up as stored; reading it reports the fault.
func (r *Replica) stores(refs ...api.Ref) bool {
	return !slices.ContainsFunc(refs, func(ref api.Ref) bool {
		if ref.IsHole() {
			return false
		}
		has, err := r.blobs.Has(ref.BlobID)
		return !has && err == nil
	})
}

func (b *body) makeWhole() error {
	if b.blobs.far == nil {
		return nil
	}
	err := b.blobs.replica.obtain(context.Background(), b.blobs.Session, b.parts, b.blobs.replica.fetch, nil)
	if err == nil {
		b.dropFar()
	}
	return err
}

func (b *body) dropFar() {
	if b.blobs.far != nil {
		b.blobs.far.cancel()
		b.blobs.far = nil
	}
}

func (b *body) ReadAt(p []byte, offset int64) (n int, err error) {
	if far := b.blobs.far; far != nil && b.database {
		err = b.makeWhole()
	} else if far != nil && offset >= 0 {
		err = far.prepare(offset, int64(len(p)))
	}
	if err != nil {
		return 0, err
	}
	return b.Draft.ReadAt(p, offset)
}

func (b *body) WriteAt(p []byte, offset int64) (int, error) {
	if err := b.makeWhole(); err != nil {
		return 0, err
	}
	return b.Draft.WriteAt(p, offset)
}

func (b *body) Truncate(size int64) error {
	if size == 0 {
		b.dropFar()
	}
	if err := b.makeWhole(); err != nil {
		return err
	}
	return b.Draft.Truncate(size)
}

func (b *body) Zero(offset, length int64) error {
	if err := b.makeWhole(); err != nil {
		return err
	}
	return b.Draft.Zero(offset, length)
}

// Sealed also says no if the bytes are not here for another file to share.
func (b *body) Sealed() (api.Ref, bool) {
	data, sealed := b.Draft.Sealed()
	return data, sealed && b.blobs.far == nil
}

func (b *body) Close() {
	b.dropFar()
	b.Draft.Close()
}

// fetch asks the other members.
func (r *Replica) fetch(ctx context.Context, ids []api.BlobID, receive func(api.BlobID, []byte) error) error {
	if fetch := r.hooks.Load().Fetch; fetch != nil {
		return fetch(ctx, ids, receive)
	}
	return errors.New("the daemon is not running")
}

// absence is the error for content that no member gave. On a full replica that is
// a fault, and on one that is on demand an everyday matter of who can be reached.
func (r *Replica) absence(why error) error {
	if !r.OnDemand() {
		return api.ErrAbsent
	}
	if why == nil || errors.Is(why, api.ErrAbsent) || errors.Is(why, api.ErrUnreachable) {
		return errOutOfReach
	}
	return fmt.Errorf("%w (%s)", errOutOfReach, why.Error())
}

var errOutOfReach = fmt.Errorf("every node that stores it is %w, and the %w", api.ErrUnreachable, api.ErrAbsent)

// obtain stores whole contents, from the cache and from other members.
func (r *Replica) obtain(ctx context.Context, session *blob.Session, refs []api.Ref, fetch Fetch, progress func(bytes int64)) error {
	var why error
	supply := func(ctx context.Context, ids []api.BlobID, receive func(api.BlobID, []byte) error) error {
		var uncached []api.BlobID
		for _, id := range ids {
			if data := r.demand.cache.Get(id); data == nil {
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
	if err := (transfer{r, session, supply}).gather(ctx, refs, progress); err != nil {
		return err
	}
	r.demand.cache.Forget(slices.DeleteFunc(slices.Clone(refs), func(ref api.Ref) bool { return !r.stores(ref) }))
	if !r.stores(refs...) {
		return r.absence(why)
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

// withBytes runs an operation that makes new versions of old ones. On demand, it
// fetches their bytes if the operation turns out to need them.
func (r *Replica) withBytes(ctx context.Context, refs func() []api.Ref, operation func() error) error {
	err := operation()
	if !r.OnDemand() || !errors.Is(err, api.ErrAbsent) {
		return err
	}
	session := r.blobs.Begin()
	defer session.Close()
	if err := r.obtain(ctx, session, refs(), r.fetch, nil); err != nil {
		return err
	}
	return operation()
}
