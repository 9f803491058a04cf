package kv

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// allocate backs the first size bytes of a file with blocks, where the filesystem can.
func allocate(file *os.File, size int64) error {
	for {
		switch err := unix.Fallocate(int(file.Fd()), 0, 0, size); {
		case errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.EOPNOTSUPP):
			return nil
		default:
			return os.NewSyscallError("fallocate", err)
		}
	}
}
