package transport

import (
	"context"
	"errors"
	"math"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/experimental"

	"ficus/api"
	"ficus/api/transport/peerpb"
)

// Link joins this daemon to one run of another. It consists of two connections that open and
// close together: each side calls on one and serves on the other.
//
// Until somebody calls Hold, the peer is not admitted to anything, so the link may carry only
// a few bytes and soon expires.
type Link struct {
	key                api.NodeKey
	instance           Instance
	address            string
	calling, serving   *linkConn
	client             peerpb.PeerClient
	guest              peerpb.GuestClient
	ctx                context.Context
	cancel             context.CancelFunc
	compressor         compressor
	outgoing, incoming *throttle    // shared by all of the node's links
	allowance          atomic.Int64 // bytes that the other side may still send

	mu     sync.Mutex
	holds  int
	expiry *time.Timer
}

// newLink takes over both halves, even if it fails.
func (n *Node) newLink(online context.Context, calling, serving halfLink, address string) (*Link, error) {
	link := &Link{key: calling.key, instance: calling.remote.Instance, address: address, calling: calling.conn, serving: serving.conn}
	link.outgoing, link.incoming = &n.outgoing, &n.incoming
	link.ctx, link.cancel = context.WithCancel(online)
	link.allowance.Store(unadmittedBytes)
	link.expiry = time.AfterFunc(unadmittedTime, link.Close)
	link.calling.attach(link)
	link.serving.attach(link)
	client, err := link.newClient()
	if err != nil {
		link.Close()
		return nil, err
	}
	link.client, link.guest = peerpb.NewPeerClient(client), peerpb.NewGuestClient(client)
	server := newServer(link, n.handler, n.log)
	n.work.Go(func() {
		// Serve returns when the link closes, and has nothing to add to that.
		_ = server.Serve(&connListener{link: link})
		link.Close()
		link.expiry.Stop()
		_ = client.Close()
		server.Stop()
		n.unregister(link)
	})
	if err := n.register(link); err != nil {
		link.Close()
		return nil, err
	}
	client.Connect()
	return link, nil
}

func (l *Link) newClient() (*grpc.ClientConn, error) {
	var taken atomic.Bool
	return grpc.NewClient("passthrough:///ficus",
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) {
			if taken.Swap(true) {
				l.Close()
				return nil, errors.New("the link is closed")
			}
			return l.calling, nil
		}),
		grpc.WithTransportCredentials(insecure.NewCredentials()), // the connection is TLS already
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: backoff.DefaultConfig, MinConnectTimeout: handshakeTimeout}),
		grpc.WithNoProxy(), grpc.WithDisableRetry(), grpc.WithDisableServiceConfig(), grpc.WithIdleTimeout(0),
		grpc.WithStaticStreamWindowSize(replyWindow), grpc.WithStaticConnWindowSize(connWindow),
		grpc.WithReadBufferSize(0), grpc.WithWriteBufferSize(writeBuffer), experimental.WithBufferPool(buffers),
		grpc.WithMaxHeaderListSize(maxHeaders),
		grpc.WithDefaultCallOptions(grpc.ForceCodecV2(newCodec()),
			grpc.MaxCallRecvMsgSize(api.MaxMessage), grpc.MaxCallSendMsgSize(api.MaxMessage)))
}

// Key is what the other side proved in the handshake.
func (l *Link) Key() api.NodeKey { return l.key }

// Instance names the run of the daemon at the other side.
func (l *Link) Instance() Instance { return l.instance }

// Address is where the other side was dialled or, if it dialled, where it seems
// to listen.
func (l *Link) Address() string { return l.address }

// Local is the address of this host that the link uses.
func (l *Link) Local() netip.Addr { return addrPort(l.calling.LocalAddr()).Addr() }

// Done is closed when the link is.
func (l *Link) Done() <-chan struct{} { return l.ctx.Done() }

// Close closes the link and aborts all calls on it. It does not wait.
func (l *Link) Close() {
	l.cancel()
	l.calling.drop()
	l.serving.drop()
}

// Hold lifts the byte and time limits of a new link, until release is called.
func (l *Link) Hold() (release func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.holds++
	l.expiry.Stop()
	l.allowance.Store(math.MaxInt64)
	return sync.OnceFunc(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.holds--; l.holds == 0 && l.ctx.Err() == nil {
			l.expiry.Reset(lingerTime)
			l.allowance.Store(unadmittedBytes)
		}
	})
}

// InUse reports whether the link is held, and so is not about to be closed.
func (l *Link) InUse() bool { return !l.unheld() }

func (l *Link) unheld() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.holds == 0
}

// connListener hands gRPC the one connection that a link's server has.
type connListener struct {
	link  *Link
	taken bool
}

func (l *connListener) Accept() (net.Conn, error) {
	if !l.taken {
		l.taken = true
		return l.link.serving, nil
	}
	<-l.link.Done()
	return nil, net.ErrClosed
}

func (l *connListener) Close() error   { return l.link.serving.Close() }
func (l *connListener) Addr() net.Addr { return l.link.serving.LocalAddr() }
