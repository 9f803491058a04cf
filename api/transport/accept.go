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

// pendingConn is an incoming connection that is not yet part of a link.
type pendingConn struct {
	from    netip.Addr
	cancel  context.CancelFunc
	waiting *halfLink // set while it waits for the other connection; whoever clears it owns it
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
	if len(n.pending) >= maxHandshakes {
		n.dropPending(n.oldestFromBusiestAddr())
	}
	ctx, cancel := context.WithTimeout(online, handshakeTimeout)
	arrived := &pendingConn{from: addrPort(conn.RemoteAddr()).Addr(), cancel: cancel}
	n.pending = append(n.pending, arrived)
	n.work.Go(func() {
		if err := n.acceptHalf(ctx, online, arrived, conn); err != nil {
			n.log.Debug("refused a connection", "from", arrived.from, "error", err)
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		if arrived.waiting != nil {
			arrived.waiting.conn.drop()
		}
		n.dropPending(arrived)
	})
}

// oldestFromBusiestAddr returns the oldest pending connection of the address that has the
// most, so that one host cannot crowd out the others.
func (n *Node) oldestFromBusiestAddr() *pendingConn {
	count := map[netip.Addr]int{}
	for _, a := range n.pending {
		count[a.from]++
	}
	return slices.MaxFunc(n.pending, func(a, b *pendingConn) int { return count[a.from] - count[b.from] })
}

func (n *Node) dropPending(gone *pendingConn) {
	gone.cancel()
	n.pending = slices.DeleteFunc(n.pending, func(a *pendingConn) bool { return a == gone })
}

// acceptHalf runs the handshake. The first connection of a pair waits for the second, which
// creates the link.
func (n *Node) acceptHalf(ctx, online context.Context, arrived *pendingConn, conn *net.TCPConn) error {
	calling, err := n.handshake(ctx, conn, 0, func(c net.Conn) *tls.Conn {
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

func (n *Node) pair(arrived *pendingConn, mine halfLink) (halfLink, bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, other := range n.pending {
		if theirs := other.waiting; theirs != nil && theirs.key == mine.key && theirs.remote == mine.remote && theirs.protocol != mine.protocol {
			other.waiting = nil
			other.cancel()
			return *theirs, true
		}
	}
	arrived.waiting = &mine
	return halfLink{}, false
}
