// Package control connects commands to the daemon, by gRPC on a Unix socket that
// only its owner may use.
package control

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

const (
	socketName = "control.sock"
	// releaseName is a file that says which release listens there.
	releaseName = "control.release"
	// maxSocketPath is what a socket address holds on every system.
	maxSocketPath = 103
)

// ErrNotRunning says that no daemon answers for a home.
var ErrNotRunning = errors.New("the daemon is not running")

// atSocket gives use an address for a home's socket, however long that path is.
func atSocket(home string, use func(address string) error) error {
	if path := filepath.Join(home, socketName); len(path) <= maxSocketPath {
		return use(path)
	}
	dir, err := os.Open(home)
	if err != nil {
		return err
	}
	return errors.Join(use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName)), dir.Close())
}

// Listen opens a home's socket. The caller holds the home's lock, so any socket
// that is there already is a dead daemon's.
func Listen(home, release string) (net.Listener, error) {
	// A full disk must not keep the daemon from starting, and costs only a warning.
	_ = os.WriteFile(filepath.Join(home, releaseName), []byte(release), 0o600)
	l := &listener{path: filepath.Join(home, socketName)}
	if err := os.Remove(l.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	err := atSocket(home, func(address string) (err error) {
		l.UnixListener, err = net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: address})
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("open the control socket: %w", err)
	}
	l.SetUnlinkOnClose(false)
	if err := os.Chmod(l.path, 0o600); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

type listener struct {
	*net.UnixListener
	path string
}

// Accept turns other users away, whatever the modes of the socket and the home.
func (l *listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		if uid, err := peerUser(conn); err == nil && uid == os.Geteuid() {
			return conn, nil
		}
		_ = conn.Close() // nothing was written
	}
}

func (l *listener) Close() error { return errors.Join(l.UnixListener.Close(), os.Remove(l.path)) }

// Client is a connection to the daemon.
type Client struct {
	ControlClient
	// Release is the daemon's, or empty if that is not known.
	Release string
	conn    *grpc.ClientConn
}

// Dial connects to a home's daemon, or fails with ErrNotRunning.
func Dial(home string) (*Client, error) {
	var conn *net.UnixConn
	err := atSocket(home, func(address string) (err error) {
		conn, err = net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: address})
		return err
	})
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, ErrNotRunning
	case err != nil:
		return nil, fmt.Errorf("cannot reach the daemon of %s: %w", home, err)
	}
	if uid, err := peerUser(conn); err != nil || uid != os.Geteuid() {
		return nil, errors.Join(fmt.Errorf("the daemon of %s belongs to user %d, and serves no other", home, uid), err, conn.Close())
	}
	once := make(chan net.Conn, 1)
	once <- conn
	close(once)
	client, err := grpc.NewClient("passthrough:///ficus",
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithIdleTimeout(0), grpc.WithNoProxy(),
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) {
			if conn, first := <-once; first {
				return conn, nil
			}
			return nil, ErrNotRunning
		}))
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	release, _ := os.ReadFile(filepath.Join(home, releaseName))
	return &Client{ControlClient: NewControlClient(client), Release: string(release), conn: client}, nil
}

// Close ends the connection.
func (c *Client) Close() error { return c.conn.Close() }

// peerUser asks the kernel who is at the other end.
func peerUser(conn *net.UnixConn) (uid int, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return -1, err
	}
	uid = -1
	controlErr := raw.Control(func(fd uintptr) { uid, err = socketUser(int(fd)) })
	return uid, errors.Join(err, controlErr)
}
