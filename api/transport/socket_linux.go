package transport

import "golang.org/x/sys/unix"

// limitRetransmission gives up on data that stays unacknowledged. Keepalive does
// not: it probes only a connection with nothing to send.
func limitRetransmission(fd int) error {
	return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadAfter.Milliseconds()))
}
