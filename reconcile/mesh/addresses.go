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

// beaconDialGap keeps a burst of datagrams from causing a burst of dials.
const beaconDialGap = 500 * time.Millisecond

// Addresses lists where other nodes can dial this one.
func (m *Mesh) Addresses() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	var addresses []string
	if m.advertised != "" {
		addresses = append(addresses, m.advertised)
	}
	for _, local := range m.localAddrs[:min(len(m.localAddrs), volume.MaxAddresses-len(addresses))] {
		addresses = append(addresses, netip.AddrPortFrom(local.Addr, m.node.Address().Port()).String())
	}
	return distinct(addresses)
}

// Advertise puts an address, such as a router's, before the host's own. Empty is none.
func (m *Mesh) Advertise(address string) {
	m.mu.Lock()
	m.advertised = address
	m.mu.Unlock()
	for _, s := range m.allVolumes() {
		s.linksWake.signal()
	}
}

func (m *Mesh) watchHost() {
	m.stopWatch = func() {}
	if !m.node.Address().Addr().IsLoopback() {
		if stop, err := lan.Watch(m.refreshAddresses); err != nil {
			m.log.Warn("changes of this host's addresses will go unnoticed", "error", err)
		} else {
			m.stopWatch = stop
		}
	}
	m.refreshAddresses()
}

// refreshAddresses looks at the host's addresses, and acts on a change.
func (m *Mesh) refreshAddresses() {
	m.switching.Lock()
	defer m.switching.Unlock()
	localAddrs, err := lan.LocalAddrs(m.node.Address().Addr())
	if err != nil {
		m.log.Warn("cannot list this host's addresses", "error", err)
	}
	m.mu.Lock()
	before := m.localAddrs
	m.localAddrs = localAddrs
	m.mu.Unlock()
	if slices.Equal(before, localAddrs) {
		return
	}
	for _, link := range m.node.Links() {
		uses := func(p lan.LocalAddr) bool { return p.Addr == link.Local() }
		if !link.Local().IsLoopback() && slices.ContainsFunc(before, uses) && !slices.ContainsFunc(localAddrs, uses) {
			link.Close()
		}
	}
	m.rejoinMulticast()
	for _, s := range m.allVolumes() {
		s.spawn(func(context.Context) {
			s.announce(nil)
			s.linksWake.signal()
		})
	}
}

// rejoinMulticast reopens the multicast socket on the current addresses, or closes it if offline.
func (m *Mesh) rejoinMulticast() {
	m.mu.Lock()
	old, localAddrs, wanted := m.group, m.localAddrs, m.online && m.opts.Multicast
	m.group = nil
	m.mu.Unlock()
	if old != nil {
		old.Close()
	}
	if !wanted {
		return
	}
	group, err := lan.Join(localAddrs, m.receiveDatagram)
	if err != nil {
		m.log.Warn("no multicast; members are found only at their known addresses", "error", err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.group = group
}

// announce multicasts where this node listens, and which entries of its knowledge grew.
func (s *volumeState) announce(moved vv.Vector) {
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

func (m *Mesh) receiveDatagram(datagram []byte, from netip.Addr) {
	for _, s := range m.allVolumes() {
		heard, err := s.channel.Open(datagram, from, func(key api.NodeKey) bool { return s.peerByKey(key) != nil })
		if err == nil && heard.Instance != m.node.Instance() {
			s.spawn(func(ctx context.Context) { s.handleBeacon(ctx, heard) })
		}
	}
}

// handleBeacon acts on a member's datagram: as a notice if that daemon is linked, and
// otherwise by dialling it, which leads to a pull.
func (s *volumeState) handleBeacon(ctx context.Context, heard beacon.Beacon) {
	for _, linked := range s.current() {
		if linked.link.Key() == heard.Key && linked.link.Instance() == heard.Instance {
			s.handleNotice(linked, transport.Notice{Moved: heard.Moved})
			return
		}
	}
	p := s.peerByKey(heard.Key)
	if p == nil {
		return
	}
	s.mu.Lock()
	p.contact.learn(heard.Source.String())
	due := time.Since(p.beaconDialedAt) > beaconDialGap && (!transport.IsRefusal(p.lastErr) || time.Now().After(p.nextDial))
	if due {
		p.beaconDialedAt = time.Now()
	}
	s.mu.Unlock()
	if due {
		if _, err := s.dial(ctx, p, []string{heard.Source.String()}); err != nil {
			s.fail(p, err)
		}
	}
}
