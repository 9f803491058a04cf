package mesh

import (
	"context"
	"errors"
	"slices"
	"time"

	"ficus/api"
	"ficus/api/transport"
)

const (
	redialEvery = 1500 * time.Millisecond
	// maxRedialBackoff is the longest pause before dialling a node that refuses this one.
	maxRedialBackoff = time.Minute
	wrongNodeTimeout = 30 * time.Second
	// A link that does not answer a greeting within this time may be dead, so a fresh dial races it.
	hedgeAfter = time.Second
)

func backoff(first, most time.Duration, failures int) time.Duration {
	return min(first<<min(failures, 16), most)
}

func (p *peer) backOff() {
	p.nextDial = time.Now().Add(backoff(redialEvery, maxRedialBackoff, p.backoffs))
	p.backoffs++
}

// linkLoop dials every member that is not linked. A new dial does not wait for the last one,
// which may be stuck in TCP's backoff.
func (s *volumeState) linkLoop(ctx context.Context) {
	for {
		s.refresh()
		due, wake := s.dueForDial()
		for _, p := range due {
			s.spawn(func(ctx context.Context) { _, _ = s.reach(ctx, p, wrongNodeTimeout) }) // reach records its own errors
		}
		if slices.ContainsFunc(due, func(p *peer) bool { return p.id != s.self }) {
			s.announce(nil)
		}
		s.publishAddresses()
		s.saveContacts(contactSlack)
		select {
		case <-ctx.Done():
			return
		case <-s.linksWake:
		case <-time.After(time.Until(wake)):
		}
	}
}

// dueForDial returns the peers to dial now, and when to look again. All volumes use the same
// ticks, so that the daemon wakes once and they share their dials.
func (s *volumeState) dueForDial() (due []*peer, wake time.Time) {
	own, now := s.mesh.Addresses(), time.Now()
	beat := s.mesh.began.Add(now.Sub(s.mesh.began).Truncate(redialEvery) + redialEvery)
	wake = now.Add(contactSlack)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.peers {
		if s.newest(p) != nil || p.id == s.self && len(without(p.addresses(), own)) == 0 {
			continue
		}
		if !p.nextDial.After(now) {
			due, p.nextDial = append(due, p), beat
			// Most likely there is no clone of this node, just an address that it gave up.
			if p.id == s.self && time.Since(p.contact.Last) > time.Hour {
				p.backOff()
			}
		}
		if p.nextDial.Before(wake) {
			wake = p.nextDial
		}
	}
	return due, wake
}

func without(addresses, unwanted []string) []string {
	return slices.DeleteFunc(addresses, func(address string) bool { return slices.Contains(unwanted, address) })
}

type reached struct {
	session *session
	err     error
}

// reach returns a freshly greeted session for each daemon that answers as p. It skips
// addresses where another node answered less than skipWrongFor ago.
func (s *volumeState) reach(ctx context.Context, p *peer, skipWrongFor time.Duration) ([]*session, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	dialCtx, cancelDial := context.WithTimeout(ctx, transport.ShortTimeout)
	defer cancelDial()
	began, links := time.Now(), s.linksTo(p.key)
	results := make(chan reached, len(links)+1)
	for _, link := range links {
		s.work.Go(func() {
			linked, err := s.greet(ctx, link)
			results <- reached{linked, err}
		})
	}
	var sessions []*session
	var failure error
	pending, dialled := len(links), false
	dial := func() {
		if dialled || len(sessions) > 0 || transport.IsRefusal(failure) {
			return
		}
		pending, dialled = pending+1, true
		s.work.Go(func() {
			linked, err := s.dialWithin(ctx, dialCtx, p, s.addressesOf(p, skipWrongFor))
			results <- reached{linked, err}
		})
	}
	if pending == 0 {
		dial()
	}
	for hedge := time.After(hedgeAfter); pending > 0; {
		select {
		case <-hedge:
			dial()
		case result := <-results:
			pending--
			switch {
			case result.err == nil && dialled:
				return []*session{result.session}, nil
			case result.err == nil:
				sessions = append(sessions, result.session)
			case !transport.IsRefusal(failure):
				failure = result.err
			}
			if pending == 0 {
				dial()
			}
		}
	}
	if len(sessions) > 0 {
		return sessions, nil
	}
	if ctx.Err() != nil && !errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return nil, context.Cause(ctx)
	}
	s.mu.Lock()
	p.silent = dialCtx.Err() != nil
	overtaken := s.latest(func(linked *session) bool { return linked.peer == p && linked.greeted.After(began) })
	s.mu.Unlock()
	if overtaken != nil && !saysRetired(failure) {
		return []*session{overtaken}, nil // it has dialled this node meanwhile
	}
	s.fail(p, failure)
	return nil, failure
}

// linksTo returns the newest link to each daemon that has the key.
func (s *volumeState) linksTo(key api.NodeKey) []*transport.Link {
	var links []*transport.Link
	for _, link := range slices.Backward(s.mesh.node.Links()) {
		if link.Key() == key && !slices.ContainsFunc(links, func(l *transport.Link) bool { return l.Instance() == link.Instance() }) {
			links = append(links, link)
		}
	}
	return links
}

func (s *volumeState) addressesOf(p *peer, skipWrongFor time.Duration) []string {
	own := s.mesh.Addresses()
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(without(p.addresses(), own), func(address string) bool { return time.Since(p.wrongNodeAt[address]) < skipWrongFor })
}

func (s *volumeState) dial(ctx context.Context, p *peer, addresses []string) (*session, error) {
	return s.dialWithin(ctx, ctx, p, addresses)
}

// dialWithin bounds the dial by dialCtx, and the greeting only by ctx.
func (s *volumeState) dialWithin(ctx, dialCtx context.Context, p *peer, addresses []string) (*session, error) {
	link, err := s.mesh.node.Dial(dialCtx, p.key, addresses, func(address string, err error) {
		if transport.IsMisdirected(err) {
			s.mu.Lock()
			defer s.mu.Unlock()
			p.wrongNodeAt[address] = time.Now()
		}
	})
	if err != nil {
		return nil, err
	}
	return s.greet(ctx, link)
}
