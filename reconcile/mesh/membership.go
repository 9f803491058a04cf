package mesh

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"ficus/api"
	"ficus/api/transport"
	"ficus/volume"
)

// joinWait bounds the dial to an inviter, which has no second try.
const joinWait = 8 * time.Second

// ErrOnlyCopy says that there is no member to leave the volume to.
var ErrOnlyCopy = errors.New("no other node has this volume, so this is the only copy")

// ErrCloned says that a member cannot be retired, because a clone of its home is still running.
const ErrCloned api.Error = "another copy of this node's home is running, and is the same member"

// Admission is the result of Join. Save it in the replica before adding that.
type Admission = volume.Admission

// Join redeems a token with the node that made it.
func (m *Mesh) Join(ctx context.Context, token volume.Token) (Admission, error) {
	key := m.opts.Identity.Key()
	if token.Inviter == key {
		return Admission{}, fmt.Errorf("%w token: this node made it; use it on the node that is to join", api.ErrInvalid)
	}
	dialCtx, cancel := context.WithTimeout(ctx, joinWait)
	defer cancel()
	link, err := m.node.Dial(dialCtx, token.Inviter, token.Addresses, func(string, error) {})
	if err != nil {
		return Admission{}, fmt.Errorf("the inviter is %w", err)
	}
	chain, err := link.Redeem(ctx, transport.JoinRequest{Volume: token.Volume, Secret: token.Secret, Name: m.opts.Name, Addresses: m.Addresses()})
	if err != nil {
		return Admission{}, err
	}
	return volume.Accept(token, key, chain)
}

// Leave has this member retired, and returns once some peer has recorded that. It does not
// check that the peers have this replica's updates: Sync first. The members in unfit are not
// asked, because they cannot guarantee a copy.
func (m *Mesh) Leave(ctx context.Context, id api.VolumeID, unfit ...api.MemberID) (err error) {
	s, err := m.volume(id)
	if err != nil {
		return err
	}
	s.setLeaving(true)
	defer func() { s.setLeaving(err == nil) }()
	s.refresh()
	var jobs []*syncJob
	for _, p := range slices.DeleteFunc(s.others(), func(p *peer) bool { return slices.Contains(unfit, p.id) }) {
		jobs = append(jobs, &syncJob{SyncResult: SyncResult{Member: s.describe(p)}, peer: p})
	}
	if len(jobs) == 0 {
		return ErrOnlyCopy
	}
	ctx, leave, err := s.enter(ctx)
	if err != nil {
		return err
	}
	defer leave()
	each(jobs, func(e *syncJob) { e.sessions, e.Err = s.reach(ctx, e.peer, 0) })
	for _, readOnly := range []bool{false, true} {
		for _, e := range jobs {
			if e.Err == nil && e.Member.ReadOnly == readOnly {
				e.Err = s.retireVia(ctx, e)
			}
			if saysRetired(e.Err) {
				return nil
			} else if errors.Is(e.Err, ErrCloned) {
				return e.Err
			}
		}
	}
	// An error from a peer that was reached says more than one from a peer that was not.
	mostInformative := jobs[max(0, slices.IndexFunc(jobs, func(e *syncJob) bool { return len(e.sessions) > 0 }))]
	return fmt.Errorf("no peer recorded the retirement; %q: %w", mostInformative.Member.Name, mostInformative.Err)
}

// MetCopy reports whether this node has ever been linked to another copy of its home.
func (m *Mesh) MetCopy(id api.VolumeID) bool {
	s, err := m.volume(id)
	if err != nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	clone := s.peers[s.self]
	return clone != nil && !clone.contact.Last.IsZero()
}

// hasLinkedClone reports whether another daemon than the one on a link answers as the same member.
func (s *volumeState) hasLinkedClone(link *transport.Link, p *peer) bool {
	return slices.ContainsFunc(s.current(), func(other *session) bool {
		if other.peer != p || other.link.Instance() == link.Instance() {
			return false
		}
		ctx, cancel := context.WithTimeout(other.ctx, hedgeAfter)
		defer cancel()
		_, err := s.greet(ctx, other.link)
		return err == nil
	})
}

func (s *volumeState) setLeaving(leaving bool) {
	s.leaveMu.Lock()
	defer s.leaveMu.Unlock()
	s.leaving = leaving
}

func (s *volumeState) isLeaving() bool {
	s.leaveMu.Lock()
	defer s.leaveMu.Unlock()
	return s.leaving
}

func saysRetired(err error) bool { return transport.IsRefusal(err) && errors.Is(err, api.ErrRetired) }

// retireVia asks one peer to retire this member, and always returns an error. Success is the
// peer's refusal of a retired member, which may even cut off the answer to the request itself.
func (s *volumeState) retireVia(ctx context.Context, e *syncJob) error {
	remote := e.sessions[0].remote
	var err error
	if !e.Member.ReadOnly {
		err = remote.Leave(ctx)
	} else if err = volume.Retire(s.replica, s.self); err == nil {
		// A read-only peer may retire nobody, but it can store and pass on this member's own record.
		_, err = remote.Push(ctx, func(api.Progress) {})
	}
	if _, verdict := s.reach(ctx, e.peer, 0); saysRetired(verdict) {
		return verdict
	}
	if err == nil {
		err = errors.New("the peer did not confirm the retirement")
	}
	return err
}
