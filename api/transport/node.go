package transport

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"

	"ficus/api"
	"ficus/api/identity"
)

// ErrOffline is why nothing can be reached while the node is offline.
var ErrOffline = fmt.Errorf("%w: this node is offline", api.ErrUnreachable)

// Node is this daemon's end of all its links. It starts offline.
type Node struct {
	identity *identity.Identity
	instance Instance
	handler  Handler
	log      *slog.Logger
	listener *net.TCPListener
	accepted chan struct{} // closed when the accept loop has ended

	outgoing, incoming throttle

	work sync.WaitGroup // handshakes and links

	mu       sync.Mutex
	online   context.Context // nil while offline
	cancel   context.CancelCauseFunc
	links    []*Link        // oldest first
	pending  []*pendingConn // oldest first
	attempts map[target]*attempt
}

// Listen binds address. The handler gets no call before the node goes online.
func Listen(id *identity.Identity, address string, handler Handler, log *slog.Logger) (*Node, error) {
	listener, err := listen(address)
	if err != nil {
		return nil, err
	}
	n := &Node{
		identity: id, instance: Instance(rand.Uint64()), handler: handler, log: log,
		listener: listener.(*net.TCPListener), accepted: make(chan struct{}), attempts: map[target]*attempt{},
	}
	go n.accept()
	return n, nil
}

// Address is what the node is bound to.
func (n *Node) Address() netip.AddrPort { return addrPort(n.listener.Addr()) }

func addrPort(address net.Addr) netip.AddrPort {
	both := address.(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(both.Addr().Unmap(), both.Port())
}

// Instance names this run of the daemon.
func (n *Node) Instance() Instance { return n.instance }

// SetOnline allows or stops all traffic. Going offline returns once every link
// is closed and every handler has returned. Calls to it must not overlap.
func (n *Node) SetOnline(online bool) {
	n.mu.Lock()
	switch {
	case online && n.online == nil:
		n.online, n.cancel = context.WithCancelCause(context.Background())
	case !online && n.online != nil:
		n.cancel(ErrOffline)
		n.online = nil
	}
	n.mu.Unlock()
	if !online {
		n.work.Wait()
	}
}

// Close goes offline and frees the port.
func (n *Node) Close() error {
	err := n.listener.Close()
	<-n.accepted
	n.SetOnline(false)
	return err
}

// Links returns the open links, oldest first.
func (n *Node) Links() []*Link {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.linksWhere(func(*Link) bool { return true })
}

func (n *Node) linksWhere(wanted func(*Link) bool) []*Link {
	return slices.DeleteFunc(slices.Clone(n.links), func(l *Link) bool { return l.ctx.Err() != nil || !wanted(l) })
}

// register makes room for link by closing older ones, so that idle links of non-members cannot
// keep a member out.
func (n *Node) register(link *Link) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if link.ctx.Err() != nil {
		return errHungUp
	}
	if same := n.linksWhere(func(l *Link) bool { return l.key == link.key }); len(same) >= maxLinksPerKey {
		same[0].Close()
	}
	if unheld := n.linksWhere((*Link).unheld); len(unheld) >= maxUnheld {
		unheld[0].Close()
	}
	if len(n.links) >= maxLinks {
		return fmt.Errorf("this node has %d links already", maxLinks)
	}
	n.links = append(n.links, link)
	return nil
}

func (n *Node) unregister(link *Link) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.links = slices.DeleteFunc(n.links, func(l *Link) bool { return l == link })
}

func listen(address string) (net.Listener, error) {
	listener, err := net.Listen("tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("cannot listen for peers on %s: the port is %w; choose another with FICUS_LISTEN or --listen", address, api.ErrBusy)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot listen for peers on %q: %w", address, err)
	}
	return listener, nil
}

// CheckListen says why Listen would fail at an address, if so.
func CheckListen(address string) error {
	listener, err := listen(address)
	if err != nil {
		return err
	}
	return listener.Close()
}
