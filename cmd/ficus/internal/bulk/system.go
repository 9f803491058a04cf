package bulk

import (
	"errors"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"ficus/api"
)

var fullDisk = []error{unix.ENOSPC, unix.EDQUOT}

var typeBits = map[api.Kind]uint32{
	api.KindFile: unix.S_IFREG, api.KindDir: unix.S_IFDIR, api.KindSymlink: unix.S_IFLNK, api.KindFIFO: unix.S_IFIFO,
	api.KindSocket: unix.S_IFSOCK, api.KindCharDevice: unix.S_IFCHR, api.KindBlockDevice: unix.S_IFBLK,
}

// openAt opens an entry of a folder, never through a symlink. Working from open
// folders also lets paths be longer than the system's limit.
func openAt(dir *os.File, name string, flags int) (*os.File, error) {
	fd, err := unix.Openat(int(dir.Fd()), name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

// readXattrs uses the path for a file that is not open, such as a FIFO.
func readXattrs(s *source, buffer []byte) (map[string][]byte, error) {
	list, get := func(to []byte) (int, error) { return unix.Llistxattr(s.path, to) }, func(name string, to []byte) (int, error) { return unix.Lgetxattr(s.path, name, to) }
	if s.file != nil {
		fd := int(s.file.Fd())
		list, get = func(to []byte) (int, error) { return unix.Flistxattr(fd, to) }, func(name string, to []byte) (int, error) { return unix.Fgetxattr(fd, name, to) }
	}
	n, err := list(buffer[:api.MaxXattrValue])
	if errors.Is(err, unix.ENOTSUP) || err == nil && n == 0 {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	xattrs := map[string][]byte{}
	for name := range strings.SplitSeq(string(buffer[:n-1]), "\x00") {
		if n, err = get(name, buffer[:api.MaxXattrValue]); err != nil {
			return nil, err
		}
		xattrs[name] = append([]byte{}, buffer[:n]...)
	}
	return xattrs, nil
}
