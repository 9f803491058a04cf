package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"syscall"
	"time"

	"ficus/api"
	"ficus/api/identity"
)

const (
	// headStart is how long an address is tried alone before the next joins in.
	headStart = 30 * time.Millisecond
	// An attempt older than this may be waiting out SYN backoff, and is not shared.
	freshAttempt = 500 * time.Millisecond
)

// ErrNoAddress is the result of a Dial that was given none.
var ErrNoAddress = fmt.Errorf("%w: no address is known", api.ErrUnreachable)

var errHungUp = errors.New("it hung up, as a node does that is offline")

type target struct {
	key     api.NodeKey
	address string
}

// attempt is one dial of one address. It outlives its caller, so that a link that took too
// long for one caller is ready for the next.
type attempt struct {
	began time.Time
	done  chan struct{}
	link  *Link
	err   error
}

// Dial links to the node with key, at whichever address answers first. It also
// tells failed about each address that fails meanwhile. The error wraps
// api.ErrUnreachable.
func (n *Node) Dial(ctx context.Context, key api.NodeKey, addresses []string, failed func(address string, err error)) (*Link, error) {
	type result struct {
		address string
		*attempt
	}
	results := make(chan result, len(addresses))
	next := time.NewTimer(0)
	defer next.Stop()
	var reason error
	for started, ended := 0, 0; ended < len(addresses); {
		select {
		case <-next.C:
			if started == len(addresses) {
				continue
			}
			address := addresses[started]
			try, err := n.attempt(target{key, address})
			if err != nil {
				return nil, err
			}
			started++
			next.Reset(headStart)
			go func() {
				<-try.done
				results <- result{address, try}
			}()
		case try := <-results:
			if try.err == nil {
				return try.link, nil
			}
			failed(try.address, try.err)
			if reason == nil || errors.Is(try.err, ErrVersion) {
				reason = fmt.Errorf("%w at %s: %w", api.ErrUnreachable, try.address, try.err)
			}
			ended++
			next.Reset(0)
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: no answer at %q", api.ErrUnreachable, addresses)
		}
	}
	return nil, cmp.Or(reason, ErrNoAddress)
}

func (n *Node) attempt(to target) (*attempt, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	online := n.online
	if online == nil {
		return nil, ErrOffline
	}
	if try := n.attempts[to]; try != nil && time.Since(try.began) < freshAttempt {
		return try, nil
	}
	try := &attempt{began: time.Now(), done: make(chan struct{})}
	n.attempts[to] = try
	n.work.Go(func() {
		try.link, try.err = n.connect(online, to)
		try.err = withoutAddresses(try.err)
		n.mu.Lock()
		defer n.mu.Unlock()
		if n.attempts[to] == try {
			delete(n.attempts, to)
		}
		close(try.done)
	})
	return try, nil
}

// connect opens both connections at once, which saves a round trip. A host name may resolve to
// several hosts, so in that case the second dials the address that the first reached.
func (n *Node) connect(online context.Context, to target) (*Link, error) {
	ctx, cancel := context.WithTimeout(online, handshakeTimeout)
	defer cancel()
	id := rand.Uint64()
	shake := func(conn *net.TCPConn, protocol string) (halfLink, error) {
		return n.handshake(ctx, conn, id, func(c net.Conn) *tls.Conn { return tls.Client(c, n.identity.ClientTLS(to.key, protocol)) })
	}
	var calling, serving halfLink
	var second chan error
	openSecond := func(address string) {
		second = make(chan error)
		go func() {
			conn, err := dialTCP(ctx, address)
			if err == nil {
				serving, err = shake(conn, dialerServes)
			}
			second <- err
		}()
	}
	if _, err := netip.ParseAddrPort(to.address); err == nil {
		openSecond(to.address)
	}
	first, err := dialTCP(ctx, to.address)
	if err == nil {
		if second == nil {
			openSecond(first.RemoteAddr().String())
		}
		calling, err = shake(first, dialerCalls)
	}
	if err != nil {
		if cancel(); second != nil && <-second == nil {
			serving.conn.drop()
		}
		return nil, err
	}
	if err := <-second; err != nil {
		calling.conn.drop()
		return nil, err
	}
	return n.newLink(online, calling, serving, to.address)
}

func dialTCP(ctx context.Context, address string) (*net.TCPConn, error) {
	dialer := net.Dialer{Timeout: connectTimeout, KeepAlive: -1}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}

// withoutAddresses drops the socket addresses from an error, which differ on every try.
func withoutAddresses(err error) error {
	if errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) || errors.Is(err, io.EOF) {
		return errHungUp
	}
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		return failure.Err
	}
	return err
}

// IsMisdirected reports whether a dial failed because someone else answered.
// Trying again soon would cost both sides a handshake for nothing.
func IsMisdirected(err error) bool {
	return errors.Is(err, identity.ErrWrongKey) || errors.Is(err, errSelf)
}
