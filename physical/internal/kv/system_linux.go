package kv

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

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

// dropMappedPages takes this process's mappings of the tables in dir out of its resident set.
// Held tables must stay mapped during the call, and get MADV_DONTNEED. The others, which a
// compaction has written, may be unmapped meanwhile. They get MADV_PAGEOUT, which is safe on
// any mapping but also empties the page cache, so it is used only when they are large.
func dropMappedPages(dir string, held map[string]bool) error {
	mappings, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		return err
	}
	var loose uintptr
	for line := range strings.Lines(string(mappings)) {
		_, path, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " /")
		if path = "/" + path; filepath.Dir(path) != dir || filepath.Ext(path) != ".sst" {
			continue
		}
		var start, end uintptr
		if _, err := fmt.Sscanf(line, "%x-%x rw-s", &start, &end); err != nil {
			return err
		}
		if held[path] {
			err = errors.Join(err, advise(start, end, unix.MADV_DONTNEED))
		} else if loose += end - start; loose > largeDatabase {
			err = errors.Join(err, advise(start, end, unix.MADV_PAGEOUT))
		}
	}
	return err
}

func advise(start, end, advice uintptr) error {
	if _, _, errno := unix.Syscall(unix.SYS_MADVISE, start, end-start, advice); errno != 0 {
		return os.NewSyscallError("madvise", errno)
	}
	return nil
}

// writesInPlace reports whether a file's filesystem overwrites allocated blocks.
func writesInPlace(file *os.File) bool {
	var stat unix.Statfs_t
	return unix.Fstatfs(int(file.Fd()), &stat) == nil &&
		(stat.Type == unix.EXT4_SUPER_MAGIC || stat.Type == unix.XFS_SUPER_MAGIC || stat.Type == unix.TMPFS_MAGIC)
}

// rootFree counts the blocks that ext4 keeps for root, less those that it keeps
// for itself: 2% of the disk, up to 4,096.
func rootFree(stat *unix.Statfs_t) int64 {
	if stat.Type != unix.EXT4_SUPER_MAGIC {
		return 0
	}
	return int64((stat.Bfree - min(stat.Bfree, stat.Blocks/45, 4096)) * uint64(stat.Bsize))
}
