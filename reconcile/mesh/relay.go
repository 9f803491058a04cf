package mesh

import (
	"context"
	"crypto/sha256"
	"slices"

	"ficus/api"
	"ficus/api/transport"
)

// Relay implements transport.Relayer. Nothing that it passes on is kept here.
func (h host) Relay(ctx context.Context, blobs []api.BlobID, relay transport.Relay, send func(api.BlobID, []byte) error) error {
	if !relay.Urgent && !h.volume.replica.OnDemand() {
		return h.Fetch(ctx, blobs, send)
	}
	sent := map[api.BlobID]bool{}
	err := h.Fetch(ctx, blobs, func(id api.BlobID, data []byte) error {
		sent[id] = true
		return send(id, data)
	})
	lacking := slices.DeleteFunc(slices.Clone(blobs), func(id api.BlobID) bool { return sent[id] })
	if err != nil || len(lacking) == 0 {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	relay.Hops, relay.Asked = relay.Hops-1, append(relay.Asked, h.caller.id)
	// A blob that no member has is left out of the answer.
	_ = h.volume.fetchFromAny(ctx, lacking, relay, func(id api.BlobID, data []byte) error {
		if sha256.Sum256(data) != id.Hash {
			return api.ErrDamaged
		}
		err := send(id, data)
		if err != nil {
			cancel(err)
		}
		return err
	})
	return context.Cause(ctx)
}
