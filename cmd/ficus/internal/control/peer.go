package control

import (
	"errors"
	"net"
)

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
