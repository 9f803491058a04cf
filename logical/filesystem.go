package logical

import (
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
	"ficus/logical/internal/locks"
)

const blockSize = 4096

// filesystem turns FUSE requests into calls of api.Files. Only a wait for a lock can be
// interrupted, because any signal in the caller sends an interrupt and a change must not stop
// halfway.
type filesystem struct {
	fuse.RawFileSystem // answers ENOSYS, and the kernel falls back
	files              api.Files
	log                *slog.Logger
	nodes              *nodeTable
	caches             *caches
	locks              locks.Table
	guards             locks.Guards
	server             *fuse.Server
}

func newFilesystem(files api.Files, log *slog.Logger) *filesystem {
	nodes := newNodeTable()
	return &filesystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), files: files, log: log,
		nodes: nodes, caches: newCaches(nodes),
	}
}

func (fs *filesystem) Init(server *fuse.Server) { fs.server = server }

func (fs *filesystem) Forget(id, lookups uint64) { fs.nodes.forget(id, lookups) }

// closeAll closes the files that the kernel went away without releasing.
func (fs *filesystem) closeAll() {
	fs.nodes.Lock()
	handles := slices.Collect(maps.Keys(fs.nodes.files))
	fs.nodes.Unlock()
	for _, handle := range handles {
		fs.Release(nil, &fuse.ReleaseIn{Fh: uint64(handle)})
	}
}

func (fs *filesystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	space, err := fs.files.Space()
	free := uint64(max(0, space.Free)) / blockSize
	*out = fuse.StatfsOut{
		Bsize: blockSize, Frsize: blockSize, NameLen: api.MaxName,
		Blocks: uint64(space.Total) / blockSize, Bfree: free, Bavail: free, Files: uint64(space.Objects) + free, Ffree: free,
	}
	return fs.status(err)
}

// errnos is the one table that says how programs see each kind of failure.
var errnos = map[api.Error]syscall.Errno{
	api.ErrNotFound:    syscall.ENOENT,
	api.ErrExists:      syscall.EEXIST,
	api.ErrNotDir:      syscall.ENOTDIR,
	api.ErrIsDir:       syscall.EISDIR,
	api.ErrNotEmpty:    syscall.ENOTEMPTY,
	api.ErrInvalid:     syscall.EINVAL,
	api.ErrNameTooLong: syscall.ENAMETOOLONG,
	api.ErrTooBig:      syscall.EFBIG,
	api.ErrTooManyLink: syscall.EMLINK,
	api.ErrNoAttr:      syscall.Errno(fuse.ENOATTR),
	api.ErrNoData:      syscall.ENXIO,
	api.ErrBusy:        syscall.EBUSY,
	api.ErrStale:       syscall.ESTALE, // the kernel looks the path up again
	api.ErrReadOnly:    syscall.EROFS,
	api.ErrNoSpace:     syscall.ENOSPC,
	api.ErrDenied:      syscall.EPERM,

	api.ErrCrossVolume: syscall.EXDEV,
	api.ErrLoop:        syscall.ELOOP,
	api.ErrTooManyOpen: syscall.ENFILE,
	api.ErrUnreachable: syscall.EHOSTUNREACH,

	api.ErrLocked:   syscall.EAGAIN,
	api.ErrLockLost: syscall.ENOLCK,
	api.ErrDeadlock: syscall.EDEADLK,
	api.ErrCanceled: syscall.EINTR,
}

// status converts an error to an errno. It logs those that become EIO.
func (fs *filesystem) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if kind, ok := errors.AsType[api.Error](err); ok && errnos[kind] != 0 {
		return fuse.Status(errnos[kind])
	}
	if !errors.Is(err, api.ErrClosed) {
		fs.log.Error("a file operation failed", "error", err)
	}
	return fuse.EIO
}

func oneLine(err error) string { return strings.Join(strings.Fields(err.Error()), " ") }
