package mesh

import (
	"context"
	"fmt"
	"time"

	"ficus/api"
	"ficus/api/transport"
	"ficus/vv"
)

const (
	firstRetry = 250 * time.Millisecond
	lastRetry  = 15 * time.Second

	// A pull makes other pulls of the same updates wait only while it gains this much in every
	// stallTimeout. So a peer that hangs or is very slow delays the others by one timeout.
	stallTimeout    = time.Second
	progressBytes   = 2 << 20
	progressObjects = 1000
)

// pullMode says why a pull is made.
type pullMode uint8

const (
	ifNeeded     pullMode = iota // skipped if the peer has announced nothing that is lacking here
	always                       // always made
	withDeferred                 // always made, with the content that policies would leave for later
	withSeal                     // like withDeferred, and the peer seals its open files first
)

// pulling is a pull in progress.
type pulling struct {
	heard          vv.Vector // what it will bring, at least
	digest         vv.Digest
	done           chan struct{}
	progress, mark api.Progress
	marked         time.Time // when it last made enough progress
}

// pullLoop makes the pulls that a session's greetings and notices call for.
func (s *volumeState) pullLoop(from *session) {
	var retry <-chan time.Time
	for {
		select {
		case <-from.ctx.Done():
			return
		case <-from.pullWake:
		case <-retry:
		}
		s.mu.Lock()
		wait := time.Until(from.retryAt)
		s.mu.Unlock()
		if wait > 0 {
			retry = time.After(wait)
			continue
		}
		_ = s.pull(from.ctx, from, ifNeeded) // finishPull records a failure, and wakes this loop again
	}
}

// pull makes one pull that begins after the call.
func (s *volumeState) pull(ctx context.Context, from *session, mode pullMode) error {
	ctx, cancel := withCancelFrom(ctx, from.ctx)
	defer cancel()
	select {
	case from.peer.turn <- struct{}{}:
		defer func() { <-from.peer.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	for {
		running, rival := s.claim(from, mode)
		if running != nil {
			outcome, err := s.run(ctx, from, running, mode)
			s.finishPull(from, outcome, err)
			return err
		}
		if rival == nil {
			return nil
		}
		select {
		case <-rival.done:
		case <-time.After(stallTimeout / 4):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// claim starts a pull, or returns a running one that is bringing the same updates. It returns
// neither if no pull is needed.
func (s *volumeState) claim(from *session, mode pullMode) (running, rival *pulling) {
	known := s.replica.Knowledge()
	digest := known.Digest()
	s.mu.Lock()
	defer s.mu.Unlock()
	lacked := !known.Covers(from.heard)
	if mode == ifNeeded && !from.mustPull && !lacked {
		return nil, nil
	}
	for _, p := range s.peers {
		other := p.pulling
		if other == nil || time.Since(other.marked) > stallTimeout {
			continue
		}
		if from.digest == other.digest && from.digest != digest || lacked && known.Join(other.heard).Covers(from.heard) {
			return nil, other
		}
	}
	from.peer.pulling = &pulling{heard: from.heard, digest: from.digest, done: make(chan struct{}), marked: time.Now()}
	from.heard, from.mustPull = nil, false
	return from.peer.pulling, nil
}

func (s *volumeState) run(ctx context.Context, from *session, running *pulling, mode pullMode) (api.Outcome, error) {
	member, err := s.check(from.peer.key, from.peer.id)
	if err != nil {
		err = notMemberError(err)
		from.end(err)
		return api.Outcome{}, err
	}
	remote := from.remote
	remote.Seal, remote.Relay = mode == withSeal, transport.Relay{Hops: transport.MaxHops}
	show := func(progress api.Progress) {
		s.mu.Lock()
		running.progress = progress
		if progress.Bytes-running.mark.Bytes >= progressBytes || progress.Objects-running.mark.Objects >= progressObjects {
			running.mark, running.marked = progress, time.Now()
		}
		watchers := from.peer.watchers
		s.mu.Unlock()
		for _, w := range watchers {
			w.report(progress)
		}
	}
	outcome, err := s.replica.PullFrom(ctx, member, remote, show)
	if err == nil && mode >= withDeferred {
		var rushed api.Outcome
		rushed, err = s.replica.Rush(ctx, remote, show)
		outcome = addOutcome(outcome, rushed)
	}
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return outcome, err
}

// notMemberError reports a peer that is no member here. It does not wrap why, or callers would
// take an ErrRetired to be about this node.
func notMemberError(why error) error {
	return fmt.Errorf("%w: the peer's membership does not hold here: %s", api.ErrDenied, why.Error())
}

// finishPull ends a pull, and schedules a retry if it failed.
func (s *volumeState) finishPull(from *session, outcome api.Outcome, err error) {
	p := from.peer
	s.mu.Lock()
	close(p.pulling.done)
	p.pulling = nil
	if err == nil {
		from.failures, from.retryAt, p.lastErr, p.backoffs = 0, time.Time{}, nil, 0
		s.lacking = outcome.Missing > 0
	} else {
		from.mustPull, from.retryAt = true, time.Now().Add(backoff(firstRetry, lastRetry, from.failures))
		from.failures++
	}
	watchers := p.watchers
	s.mu.Unlock()
	from.pullWake.signal()
	for _, w := range watchers {
		w.finish(outcome)
	}
	if err != nil {
		s.failed(from, err)
	}
	s.note(outcome)
}

func (s *volumeState) note(outcome api.Outcome) {
	if outcome.Objects > 0 || outcome.Reports > 0 {
		s.scheduleWake.signal()
	}
}
