package bulk

import (
	"os"

	"golang.org/x/sys/unix"
)

func syncDisk(on *os.File) error { return os.NewSyscallError("syncfs", unix.Syncfs(int(on.Fd()))) }
