package mesh

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"ficus/api"
	"ficus/api/transport"
	"ficus/reconcile/mesh/internal/beacon"
	"ficus/reconcile/mesh/internal/lan"
	"ficus/volume"
	"ficus/vv"
)

// summonGap keeps a burst of datagrams from causing a burst of dials.
const summonGap = 500 * time.Millisecond

// Addresses lists where other nodes can dial this one.
func (m *Mesh) Addresses() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	var addresses []string
	if m.advertised != "" {
		addresses = append(addresses, m.advertised)
	}
	for _, post := range m.posts[:min(len(m.posts), volume.MaxAddresses-len(addresses))] {
		addresses = append(addresses, netip.AddrPortFrom(post.Addr, m.node.Address().Port()).String())
	}
	return distinct(addresses)
}

// Advertise puts an address, such as a router's, before the host's own. Empty is none.
func (m *Mesh) Advertise(address string) {
	m.mu.Lock()
	m.advertised = address
	m.mu.Unlock()
	for _, s := range m.allShares() {
		s.tend.ring()
	}
}

func (m *Mesh) watchHost() {
	m.stopWatch = func() {}
	if !m.node.Address().Addr().IsLoopback() {
		if stop, err := lan.Watch(m.survey); err != nil {
			m.log.Warn("changes of this host's addresses will go unnoticed", "error", err)
		} else {
			m.stopWatch = stop
		}
	}
	m.survey()
}

// survey looks at the host's addresses, and acts on a change.
func (m *Mesh) survey() {
	m.switching.Lock()
	defer m.switching.Unlock()
	posts, err := lan.Posts(m.node.Address().Addr())
	if err != nil {
		m.log.Warn("cannot list this host's addresses", "error", err)
	}
	m.mu.Lock()
	before := m.posts
	m.posts = posts
	m.mu.Unlock()
	if slices.Equal(before, posts) {
		return
	}
	for _, link := range m.node.Links() {
		uses := func(p lan.Post) bool { return p.Addr == link.Local() }
		if !link.Local().IsLoopback() && slices.ContainsFunc(before, uses) && !slices.ContainsFunc(posts, uses) {
			link.Close()
		}
	}
	m.regroup()
	for _, s := range m.allShares() {
		s.spawn(func(context.Context) {
			s.announce(nil)
			s.tend.ring()
		})
	}
}

// regroup brings the multicast socket in line with the posts and with being online.
func (m *Mesh) regroup() {
	m.mu.Lock()
	old, posts, wanted := m.group, m.posts, m.online && m.opts.Multicast
	m.group = nil
	m.mu.Unlock()
	if old != nil {
		old.Close()
	}
	if !wanted {
		return
	}
	group, err := lan.Join(posts, m.overhear)
	if err != nil {
		m.log.Warn("no multicast; members are found only at their known addresses", "error", err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.group = group
}

// announce multicasts where this node listens, and which entries have moved.
func (s *share) announce(moved vv.Vector) {
	m := s.mesh
	m.mu.Lock()
	group := m.group
	m.mu.Unlock()
	if group == nil || len(s.others()) == 0 {
		return
	}
	err := group.Send(func(source netip.Addr) []byte {
		return s.channel.Seal(m.opts.Identity, beacon.Beacon{
			Instance: m.node.Instance(), Serial: beacon.Serial(m.serial.Add(1)),
			Source: netip.AddrPortFrom(source, m.node.Address().Port()), Moved: moved,
		})
	})
	if err != nil {
		s.log.Debug("cannot multicast", "error", err)
	}
}

func (m *Mesh) overhear(datagram []byte, from netip.Addr) {
	for _, s := range m.allShares() {
		heard, err := s.channel.Open(datagram, from, func(key api.NodeKey) bool { return s.peerByKey(key) != nil })
		if err == nil && heard.Instance != m.node.Instance() {
			s.spawn(func(ctx context.Context) { s.heed(ctx, heard) })
		}
	}
}

// heed acts on a member's datagram: as a notice if that daemon is linked, and
// otherwise by dialling it, which leads to a pull.
func (s *share) heed(ctx context.Context, heard beacon.Beacon) {
	for _, linked := range s.current() {
		if linked.link.Key() == heard.Key && linked.link.Instance() == heard.Instance {
			s.hear(linked, transport.Notice{Moved: heard.Moved})
			return
		}
	}
	p := s.peerByKey(heard.Key)
	if p == nil {
		return
	}
	s.mu.Lock()
	p.contact.learn(heard.Source.String())
	due := time.Since(p.summoned) > summonGap && (!transport.IsRefusal(p.lastErr) || time.Now().After(p.nextDial))
	if due {
		p.summoned = time.Now()
	}
	s.mu.Unlock()
	if due {
		if _, err := s.dial(ctx, p, []string{heard.Source.String()}); err != nil {
			s.fail(p, err)
		}
	}
}
