package mesh

import (
	"context"

	"ficus/api"
	"ficus/api/transport"
)

// Ask calls ask for each connected member in turn, until it returns true. The calls have the
// short timeout.
func (m *Mesh) Ask(ctx context.Context, id api.VolumeID, ask func(context.Context, api.Peer) (enough bool)) error {
	s, ctx, leave, err := m.enter(ctx, id)
	if err != nil {
		return err
	}
	defer leave()
	for _, from := range s.sources() {
		remote := from.remote
		remote.Patience = transport.ShortTimeout
		if _, err := s.check(from.peer.key, from.peer.id); err == nil && ask(ctx, remote) {
			break
		}
	}
	return nil
}
