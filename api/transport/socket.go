package transport

import (
	"bufio"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	readBuffer  = 64 << 10
	writeBuffer = 256 << 10
	maxUnsent   = 128 << 10
)

var gatherPool = sync.Pool{New: func() any { return new([]byte) }}

// socket is the TCP connection under TLS. It counts bytes, and saves the system
// call that TLS would make for each record of 16 KiB.
type socket struct {
	net.Conn
	reader         *bufio.Reader
	received, sent atomic.Int64

	mu       sync.Mutex
	gathered *[]byte // not nil while writes are held back
}

func newSocket(conn *net.TCPConn) (*socket, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	var limitErr error
	controlErr := raw.Control(func(fd uintptr) { limitErr = errors.Join(limitRetransmission(int(fd)), limitUnsent(int(fd))) })
	keepAliveErr := conn.SetKeepAliveConfig(net.KeepAliveConfig{
		Enable: true, Idle: probeAfter, Interval: probeInterval, Count: int((deadAfter - probeAfter) / probeInterval),
	})
	return &socket{Conn: conn}, errors.Join(controlErr, limitErr, keepAliveErr)
}

// limitUnsent keeps a slow link's queue out of the kernel, where a small reply
// could not overtake a large file.
func limitUnsent(fd int) error {
	return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent)
}

func (s *socket) Read(p []byte) (n int, err error) {
	if s.reader == nil {
		n, err = s.Conn.Read(p)
	} else {
		n, err = s.reader.Read(p)
	}
	s.received.Add(int64(n))
	return n, err
}

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.gathered == nil {
		return s.Conn.Write(p)
	}
	*s.gathered = append(*s.gathered, p...)
	return len(p), nil
}

func (s *socket) gather() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.gathered = gatherPool.Get().(*[]byte)
}

func (s *socket) flush() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	n, err := s.Conn.Write(*s.gathered)
	s.sent.Add(int64(n))
	*s.gathered = (*s.gathered)[:0]
	gatherPool.Put(s.gathered)
	s.gathered = nil
	return err
}

// linkConn is one of a link's two connections, as gRPC sees it.
type linkConn struct {
	*tls.Conn
	socket *socket
	link   *Link
	writer sync.Mutex
}

func (l *linkConn) attach(link *Link) {
	l.link = link
	l.socket.reader = bufio.NewReaderSize(l.socket.Conn, readBuffer)
}

func (l *linkConn) Read(p []byte) (int, error) {
	n, err := l.Conn.Read(p)
	if l.link.allowance.Add(-int64(n)) < 0 {
		n, err = 0, errors.New("a peer sent too much before it was admitted")
	}
	if err != nil {
		l.link.Close()
	}
	return n, err
}

func (l *linkConn) Write(p []byte) (int, error) {
	l.writer.Lock()
	defer l.writer.Unlock()
	l.socket.gather()
	n, err := l.Conn.Write(p)
	return n, errors.Join(err, l.socket.flush())
}

// Close closes the whole link.
func (l *linkConn) Close() error {
	l.link.Close()
	return nil
}

// drop closes without TLS's close_notify, which can block.
func (l *linkConn) drop() { _ = l.socket.Close() }
