package mesh

import (
	"context"
	"errors"
	"slices"
	"time"

	"ficus/api/transport"
	"ficus/vv"
)

// session is a link in use for one volume, after both sides showed credentials. The volume's
// mu guards its mutable fields.
type session struct {
	peer       *peer
	link       *transport.Link
	remote     transport.Remote
	ctx        context.Context
	end        context.CancelCauseFunc
	pullWake   wakeup // there may be a reason to pull
	notifyWake wakeup // there may be something to notify

	greeted time.Time // when the other side last showed its credentials
	told    vv.Vector // what the other side has, or was notified of
	content bool      // it is to be told that content has arrived

	heard    vv.Vector // from its notices since the last pull began
	digest   vv.Digest // of its knowledge, as last heard
	mustPull bool      // pull even if no notice asks for it
	failures int       // of pulls, in a row
	retryAt  time.Time
	inRound  bool // a scheduled exchange is running

	roundTrip time.Duration // zero until it is measured
	measured  time.Time
}

// greeting returns this side's greeting, and the knowledge that the peer's first pull will cover.
func (s *volumeState) greeting(link *transport.Link) (transport.Greeting, vv.Vector) {
	known := s.replica.Knowledge()
	return transport.Greeting{Volume: s.id, Chain: s.chain, Knowledge: known.Digest(), Fresh: s.sessionOn(link) == nil}, known
}

// greet opens a session on a link, or confirms that an existing one still works.
func (s *volumeState) greet(ctx context.Context, link *transport.Link) (*session, error) {
	ours, known := s.greeting(link)
	asked := time.Now()
	theirs, err := link.Hello(ctx, ours)
	if transport.IsRefusal(err) {
		return s.refused(link, asked, err)
	}
	if err != nil {
		return nil, err
	}
	linked, err := s.attach(link, theirs, known)
	if err != nil {
		return nil, notMemberError(err)
	}
	return linked, nil
}

// refused ends the link's session, unless the peer has greeted this node since it was asked.
// In that case it refused only because it was still opening the volume.
func (s *volumeState) refused(link *transport.Link, asked time.Time, err error) (*session, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	linked := s.find(link)
	if linked == nil {
		return nil, err
	}
	if linked.greeted.After(asked) && !saysRetired(err) {
		return linked, nil
	}
	linked.end(err)
	return nil, err
}

// regreet checks in the background whether the peer still accepts this node on a link.
func (s *volumeState) regreet(link *transport.Link, p *peer) {
	s.spawn(func(ctx context.Context) {
		if _, err := s.greet(ctx, link); err != nil {
			s.fail(p, err)
		}
	})
}

// attach returns the link's session, if the greeting proves a member.
func (s *volumeState) attach(link *transport.Link, theirs transport.Greeting, told vv.Vector) (*session, error) {
	member, err := s.admit(link.Key(), theirs.Chain)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx == nil {
		return nil, transport.ErrOffline
	}
	p := s.upsertPeer(member)
	p.chain = theirs.Chain
	linked := s.find(link)
	if linked != nil && linked.peer != p {
		linked.end(transport.ErrCut) // the node has joined again
		linked = nil
	}
	if linked == nil {
		linked = s.begin(p, link, told)
	}
	linked.digest, linked.greeted = theirs.Knowledge, time.Now()
	if linked.mustPull = linked.mustPull || theirs.Fresh; linked.mustPull {
		linked.pullWake.signal()
	}
	return linked, nil
}

func (s *volumeState) begin(p *peer, link *transport.Link, told vv.Vector) *session {
	route := transport.Route{Volume: s.id, Caller: s.self, Callee: p.id}
	linked := &session{
		peer: p, link: link, remote: transport.Remote{Link: link, Route: route, Patience: transport.LongTimeout},
		pullWake: newWakeup(), notifyWake: newWakeup(), told: told, mustPull: true,
	}
	linked.ctx, linked.end = context.WithCancelCause(s.ctx)
	for _, older := range s.sessions {
		if older.sameDaemon(linked) && older.link.Address() != link.Address() {
			s.work.Go(func() { s.probe(older) })
		}
	}
	s.sessions = append(s.sessions, linked)
	p.contact.learn(link.Address())
	p.contact.Last, p.lastErr, p.silent = time.Now(), nil, false
	release := link.Hold()
	linked.notifyWake.signal()
	s.linksWake.signal()
	s.work.Go(func() { s.pullLoop(linked) })
	s.work.Go(func() { s.notifyLoop(linked) })
	s.work.Go(func() {
		defer release()
		select {
		case <-linked.ctx.Done():
		case <-link.Done():
			linked.end(transport.ErrCut)
		case <-p.ctx.Done():
			linked.end(context.Cause(p.ctx))
		}
		s.detach(linked)
	})
	return linked
}

// probe tests a link whose daemon has appeared at another address. If the daemon has moved, a
// pull on the old link would block pulls on the new one until TCP times out.
func (s *volumeState) probe(older *session) {
	ctx, cancel := context.WithTimeout(older.ctx, hedgeAfter)
	defer cancel()
	if _, err := s.greet(ctx, older.link); err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		older.link.Close()
	}
}

func (s *volumeState) detach(gone *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sessions = slices.DeleteFunc(s.sessions, func(linked *session) bool { return linked == gone })
	gone.peer.contact.Last = time.Now()
	// Another link to that daemon takes over. It must pull, as notices may have been lost.
	for _, spare := range s.sessions {
		if spare.sameDaemon(gone) {
			spare.mustPull = true
			spare.pullWake.signal()
			spare.notifyWake.signal()
		}
	}
	s.linksWake.signal()
}

func (linked *session) sameDaemon(other *session) bool {
	return linked.peer == other.peer && linked.link.Instance() == other.link.Instance()
}

// latest returns the newest live session that matches. The lock is held.
func (s *volumeState) latest(matches func(*session) bool) *session {
	for _, linked := range slices.Backward(s.sessions) {
		if matches(linked) && linked.ctx.Err() == nil {
			return linked
		}
	}
	return nil
}

func (s *volumeState) find(link *transport.Link) *session {
	return s.latest(func(linked *session) bool { return linked.link == link })
}

func (s *volumeState) newest(p *peer) *session {
	return s.latest(func(linked *session) bool { return linked.peer == p })
}

func (s *volumeState) sessionOn(link *transport.Link) *session {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.find(link)
}

// current returns one session for each linked daemon. Two links to one arise when
// both sides dial at once, or when one has died unnoticed; the newer is used.
func (s *volumeState) current() []*session {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.sessions), func(linked *session) bool { return s.latest(linked.sameDaemon) != linked })
}

// failed records the error of a call. A refusal may be out of date by now, so a new greeting
// decides whether the session ends.
func (s *volumeState) failed(linked *session, err error) {
	if transport.IsRefusal(err) && !saysRetired(err) {
		s.regreet(linked.link, linked.peer)
		return
	}
	s.fail(linked.peer, err)
	if saysRetired(err) {
		linked.end(err)
	}
}
