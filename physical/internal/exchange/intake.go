package exchange

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/core"
	"ficus/physical/internal/fetch"
)

// SendBlobs calls send for each of the blobs that is stored and intact. It skips the others.
func (e *Exchange) SendBlobs(ctx context.Context, ids []api.BlobID, send func(api.BlobID, []byte) error) error {
	if len(ids) > api.MaxFetch {
		return fmt.Errorf("%w: %d blobs asked for at once", api.ErrTooBig, len(ids))
	}
	var buf []byte
	for _, id := range ids {
		data, err := e.replica.Blobs.Get(id, buf)
		switch {
		case errors.Is(err, api.ErrDamaged):
			e.replica.ReportDamage()
			continue
		case errors.Is(err, api.ErrAbsent):
			continue
		case err == nil:
			err = send(id, data)
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		buf = data[:0]
	}
	return nil
}

// Intake receives content ahead of the records that name it. What it has stored
// is safe from sweeping until Close. It is safe for concurrent use.
type Intake struct {
	replica *core.Replica
	session *blob.Session
	bases   bases
	lacked  atomic.Bool
}

// Intake starts to receive content.
func (e *Exchange) Intake() *Intake {
	session := e.replica.Blobs.Begin()
	return &Intake{replica: e.replica, session: session, bases: newBases(e.replica, session)}
}

// Expect announces a version that is not merged yet, so that Gather fetches only its
// difference from the one that is shown.
func (in *Intake) Expect(version *api.Content) { in.bases.expect(version) }

// Has reports whether all of some content is stored.
func (in *Intake) Has(data api.Ref) (bool, error) {
	if data.IsHole() {
		return true, nil
	}
	return in.session.Has(data.BlobID)
}

// Gather fetches the parts of the given content that are not stored, small files first. It is
// no error if the peer lacks some. If some does not fit the disk, the rest is still fetched.
func (in *Intake) Gather(ctx context.Context, peer api.Peer, roots []api.Ref, progress func(bytes int64)) error {
	fetch := func(ctx context.Context, ids []api.BlobID, receive func(api.BlobID, []byte) error) error {
		lacking := len(ids)
		err := peer.Fetch(ctx, ids, func(id api.BlobID, data []byte) error {
			lacking--
			return receive(id, data)
		})
		if lacking > 0 {
			in.lacked.Store(true)
		}
		return err
	}
	in.bases.expectMissing(roots)
	return in.replica.Fetcher.Gather(ctx, in.session, roots, in.bases.Offer(fetch), progress)
}

// Lacked reports whether the peer left out anything that Gather asked it for.
func (in *Intake) Lacked() bool { return in.lacked.Load() }

// Close ends the intake.
func (in *Intake) Close() { in.session.Close() }

// Fill fetches the missing content from any member, then publishes and syncs. It is no error
// if some could not be fetched.
func (e *Exchange) Fill(ctx context.Context, progress func(api.Progress)) error {
	status := e.replica.Status()
	// Skip what only a policy without a delay asks for: that is scheduled apart, within the quota.
	missing := slices.DeleteFunc(slices.Clone(status.Missing), func(c api.Content) bool {
		rule, deferred := status.FetchRules[c.Stamp]
		return deferred && rule.Within == 0
	})
	var done api.Progress
	for i := range missing {
		done.TotalBytes += min(missing[i].Data.Size, 1<<40)
	}
	return e.FillFrom(ctx, missing, e.replica.Fetcher.FromPeers, func(bytes int64) {
		done.Bytes += bytes
		progress(done)
	})
}

// FillFrom is Fill for some versions, and one source.
func (e *Exchange) FillFrom(ctx context.Context, versions []api.Content, fetch fetch.Func, progress func(bytes int64)) error {
	var refs []api.Ref
	for i := range versions {
		refs = append(refs, versions[i].Refs()...)
	}
	session := e.replica.Blobs.Begin()
	defer session.Close()
	bases := newBases(e.replica, session)
	bases.expectMissing(refs)
	err := e.replica.Fetcher.Obtain(ctx, session, refs, bases.Offer(fetch), progress)
	if errors.Is(err, api.ErrAbsent) {
		err = nil
	}
	return errors.Join(err, e.replica.Publish(), e.replica.Sync())
}
