package bulk

import (
	"os"

	"golang.org/x/sys/unix"
)

// syncDisk has no call for one disk. So it writes out all of them, and then has
// this one's drive empty its cache, which File.Sync does here.
func syncDisk(on *os.File) error {
	if err := unix.Sync(); err != nil {
		return os.NewSyscallError("sync", err)
	}
	return on.Sync()
}

func hasWriter(*os.File) bool { return false }

func isImmutable(*os.File) bool { return false }
