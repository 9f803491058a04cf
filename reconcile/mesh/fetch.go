package mesh

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"ficus/api"
	"ficus/api/transport"
)

// Fetch asks the connected members for blobs, the nearest first, and then has them relay the
// request to others. When receive refuses a blob, the next member is asked for it. The error
// is api.ErrUnreachable if none is connected, and api.ErrAbsent if some blob is still lacking.
func (m *Mesh) Fetch(ctx context.Context, id api.VolumeID, blobs []api.BlobID, receive func(api.BlobID, []byte) error) error {
	s, ctx, leave, err := m.enter(ctx, id)
	if err != nil {
		return err
	}
	defer leave()
	return s.fetchFromAny(ctx, blobs, transport.Relay{Hops: transport.MaxHops, Urgent: true}, receive)
}

// search is the state of one fetchFromAny.
type search struct {
	*volumeState
	lacking  []api.BlobID
	receive  func(api.BlobID, []byte) error
	asked    []api.MemberID
	answered []*session
}

func (s *volumeState) fetchFromAny(ctx context.Context, blobs []api.BlobID, relay transport.Relay, receive func(api.BlobID, []byte) error) error {
	q := &search{volumeState: s, lacking: slices.Clone(blobs), receive: receive, asked: slices.Clone(relay.Asked)}
	s.measure(ctx)
	q.askLinked(ctx)
	if len(q.lacking) > 0 && len(relay.Asked) == 0 && s.dialUntried(ctx) {
		q.askLinked(ctx)
	}
	// A member that failed to answer this node may still answer a relay, so it is not listed.
	relay.Asked = append(slices.Clip(relay.Asked), s.self)
	for _, from := range q.answered {
		relay.Asked = append(relay.Asked, from.peer.id)
	}
	for i := 0; relay.Hops > 0 && i < len(q.answered); i++ {
		q.ask(ctx, q.answered[i], relay)
	}
	switch {
	case len(q.lacking) == 0:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case len(q.asked) == 0:
		return fmt.Errorf("%w: no peer is connected", api.ErrUnreachable)
	}
	return fmt.Errorf("%w, and no connected peer gave a good copy of %d pieces", api.ErrAbsent, len(q.lacking))
}

// askLinked asks each linked member that has not been asked yet, without relaying.
func (q *search) askLinked(ctx context.Context) {
	before := slices.Clone(q.asked)
	for _, from := range q.sources() {
		if slices.Contains(before, from.peer.id) {
			continue
		}
		if q.asked = append(q.asked, from.peer.id); q.ask(ctx, from, transport.Relay{}) {
			q.answered = append(q.answered, from)
		}
	}
}

// ask reports whether the member was asked, and answered.
func (q *search) ask(ctx context.Context, from *session, relay transport.Relay) bool {
	if len(q.lacking) == 0 || ctx.Err() != nil {
		return false
	}
	got := map[api.BlobID]bool{}
	err := q.fetch(ctx, from, q.lacking, relay, func(blob api.BlobID, data []byte) error {
		got[blob] = got[blob] || q.receive(blob, data) == nil
		return nil
	})
	if err != nil && ctx.Err() == nil {
		q.failed(from, err)
	}
	q.lacking = slices.DeleteFunc(q.lacking, func(blob api.BlobID) bool { return got[blob] })
	return err == nil
}

// sources puts the nearest peers first.
func (s *volumeState) sources() []*session {
	sessions := s.current()
	s.mu.Lock()
	defer s.mu.Unlock()
	slices.SortStableFunc(sessions, func(a, b *session) int { return cmp.Compare(a.distance(), b.distance()) })
	return sessions
}

func (s *volumeState) fetch(ctx context.Context, from *session, blobs []api.BlobID, relay transport.Relay, take func(api.BlobID, []byte) error) error {
	if _, err := s.check(from.peer.key, from.peer.id); err != nil {
		return notMemberError(err)
	}
	remote := from.remote
	// A member that relays needs time for its own calls to time out.
	remote.Patience, remote.Relay = transport.ShortTimeout*time.Duration(1+relay.Hops), relay
	for some := range slices.Chunk(blobs, api.MaxFetch) {
		if err := remote.Fetch(ctx, some, take); err != nil {
			return err
		}
	}
	return nil
}
