package mesh

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"ficus/api"
	"ficus/api/transport"
	"ficus/volume"
)

// errStranger is all that an outsider learns, whether or not the volume is here.
var errStranger = fmt.Errorf("%w: the peer does not know this node as a member of the volume", api.ErrDenied)

// gate checks every call that arrives against the volume that it names.
type gate struct{ mesh *Mesh }

func (g gate) enter(ctx context.Context, id api.VolumeID) (*share, context.Context, func(), error) {
	s, err := g.mesh.share(id)
	if err != nil {
		return nil, nil, nil, err
	}
	s.rouse()
	ctx, leave, err := s.enter(ctx)
	return s, ctx, leave, err
}

func (g gate) refuse(link *transport.Link, why error) error {
	g.mesh.log.Debug("refused a call", "from", link.Address(), "error", why)
	if errors.Is(why, api.ErrRetired) {
		return transport.Refuse(fmt.Errorf("this node was %w", api.ErrRetired))
	}
	return transport.Refuse(errStranger)
}

func (g gate) Hello(link *transport.Link, theirs transport.Greeting) (transport.Greeting, error) {
	s, _, leave, err := g.enter(context.Background(), theirs.Volume)
	if err != nil {
		return transport.Greeting{}, g.refuse(link, err)
	}
	defer leave()
	ours, known := s.greeting(link)
	if _, err := s.attach(link, theirs, known); err != nil {
		return transport.Greeting{}, g.refuse(link, err)
	}
	return ours, nil
}

func (g gate) Redeem(link *transport.Link, application transport.JoinRequest) ([][]byte, error) {
	s, _, leave, err := g.enter(context.Background(), application.Volume)
	if err != nil {
		return nil, volume.ErrUnknownToken
	}
	defer leave()
	applicant := volume.Applicant{Secret: application.Secret, Key: link.Key(), Name: application.Name, Addresses: application.Addresses}
	chain, err := volume.Redeem(s.replica, g.mesh.opts.Identity, applicant, time.Now(), rand.Reader)
	if err == nil {
		s.log.Info("admitted a member", "name", applicant.Name)
	}
	return chain, err
}

func (g gate) Serve(ctx context.Context, link *transport.Link, route transport.Route, call func(context.Context, transport.Host) error) error {
	s, ctx, leave, err := g.enter(ctx, route.Volume)
	if err != nil {
		return g.refuse(link, err)
	}
	defer leave()
	member, err := s.check(link.Key(), route.Caller)
	if err == nil && route.Callee != s.self {
		err = errors.New("the call is for an earlier membership of this node")
	}
	if err != nil {
		return g.refuse(link, err)
	}
	s.mu.Lock()
	caller := s.enrol(member)
	s.mu.Unlock()
	ctx, cancel := either(ctx, caller.ctx)
	defer cancel()
	return call(ctx, host{s.replica, s, link, caller})
}

// admit says which member shows this key and chain.
func (s *share) admit(key api.NodeKey, chain volume.Chain) (api.Member, error) {
	// The token vouched for the inviter, whatever stale records make of its chain.
	if len(chain) > 0 && s.inviter.ID != 0 && bytes.Equal(chain[len(chain)-1], s.inviter.Admission) {
		return s.check(key, s.inviter.ID)
	}
	member, err := volume.Admit(s.replica, key, chain)
	if err == nil && s.isFormerSelf(member) {
		err = fmt.Errorf("%w: it is another membership of this node", api.ErrDenied)
	}
	return member, err
}

// check says whether the holder of key may act as the given member, right now.
func (s *share) check(key api.NodeKey, id api.MemberID) (api.Member, error) {
	if member, recorded := volume.Lookup(s.replica, id); recorded {
		return member, volume.Check(member, key)
	}
	if id == s.inviter.ID && id != 0 {
		return s.inviter, volume.Check(s.inviter, key)
	}
	var chain volume.Chain
	s.mu.Lock()
	if newcomer := s.peers[id]; newcomer != nil {
		chain = newcomer.chain
	}
	s.mu.Unlock()
	return volume.Admit(s.replica, key, chain)
}

// host is the replica as one admitted caller may use it.
type host struct {
	api.Peer
	share  *share
	link   *transport.Link
	caller *peer
}

func (h host) Seal() error { return h.share.replica.Seal() }

// Notify can do without a notice that finds no session, as a pull follows the greetings.
func (h host) Notify(notice transport.Notice) {
	if linked := h.share.sessionOn(h.link); linked != nil {
		h.share.hear(linked, notice)
	} else {
		h.share.regreet(h.link, h.caller)
	}
}

func (h host) PullBack(ctx context.Context, rush bool, progress func(api.Progress)) (api.Outcome, error) {
	linked := h.share.sessionOn(h.link)
	if linked == nil {
		var err error
		if linked, err = h.share.greet(ctx, h.link); err != nil {
			return api.Outcome{}, err
		}
	}
	finish := h.share.watch(linked.peer, progress)
	mode := regardless
	if rush {
		mode = rushing
	}
	err := h.share.pull(ctx, linked, mode)
	return finish(), err
}

// RetireCaller keeps two members from leaving at once, each relying on the other's copy.
func (h host) RetireCaller() error {
	if h.share.linksCopy(h.link, h.caller) {
		return ErrCloned
	}
	h.share.parting.Lock()
	defer h.share.parting.Unlock()
	if h.share.leaving {
		return errors.New("it is leaving the volume too")
	}
	return volume.Retire(h.share.replica, h.caller.id)
}
