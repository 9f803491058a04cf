package mesh

import (
	"context"
	"fmt"

	"ficus/api"
	"ficus/api/transport/peerpb"
)

// Arbitrate implements transport.StrictHost.
func (h host) Arbitrate(ctx context.Context, call *peerpb.StrictCall) error {
	if strict := h.volume.mesh.opts.Strict; strict != nil {
		return strict(ctx, h.volume.id, h.caller.id, call)
	}
	return fmt.Errorf("%w: the peer has no strict folders", api.ErrDenied)
}

// StrictNetwork connects strict folders to the other members of one volume. It uses only links
// that are open already.
type StrictNetwork struct {
	Mesh   *Mesh
	Volume api.VolumeID
}

func (c StrictNetwork) with(ctx context.Context, member api.MemberID, use func(context.Context, *volumeState, *session) error) error {
	s, ctx, leave, err := c.Mesh.enter(ctx, c.Volume)
	if err != nil {
		return err
	}
	defer leave()
	s.mu.Lock()
	linked := s.newest(s.peers[member])
	s.mu.Unlock()
	if linked == nil {
		return fmt.Errorf("member %s is %w", member, api.ErrUnreachable)
	}
	return use(ctx, s, linked)
}

// Call makes one call on a member that is linked.
func (c StrictNetwork) Call(ctx context.Context, to api.MemberID, call *peerpb.StrictCall) error {
	return c.with(ctx, to, func(ctx context.Context, _ *volumeState, linked *session) error {
		return linked.remote.Strict(ctx, call)
	})
}

// Pull pulls from a member that is linked. With rush, it also fetches the content that
// policies would leave for later.
func (c StrictNetwork) Pull(ctx context.Context, from api.MemberID, rush bool) error {
	return c.with(ctx, from, func(ctx context.Context, s *volumeState, linked *session) error {
		if rush {
			return s.pull(ctx, linked, withDeferred)
		}
		return s.pull(ctx, linked, always)
	})
}
