package transport

import "golang.org/x/sys/unix"

// limitRetransmission is Darwin's spelling of TCP_USER_TIMEOUT.
func limitRetransmission(fd int) error {
	return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_RXT_CONNDROPTIME, int(deadAfter.Seconds()))
}
