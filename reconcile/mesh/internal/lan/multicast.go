package lan

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/ipv4"
)

// group is in the administratively scoped range, and is sent to with a TTL of 1.
var group = &net.UDPAddr{IP: net.IPv4(239, 255, 76, 54), Port: 7654}

const (
	maxDatagram = 2048
	// sendTimeout drops a datagram rather than wait for a congested interface.
	sendTimeout = 10 * time.Millisecond
)

// Group is this node's presence in the multicast group.
type Group struct {
	conn  *ipv4.PacketConn
	addrs []LocalAddr // one on each interface
	done  chan struct{}
}

// Join joins the group on each address's interface that supports multicast, and passes what
// arrives there to receive, one datagram at a time.
func Join(addrs []LocalAddr, receive func(datagram []byte, from netip.Addr)) (*Group, error) {
	// Given a group, Go lets several daemons on one host share the port.
	socket, err := net.ListenPacket("udp4", group.String())
	if err != nil {
		return nil, err
	}
	g := &Group{conn: ipv4.NewPacketConn(socket), done: make(chan struct{})}
	if err := g.conn.SetControlMessage(ipv4.FlagDst|ipv4.FlagInterface, true); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	for _, local := range addrs {
		iface, err := net.InterfaceByIndex(local.Interface)
		usable := err == nil && local.Addr.Is4() && iface.Flags&(net.FlagMulticast|net.FlagLoopback) != 0
		if usable && !g.joined(local.Interface) && g.conn.JoinGroup(iface, group) == nil {
			g.addrs = append(g.addrs, local)
		}
	}
	go g.listen(receive)
	return g, nil
}

func (g *Group) joined(index int) bool {
	return slices.ContainsFunc(g.addrs, func(p LocalAddr) bool { return p.Interface == index })
}

func (g *Group) listen(receive func([]byte, netip.Addr)) {
	defer close(g.done)
	buffer := make([]byte, maxDatagram)
	for {
		n, route, from, err := g.conn.ReadFrom(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		// The socket also gets unicast, and what other programs joined elsewhere.
		if err == nil && route != nil && route.Dst.Equal(group.IP) && g.joined(route.IfIndex) {
			receive(buffer[:n], from.(*net.UDPAddr).AddrPort().Addr().Unmap())
		}
	}
}

// Send multicasts one datagram on each interface, composed for its address.
func (g *Group) Send(compose func(source netip.Addr) []byte) error {
	var errs []error
	for _, local := range g.addrs {
		datagram := compose(local.Addr)
		errs = append(errs, g.conn.SetWriteDeadline(time.Now().Add(sendTimeout)))
		_, err := g.conn.WriteTo(datagram, &ipv4.ControlMessage{Src: local.Addr.AsSlice(), IfIndex: local.Interface}, group)
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// Close leaves the group, and waits for the last call of receive.
func (g *Group) Close() {
	_ = g.conn.Close()
	<-g.done
}
