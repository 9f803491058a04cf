package mesh

import (
	"context"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/api/transport"
)

// Fetch asks the connected members in turn for blobs, to heal damage. When receive
// refuses a blob, the next member is asked for it. The error is api.ErrUnreachable
// if none is connected, and api.ErrAbsent if some blob is still lacking.
func (m *Mesh) Fetch(ctx context.Context, id api.VolumeID, blobs []api.BlobID, receive func(api.BlobID, []byte) error) error {
	s, err := m.share(id)
	if err != nil {
		return err
	}
	ctx, leave, err := s.enter(ctx)
	if err != nil {
		return err
	}
	defer leave()
	sources := s.sources()
	if len(sources) == 0 {
		return fmt.Errorf("%w: no peer is connected", api.ErrUnreachable)
	}
	got := map[api.BlobID]bool{}
	take := func(blob api.BlobID, data []byte) error {
		got[blob] = got[blob] || receive(blob, data) == nil
		return nil
	}
	lacking := slices.Clone(blobs)
	for _, from := range sources {
		if err := s.fetch(ctx, from, lacking, take); ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			s.failed(from, err)
		}
		if lacking = slices.DeleteFunc(lacking, func(blob api.BlobID) bool { return got[blob] }); len(lacking) == 0 {
			return nil
		}
	}
	return fmt.Errorf("%w, and no connected peer gave a good copy of %d pieces", api.ErrAbsent, len(lacking))
}

// sources puts the peers that have lately failed last.
func (s *share) sources() []*session {
	var sound, doubtful []*session
	sessions := s.current()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, linked := range sessions {
		if linked.peer.lastErr == nil {
			sound = append(sound, linked)
		} else {
			doubtful = append(doubtful, linked)
		}
	}
	return append(sound, doubtful...)
}

func (s *share) fetch(ctx context.Context, from *session, blobs []api.BlobID, take func(api.BlobID, []byte) error) error {
	if _, err := s.check(from.peer.key, from.peer.id); err != nil {
		return disowned(err)
	}
	remote := from.remote
	remote.Patience = transport.Impatient
	for some := range slices.Chunk(blobs, api.MaxFetch) {
		if err := remote.Fetch(ctx, some, take); err != nil {
			return err
		}
	}
	return nil
}
