package mesh

import (
	"context"
	"slices"
	"time"

	"ficus/api"
	"ficus/api/transport"
)

const (
	// remeasureAfter is how long a measured round trip is trusted. Only a fetch measures again.
	remeasureAfter = 30 * time.Second
	// firstDialWait is how long a fetch waits for links that have not been tried yet.
	firstDialWait = time.Second
)

// measure times an empty call on each link whose measurement has expired. If no link has one,
// it waits for the first answer, which is the nearest member's.
func (s *volumeState) measure(ctx context.Context) {
	sessions := s.current()
	if len(sessions) < 2 {
		return
	}
	s.mu.Lock()
	known := slices.ContainsFunc(sessions, func(linked *session) bool { return linked.roundTrip > 0 })
	sessions = slices.DeleteFunc(sessions, func(linked *session) bool { return time.Since(linked.measured) < remeasureAfter })
	for _, linked := range sessions {
		linked.measured = time.Now()
	}
	s.mu.Unlock()
	answered := newWakeup()
	for _, linked := range sessions {
		s.work.Go(func() {
			defer answered.signal()
			remote, began := linked.remote, time.Now()
			remote.Patience = transport.ShortTimeout
			if err := remote.Fetch(linked.ctx, nil, func(api.BlobID, []byte) error { return nil }); err != nil {
				s.failed(linked, err)
				return
			}
			s.mu.Lock()
			defer s.mu.Unlock()
			linked.roundTrip = time.Since(began)
		})
	}
	if !known && len(sessions) > 0 {
		select {
		case <-answered:
		case <-ctx.Done():
		}
	}
}

// distance ranks a session as a source. A peer that has lately failed is the farthest, and
// next comes one that has not answered yet. The caller holds the volume's mu.
func (linked *session) distance() time.Duration {
	switch {
	case linked.peer.lastErr != nil:
		return 2 * time.Hour
	case linked.roundTrip == 0:
		return time.Hour
	}
	return linked.roundTrip
}

// dialUntried dials the members that are neither linked nor known to be offline, which just
// after a start is all of them. It reports whether there were any.
func (s *volumeState) dialUntried(ctx context.Context) bool {
	var jobs []*syncJob
	others := s.others()
	s.mu.Lock()
	for _, p := range others {
		if s.newest(p) == nil && !p.fetchDialFailed {
			jobs = append(jobs, &syncJob{peer: p})
		}
	}
	s.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, firstDialWait)
	defer cancel()
	each(jobs, func(e *syncJob) {
		_, err := s.reach(ctx, e.peer, 0)
		s.mu.Lock()
		defer s.mu.Unlock()
		e.peer.fetchDialFailed = err != nil
	})
	return len(jobs) > 0
}

// With dials one member, and calls use with its replica. The calls have the short timeout.
func (m *Mesh) With(ctx context.Context, id api.VolumeID, member api.MemberID, use func(context.Context, api.Peer) error) error {
	s, err := m.volume(id)
	if err != nil {
		return err
	}
	jobs, err := s.syncJobs(member)
	if err != nil {
		return err
	}
	ctx, leave, err := s.enter(ctx)
	if err != nil {
		return err
	}
	defer leave()
	sessions, err := s.reach(ctx, jobs[0].peer, 0)
	if err != nil {
		return err
	}
	remote := sessions[0].remote
	remote.Patience = transport.ShortTimeout
	return use(ctx, remote)
}
