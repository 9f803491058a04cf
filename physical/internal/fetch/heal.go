package fetch

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"ficus/api"
	"ficus/physical/internal/blob"
)

// healTimeout bounds the wait for a peer's copy of one blob.
const healTimeout = 20 * time.Second

// healingSession is a blob session that asks other members for what it cannot read.
type healingSession struct {
	*blob.Session
	fetcher *Fetcher
	remote  *remoteReader // for content that is known not to be stored
	// exclusive confines reads to remote if that is set, and else to the store.
	exclusive bool
}

// Get reads a blob, and replaces a damaged one with a peer's copy. An absent blob is fetched
// but not stored, since a list may be stored only after its whole subtree.
func (h *healingSession) Get(id api.BlobID, buf []byte) ([]byte, error) {
	if h.remote != nil && h.exclusive {
		return h.remote.get(id, buf)
	}
	data, err := h.Session.Get(id, buf)
	if h.remote != nil && errors.Is(err, api.ErrAbsent) {
		return h.remote.get(id, buf)
	}
	fetch := h.fetcher.peers()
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
		h.fetcher.log.Error("cannot read content, and no peer gave a copy", "error", err, "peers", fetchErr)
		return nil, err
	}
	if errors.Is(err, api.ErrDamaged) {
		h.fetcher.log.Warn("healed damaged content from a peer", "damage", err, "stored", h.PutVerified(id, data) == nil)
	}
	return data, nil
}

// Heal replaces damaged blobs with other members' copies, as far as it can.
func (f *Fetcher) Heal(ctx context.Context) (healed int, err error) {
	fetch := f.peers()
	if fetch == nil {
		return 0, nil
	}
	return f.HealFrom(ctx, fetch)
}

// HealFrom is Heal with one source.
func (f *Fetcher) HealFrom(ctx context.Context, fetch Func) (healed int, err error) {
	session := f.blobs.Begin()
	defer session.Close()
	var unstored error
	var lists []api.BlobID
	store := func(id api.BlobID, data []byte) error {
		err := session.PutVerified(id, data)
		if err == nil {
			if healed++; id.Level > 0 {
				lists = append(lists, id)
			}
		} else if !errors.Is(err, api.ErrDamaged) {
			unstored = err
		}
		return err
	}
	for step := range slices.Chunk(f.blobs.Damaged(), 256) {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
		err := fetch(ctx, step, store)
		cancel()
		if unstored != nil || err != nil && !errors.Is(err, api.ErrAbsent) && !errors.Is(err, api.ErrUnreachable) {
			return healed, cmp.Or(unstored, err)
		}
	}
	if healed > 0 {
		f.log.Warn("healed damaged content from a peer", "blobs", healed)
	}
	// Check below the healed lists: a damaged list hid any faults in its subtree.
	verifier := f.blobs.Verifier()
	for i := 0; i < len(lists) && err == nil; i++ {
		_, err = verifier.Readable(ctx, lists[i], false)
	}
	return healed, err
}
