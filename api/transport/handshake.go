package transport

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"strings"

	"ficus/api"
	"ficus/api/identity"
)

// A connection's ALPN name says what the dialler does on it.
const (
	dialerCalls  = "ficus/" + Version + "/call"
	dialerServes = "ficus/" + Version + "/serve"
)

var (
	// errSelf says that an address leads back to this very daemon.
	errSelf = errors.New("the address is this node's own")
	// ErrVersion says that the other side speaks another protocol.
	ErrVersion = errors.New("it does not speak version " + Version + " of the Ficus protocol; run the same version on both nodes")
)

// Instance tells apart runs of a daemon, and so two copies of one node.
type Instance uint64

// preamble is what each side sends first on a connection.
type preamble struct {
	Instance Instance
	Link     uint64 // chosen by the dialler, the same on both connections
	Port     uint16 // where the sender listens
}

// halfLink is a connection that has finished its handshake, and is to be paired with another.
type halfLink struct {
	conn     *linkConn
	key      api.NodeKey
	protocol string
	remote   preamble
}

// handshake sets up TLS on conn and exchanges preambles. It closes conn unless it succeeds.
func (n *Node) handshake(ctx context.Context, conn *net.TCPConn, link uint64, secure func(net.Conn) *tls.Conn) (halfLink, error) {
	abandon := func() { _ = conn.Close() }
	keep := context.AfterFunc(ctx, abandon)
	half, err := n.exchangePreambles(conn, link, secure)
	if !keep() {
		err = fmt.Errorf("no handshake: %w", context.Cause(ctx))
	}
	if err != nil {
		abandon()
	}
	return half, err
}

func (n *Node) exchangePreambles(conn *net.TCPConn, link uint64, secure func(net.Conn) *tls.Conn) (halfLink, error) {
	socket, err := newSocket(conn)
	if err != nil {
		return halfLink{}, err
	}
	secured := secure(socket)
	if err := secured.Handshake(); err != nil {
		// crypto/tls does not export the alerts that it receives.
		if strings.HasSuffix(err.Error(), "no application protocol") {
			return halfLink{}, ErrVersion
		}
		return halfLink{}, err
	}
	state := secured.ConnectionState()
	half := halfLink{conn: &linkConn{Conn: secured, socket: socket}, protocol: state.NegotiatedProtocol}
	if half.protocol == "" {
		return halfLink{}, ErrVersion
	}
	if half.key, err = identity.PeerKey(state); err != nil {
		return halfLink{}, err
	}
	if err := binary.Write(secured, binary.BigEndian, preamble{n.instance, link, n.Address().Port()}); err != nil {
		return halfLink{}, err
	}
	if err := binary.Read(secured, binary.BigEndian, &half.remote); err != nil {
		return halfLink{}, err
	}
	if half.remote.Instance == n.instance {
		return halfLink{}, errSelf
	}
	return half, nil
}
