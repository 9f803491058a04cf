package mesh

import (
	"context"
	"slices"
	"time"

	"ficus/api"
	"ficus/reconcile/mesh/plan"
)

// scheduleLoop runs the periodic exchanges, as package plan decides.
func (s *volumeState) scheduleLoop(ctx context.Context) {
	planner := plan.Planner{Self: s.self}
	last := time.Now()
	due := last.Add(plan.BusyInterval)
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.scheduleWake:
			planner.News()
			if soon := time.Now().Add(plan.BusyInterval); soon.Before(due) {
				due = soon
			}
		case now := <-time.After(time.Until(due)):
			unconverged := s.replica.Restless()
			if unconverged || now.Sub(last) >= plan.IdleInterval {
				s.startRound(&planner)
				last = now
			}
			due = last.Add(planner.Delay(unconverged))
		}
	}
}

// startRound starts an exchange in the background. It skips a partner that is still busy with
// an earlier one, as that may hang.
func (s *volumeState) startRound(planner *plan.Planner) {
	sessions := s.current()
	s.mu.Lock()
	defer s.mu.Unlock()
	sessions = slices.DeleteFunc(sessions, func(linked *session) bool { return linked.inRound })
	reachable := make([]api.MemberID, len(sessions))
	for i, linked := range sessions {
		reachable[i] = linked.peer.id
	}
	partner, _ := planner.Next(reachable)
	for _, linked := range sessions {
		if linked.peer.id == partner {
			linked.inRound = true
			s.work.Go(func() { s.round(linked) })
		}
	}
}

// round pulls first, so that the partner then gets a report that covers its own updates.
func (s *volumeState) round(linked *session) {
	_ = s.pull(linked.ctx, linked, always) // a failure is recorded and retried
	pushed, _ := s.push(linked.ctx, linked, always, func(api.Progress) {})
	s.note(pushed)
	s.mu.Lock()
	defer s.mu.Unlock()
	linked.inRound = false
}

// push has the peer pull from this node.
func (s *volumeState) push(ctx context.Context, to *session, mode pullMode, progress func(api.Progress)) (api.Outcome, error) {
	ctx, cancel := withCancelFrom(ctx, to.ctx)
	defer cancel()
	remote := to.remote
	remote.Rush = mode == withDeferred
	outcome, err := remote.Push(ctx, progress)
	if err != nil {
		s.failed(to, err)
	}
	return outcome, err
}
