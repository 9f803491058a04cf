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

// half is a connection that has shaken hands, and is to be paired with another.
type half struct {
	lane     *lane
	key      api.NodeKey
	protocol string
	remote   preamble
}

// shake secures conn and trades preambles. It closes conn unless it succeeds.
func (n *Node) shake(ctx context.Context, conn *net.TCPConn, link uint64, secure func(net.Conn) *tls.Conn) (half, error) {
	abandon := func() { _ = conn.Close() }
	keep := context.AfterFunc(ctx, abandon)
	shaken, err := n.introduce(conn, link, secure)
	if !keep() {
		err = fmt.Errorf("no handshake: %w", context.Cause(ctx))
	}
	if err != nil {
		abandon()
	}
	return shaken, err
}

func (n *Node) introduce(conn *net.TCPConn, link uint64, secure func(net.Conn) *tls.Conn) (half, error) {
	socket, err := newSocket(conn)
	if err != nil {
		return half{}, err
	}
	secured := secure(socket)
	if err := secured.Handshake(); err != nil {
		// crypto/tls does not export the alerts that it receives.
		if strings.HasSuffix(err.Error(), "no application protocol") {
			return half{}, ErrVersion
		}
		return half{}, err
	}
	state := secured.ConnectionState()
	shaken := half{lane: &lane{Conn: secured, socket: socket}, protocol: state.NegotiatedProtocol}
	if shaken.protocol == "" {
		return half{}, ErrVersion
	}
	if shaken.key, err = identity.PeerKey(state); err != nil {
		return half{}, err
	}
	if err := binary.Write(secured, binary.BigEndian, preamble{n.instance, link, n.Address().Port()}); err != nil {
		return half{}, err
	}
	if err := binary.Read(secured, binary.BigEndian, &shaken.remote); err != nil {
		return half{}, err
	}
	if shaken.remote.Instance == n.instance {
		return half{}, errSelf
	}
	return shaken, nil
}
