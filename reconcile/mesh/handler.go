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

// errNotMember is the same whether or not the volume is here, so an outsider learns nothing.
var errNotMember = fmt.Errorf("%w: the peer does not know this node as a member of the volume", api.ErrDenied)

// handler checks every call that arrives against the volume that it names.
type handler struct{ mesh *Mesh }

func (g handler) enter(ctx context.Context, id api.VolumeID) (*volumeState, context.Context, func(), error) {
	s, err := g.mesh.volume(id)
	if err != nil {
		return nil, nil, nil, err
	}
	s.wake()
	ctx, leave, err := s.enter(ctx)
	return s, ctx, leave, err
}

func (g handler) refuse(link *transport.Link, why error) error {
	g.mesh.log.Debug("refused a call", "from", link.Address(), "error", why)
	if errors.Is(why, api.ErrRetired) {
		return transport.Refuse(fmt.Errorf("this node was %w", api.ErrRetired))
	}
	return transport.Refuse(errNotMember)
}

func (g handler) Hello(link *transport.Link, theirs transport.Greeting) (transport.Greeting, error) {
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

func (g handler) Redeem(link *transport.Link, request transport.JoinRequest) ([][]byte, error) {
	s, _, leave, err := g.enter(context.Background(), request.Volume)
	if err != nil {
		return nil, volume.ErrUnknownToken
	}
	defer leave()
	applicant := volume.Applicant{Secret: request.Secret, Key: link.Key(), Name: request.Name, Addresses: request.Addresses}
	chain, err := volume.Redeem(s.replica, g.mesh.opts.Identity, applicant, time.Now(), rand.Reader)
	if err == nil {
		s.log.Info("admitted a member", "name", applicant.Name)
	}
	return chain, err
}

func (g handler) Serve(ctx context.Context, link *transport.Link, route transport.Route, call func(context.Context, transport.Host) error) error {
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
	caller := s.upsertPeer(member)
	s.mu.Unlock()
	ctx, cancel := withCancelFrom(ctx, caller.ctx)
	defer cancel()
	return call(ctx, host{s.replica, s, link, caller})
}

// admit says which member shows this key and chain.
func (s *volumeState) admit(key api.NodeKey, chain volume.Chain) (api.Member, error) {
	// The token proved the inviter's membership, even if stale records here reject its chain.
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
func (s *volumeState) check(key api.NodeKey, id api.MemberID) (api.Member, error) {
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
	volume *volumeState
	link   *transport.Link
	caller *peer
}

func (h host) Seal() error { return h.volume.replica.Seal() }

// Notify may drop a notice that has no session, because the new greeting leads to a pull.
func (h host) Notify(notice transport.Notice) {
	if linked := h.volume.sessionOn(h.link); linked != nil {
		h.volume.handleNotice(linked, notice)
	} else {
		h.volume.regreet(h.link, h.caller)
	}
}

func (h host) PullBack(ctx context.Context, rush bool, progress func(api.Progress)) (api.Outcome, error) {
	linked := h.volume.sessionOn(h.link)
	if linked == nil {
		var err error
		if linked, err = h.volume.greet(ctx, h.link); err != nil {
			return api.Outcome{}, err
		}
	}
	finish := h.volume.watch(linked.peer, progress)
	mode := always
	if rush {
		mode = withDeferred
	}
	err := h.volume.pull(ctx, linked, mode)
	return finish(), err
}

// RetireCaller refuses while this member is leaving too, or each could rely on the other's copy.
func (h host) RetireCaller() error {
	if h.volume.hasLinkedClone(h.link, h.caller) {
		return ErrCloned
	}
	h.volume.leaveMu.Lock()
	defer h.volume.leaveMu.Unlock()
	if h.volume.leaving {
		return errors.New("it is leaving the volume too")
	}
	return volume.Retire(h.volume.replica, h.caller.id)
}
