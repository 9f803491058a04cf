package blob

import (
	"os"

	"golang.org/x/sys/unix"
)

// startWriteback is a hint that shortens the next fsync, which reports any failure.
func startWriteback(file *os.File, offset, length int64) {
	_ = unix.SyncFileRange(int(file.Fd()), offset, length, unix.SYNC_FILE_RANGE_WRITE)
}

// dropCached is a hint that a synced file will not be read soon.
func dropCached(file *os.File) { _ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) }
