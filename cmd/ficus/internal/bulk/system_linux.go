package bulk

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

func syncDisk(on *os.File) error { return os.NewSyscallError("syncfs", unix.Syncfs(int(on.Fd()))) }

// hasWriter asks for a lease, which is refused while any program has the file open for writing,
// if only through a mapping. Only the file's owner may ask.
func hasWriter(file *os.File) bool {
	_, err := unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	if err == nil {
		_, _ = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_UNLCK) // closing the file ends it too
	}
	return errors.Is(err, unix.EAGAIN)
}

// isImmutable reports whether chattr has made a file immutable or append-only.
func isImmutable(file *os.File) bool {
	var info unix.Statx_t
	err := unix.Statx(int(file.Fd()), "", unix.AT_EMPTY_PATH, 0, &info)
	return err == nil && info.Attributes&(unix.STATX_ATTR_IMMUTABLE|unix.STATX_ATTR_APPEND) != 0
}
