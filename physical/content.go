package physical

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/kv"
)

// healTimeout bounds the wait for a peer's copy of one blob.
const healTimeout = 20 * time.Second

// healing is a session that turns to other members for what it cannot read.
type healing struct {
	*blob.Session
	replica *Replica
	far     *farReader // for content that is known not to be stored
	// exclusive confines it to far if there is one, and else to the store.
	exclusive bool
}

// Get repairs a damaged blob. An absent one is only passed through, as a list
// may be stored only after its subtree.
func (h *healing) Get(id api.BlobID, buf []byte) ([]byte, error) {
	if h.far != nil && h.exclusive {
		return h.far.get(id, buf)
	}
	data, err := h.Session.Get(id, buf)
	if h.far != nil && errors.Is(err, api.ErrAbsent) {
		return h.far.get(id, buf)
	}
	fetch := h.replica.hooks.Load().Fetch
	if fetch == nil || h.exclusive || !errors.Is(err, api.ErrDamaged) && !errors.Is(err, api.ErrAbsent) {
		return data, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), healTimeout)
	defer cancel()
	data = nil
	fetchErr := fetch(ctx, []api.BlobID{id}, func(_ api.BlobID, received []byte) error {
		if err := blob.Check(id, received); err != nil {
			return err
		}
		data = bytes.Clone(received)
		return nil
	})
	if data == nil {
		h.replica.options.Log.Error("cannot read content, and no peer gave a copy", "volume", h.replica.id, "error", err, "peers", fetchErr)
		return nil, err
	}
	if errors.Is(err, api.ErrDamaged) {
		h.replica.options.Log.Warn("healed damaged content from a peer", "volume", h.replica.id, "damage", err, "stored", h.PutVerified(id, data) == nil)
	}
	return data, nil
}

// Content is file bytes outside the tree: a version to read, or one to make.
// Whatever it holds is safe from sweeping until Close. It is for one goroutine.
type Content struct {
	replica *Replica
	session *blob.Session
	draft   *body
}

// Content opens the bytes of a version, or with the zero Ref an empty file.
func (r *Replica) Content(data api.Ref) *Content {
	session := r.blobs.Begin()
	session.Pin(data)
	return &Content{replica: r, session: session, draft: r.newBody(session, &api.Content{Data: data}, true)}
}

// ReadAt implements io.ReaderAt.
func (c *Content) ReadAt(p []byte, offset int64) (int, error) { return c.draft.ReadAt(p, offset) }

// Next finds the next region of a kind, as api.File.Next does.
func (c *Content) Next(offset int64, region api.Region) (int64, error) {
	return c.draft.Next(offset, region)
}

// WriteAt implements io.WriterAt.
func (c *Content) WriteAt(p []byte, offset int64) (n int, err error) {
	if err := c.replica.room(int64(len(p)), kv.Growth); err != nil {
		return 0, err
	}
	err = c.replica.withRoom(func() (err error) {
		n, err = c.draft.WriteAt(p, offset)
		return err
	})
	return n, err
}

// Seal gives the bytes a length, and stores them.
func (c *Content) Seal(size int64) (data api.Ref, err error) {
	err = c.replica.withRoom(func() (err error) {
		if err = c.draft.Truncate(size); err == nil {
			data, err = c.draft.Seal()
		}
		return err
	})
	return data, err
}

// Close lets go of the bytes.
func (c *Content) Close() {
	c.draft.Close()
	c.session.Close()
}

// SendBlobs gives send those of the blobs that are stored and intact.
func (r *Replica) SendBlobs(ctx context.Context, ids []api.BlobID, send func(api.BlobID, []byte) error) error {
	if len(ids) > api.MaxFetch {
		return fmt.Errorf("%w: %d blobs asked for at once", api.ErrTooBig, len(ids))
	}
	var buf []byte
	for _, id := range ids {
		data, err := r.blobs.Get(id, buf)
		switch {
		case errors.Is(err, api.ErrDamaged):
			r.meetDamage()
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
	replica *Replica
	session *blob.Session
	bases   bases
	lacked  atomic.Bool
}

// Intake starts to receive content.
func (r *Replica) Intake() *Intake {
	session := r.blobs.Begin()
	return &Intake{replica: r, session: session, bases: newBases(r, session)}
}

// Expect is told of a version that is not merged yet, so that Gather fetches only how it
// differs from the one that is shown.
func (in *Intake) Expect(version *api.Content) { in.bases.expect(version) }

// Has reports whether all of some content is stored.
func (in *Intake) Has(data api.Ref) (bool, error) {
	if data.IsHole() {
		return true, nil
	}
	return in.session.Has(data.BlobID)
}

// Gather fetches what is not stored of the given content, small files first. That
// the peer lacks some is no error. If some does not fit the disk, the rest still comes.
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
	return transfer{in.replica, in.session, in.bases.Offer(fetch)}.gather(ctx, roots, progress)
}

// Lacked reports whether the peer left out anything that Gather asked it for.
func (in *Intake) Lacked() bool { return in.lacked.Load() }

// Close ends the intake.
func (in *Intake) Close() { in.session.Close() }
