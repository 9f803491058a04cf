package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"
)

// acceptPause spaces out retries when the process is out of descriptors.
const acceptPause = 100 * time.Millisecond

// arrival is an incoming connection that is not yet part of a link.
type arrival struct {
	from    netip.Addr
	dismiss context.CancelFunc
	waiting *half // set while it waits for the other connection; whoever clears it owns it
}

func (n *Node) accept() {
	defer close(n.accepted)
	for {
		conn, err := n.listener.AcceptTCP()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			n.log.Debug("cannot accept a connection", "error", err)
			time.Sleep(acceptPause)
		default:
			n.admit(conn)
		}
	}
}

func (n *Node) admit(conn *net.TCPConn) {
	n.mu.Lock()
	defer n.mu.Unlock()
	online := n.online
	if online == nil {
		_ = conn.SetLinger(0)
		_ = conn.Close()
		return
	}
	if len(n.arrivals) >= maxHandshakes {
		n.dismiss(n.greediest())
	}
	ctx, cancel := context.WithTimeout(online, handshakeTimeout)
	arrived := &arrival{from: addrPort(conn.RemoteAddr()).Addr(), dismiss: cancel}
	n.arrivals = append(n.arrivals, arrived)
	n.work.Go(func() {
		if err := n.welcome(ctx, online, arrived, conn); err != nil {
			n.log.Debug("refused a connection", "from", arrived.from, "error", err)
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		if arrived.waiting != nil {
			arrived.waiting.lane.drop()
		}
		n.dismiss(arrived)
	})
}

// greediest returns the oldest arrival from the address that has the most.
func (n *Node) greediest() *arrival {
	count := map[netip.Addr]int{}
	for _, a := range n.arrivals {
		count[a.from]++
	}
	return slices.MaxFunc(n.arrivals, func(a, b *arrival) int { return count[a.from] - count[b.from] })
}

func (n *Node) dismiss(gone *arrival) {
	gone.dismiss()
	n.arrivals = slices.DeleteFunc(n.arrivals, func(a *arrival) bool { return a == gone })
}

// welcome shakes hands. The first connection of a pair waits for the second,
// which makes the link.
func (n *Node) welcome(ctx, online context.Context, arrived *arrival, conn *net.TCPConn) error {
	calling, err := n.shake(ctx, conn, 0, func(c net.Conn) *tls.Conn {
		return tls.Server(c, n.identity.ServerTLS(dialerCalls, dialerServes))
	})
	if err != nil {
		return err
	}
	serving, paired := n.pair(arrived, calling)
	if !paired {
		<-ctx.Done()
		return nil
	}
	if calling.protocol == dialerCalls {
		calling, serving = serving, calling
	}
	_, err = n.newLink(online, calling, serving, netip.AddrPortFrom(arrived.from, calling.remote.Port).String())
	return err
}

func (n *Node) pair(arrived *arrival, mine half) (half, bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, other := range n.arrivals {
		if theirs := other.waiting; theirs != nil && theirs.key == mine.key && theirs.remote == mine.remote && theirs.protocol != mine.protocol {
			other.waiting = nil
			other.dismiss()
			return *theirs, true
		}
	}
	arrived.waiting = &mine
	return half{}, false
}
