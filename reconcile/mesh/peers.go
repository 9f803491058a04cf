package mesh

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"ficus/api"
	"ficus/api/transport"
	"ficus/volume"
)

// peer is an active member of a volume. The volume's mu guards its mutable fields.
type peer struct {
	id   api.MemberID
	key  api.NodeKey
	ctx  context.Context // ends when it is retired
	drop context.CancelCauseFunc
	turn chan struct{} // full during a pull from it

	member  api.Member
	chain   volume.Chain // as last shown; used until its record arrives
	contact contact
	lastErr error

	nextDial        time.Time
	backoffs        int                  // consecutive dials that were refused, or found no clone
	fetchDialFailed bool                 // a fetch has dialled it and failed
	silent          bool                 // the last dial timed out
	wrongNodeAt     map[string]time.Time // addresses where another node answered, and when
	beaconDialedAt  time.Time            // when a datagram last caused a dial

	pulling  *pulling
	watchers []*watcher
}

// resetBackoff makes the next dial immediate.
func (p *peer) resetBackoff() {
	p.nextDial, p.backoffs, p.fetchDialFailed = time.Time{}, 0, false
	clear(p.wrongNodeAt)
}

// upsertPeer returns the member's peer, brought up to date. The caller holds s.mu.
func (s *volumeState) upsertPeer(member api.Member) *peer {
	p := s.peers[member.ID]
	if p == nil {
		p = &peer{id: member.ID, key: member.Key, turn: make(chan struct{}, 1), wrongNodeAt: map[string]time.Time{}}
		p.ctx, p.drop = context.WithCancelCause(context.Background())
		s.peers[p.id] = p
		s.linksWake.signal()
	} else if !slices.Equal(p.member.Addresses, member.Addresses) {
		p.resetBackoff()
		s.linksWake.signal()
	}
	p.member = member
	return p
}

// refresh brings the peers in line with the records.
func (s *volumeState) refresh() {
	members := s.replica.Members()
	if _, recorded := volume.Lookup(s.replica, s.inviter.ID); !recorded && s.inviter.ID != 0 {
		members = append(slices.Clip(members), s.inviter)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, member := range members {
		if p := s.peers[member.ID]; member.Retired && p != nil {
			p.drop(fmt.Errorf("%w: the peer %q was retired", api.ErrUnreachable, member.Name))
			delete(s.peers, member.ID)
		} else if !member.Retired && !s.isFormerSelf(member) {
			s.upsertPeer(member)
		}
	}
}

// isFormerSelf recognizes the old membership of a node that has joined again, before the
// record of its retirement has arrived.
func (s *volumeState) isFormerSelf(member api.Member) bool {
	return member.Key == s.mesh.opts.Identity.Key() && member.ID != s.self
}

// everyone returns the peers in id order, including the one that stands for clones of this node.
func (s *volumeState) everyone() []*peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.peers), func(a, b *peer) int { return cmp.Compare(a.id, b.id) })
}

func (s *volumeState) others() []*peer {
	return slices.DeleteFunc(s.everyone(), func(p *peer) bool { return p.id == s.self })
}

func (s *volumeState) peerByKey(key api.NodeKey) *peer {
	peers := s.everyone()
	if i := slices.IndexFunc(peers, func(p *peer) bool { return p.key == key }); i >= 0 {
		return peers[i]
	}
	return nil
}

func (s *volumeState) describe(p *peer) api.Member {
	s.mu.Lock()
	defer s.mu.Unlock()
	return p.member
}

// fail records a peer's error. Only errors that need a person are logged, and only once.
func (s *volumeState) fail(p *peer, err error) {
	if errors.Is(err, context.Canceled) || errors.Is(err, transport.ErrOffline) {
		return
	}
	s.mu.Lock()
	repeated := p.lastErr != nil && p.lastErr.Error() == err.Error()
	// If all addresses are being skipped, the error that caused that says more.
	if p.lastErr == nil || !errors.Is(err, transport.ErrNoAddress) {
		p.lastErr = err
	}
	refused := transport.IsRefusal(err)
	if refused {
		p.backOff()
		s.retired = s.retired || errors.Is(err, api.ErrRetired)
	}
	// A member that is still being set up refuses everyone for a moment.
	routine := refused && p.backoffs < 3 && !s.retired || errors.Is(err, api.ErrUnreachable) && !errors.Is(err, transport.ErrVersion)
	name, third := p.member.Name, refused && p.backoffs == 3
	s.mu.Unlock()
	if !routine && (!repeated || third) && (!saysRetired(err) || !s.isLeaving()) {
		s.log.Warn("cannot exchange with a peer", "peer", name, "error", err)
	}
}

// PeerStatus describes another active member.
type PeerStatus struct {
	Member      api.Member
	Connected   bool
	Address     string    // where it is, or was last, reached
	LastContact time.Time // zero if never
	LastError   string
	Receiving   api.Progress // of a pull that is under way
}

// Peers describes the volume's other active members, in id order.
func (m *Mesh) Peers(id api.VolumeID) []PeerStatus {
	s, err := m.volume(id)
	if err != nil {
		return nil
	}
	s.refresh()
	var statuses []PeerStatus
	for _, p := range s.others() {
		statuses = append(statuses, s.status(p))
	}
	return statuses
}

func (s *volumeState) status(p *peer) PeerStatus {
	s.mu.Lock()
	defer s.mu.Unlock()
	status := PeerStatus{Member: p.member, LastContact: p.contact.Last}
	if addresses := p.addresses(); len(addresses) > 0 {
		status.Address = addresses[0]
	}
	if linked := s.newest(p); linked != nil {
		status.Connected, status.Address, status.LastContact = true, linked.link.Address(), time.Now()
	}
	if p.pulling != nil {
		status.Receiving = p.pulling.progress
	}
	if p.lastErr != nil {
		status.LastError = p.lastErr.Error()
	}
	return status
}

// Retired reports whether a peer or the records say that this member is retired.
func (m *Mesh) Retired(id api.VolumeID) bool {
	s, err := m.volume(id)
	if err != nil {
		return false
	}
	self, _ := volume.Lookup(s.replica, s.self)
	s.mu.Lock()
	defer s.mu.Unlock()
	return self.Retired || s.retired
}
