package logical

import (
	"errors"
	"io"
	"math"
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
)

// Linux's values, which the protocol carries on every system.
const (
	seekData = 3
	seekHole = 4

	keepSize  = 0x01
	punchHole = 0x02
	zeroRange = 0x10
)

// openFile is one of the kernel's handles on a regular file.
type openFile struct {
	api.File
	node   *node
	access api.Access
	// disarmed says that the file is known to have no capabilities left to drop.
	disarmed atomic.Bool
}

func (fs *filesystem) opened(f *openFile, out *fuse.OpenOut) {
	out.Fh, out.OpenFlags = fs.nodes.addFile(f), fuse.FOPEN_KEEP_CACHE
	if f.access == api.ReadOnly {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
}

func (fs *filesystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	f := &openFile{node: fs.nodes.get(in.NodeId)}
	if in.Flags&syscall.O_ACCMODE != syscall.O_RDONLY || in.Flags&syscall.O_TRUNC != 0 {
		f.access = api.ReadWrite
	}
	var err error
	if f.File, err = fs.files.Open(f.node.object, f.node.generation, f.access); err != nil {
		return fs.status(err)
	}
	if in.Flags&syscall.O_TRUNC != 0 {
		if err := errors.Join(f.Truncate(0), fs.disarm(f, in.Mode&fuse.OPEN_KILL_SUIDGID != 0)); err != nil {
			return fs.status(errors.Join(err, f.Close()))
		}
	}
	fs.opened(f, out)
	return fuse.OK
}

func (fs *filesystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	epoch := fs.caches.epoch.Load()
	file, stat, err := fs.files.CreateFile(fs.place(in.NodeId, name), fs.spec(&in.InHeader, api.KindFile, in.Mode))
	if errors.Is(err, api.ErrExists) && in.Flags&syscall.O_EXCL == 0 {
		// It has just come from a peer. The kernel looks again, and opens that.
		err = api.ErrStale
	}
	if err != nil {
		return fs.status(err)
	}
	f := &openFile{File: file, node: fs.enter(&stat, epoch, &out.EntryOut), access: api.ReadWrite}
	f.disarmed.Store(true)
	fs.opened(f, &out.OpenOut)
	return fuse.OK
}

func (fs *filesystem) Tmpfile(cancel <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return fs.Create(cancel, in, "", out)
}

func (fs *filesystem) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	n, err := fs.nodes.file(in.Fh).ReadAt(buf, int64(in.Offset))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fs.status(err)
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (fs *filesystem) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	f := fs.nodes.file(in.Fh)
	if err := fs.disarm(f, in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0); err != nil {
		return 0, fs.status(err)
	}
	n, err := f.WriteAt(data, int64(in.Offset))
	if n > 0 {
		err = nil // a short write; the next one gets the error
	}
	return uint32(n), fs.status(err)
}

// disarm takes from a file that is being changed its capabilities and, if the
// writer is not privileged, its setuid and setgid bits.
func (fs *filesystem) disarm(f *openFile, unprivilegedWriter bool) error {
	if !f.disarmed.Swap(true) {
		if err := fs.dropCapabilities(f.node); err != nil {
			return err
		}
	}
	told, _ := fs.nodes.told(f.node)
	mode := unprivileged(told.Mode)
	if !unprivilegedWriter || mode == nil {
		return nil
	}
	stat, err := f.SetAttr(api.AttrChange{Mode: mode})
	if err == nil {
		fs.nodes.tell(f.node, &stat)
		fs.server.InodeNotify(uint64(f.node.id), -1, 0) // for attributes alone it takes no lock
	}
	return err
}

func (fs *filesystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	if f := fs.nodes.file(in.Fh); f != nil && f.access == api.ReadWrite {
		return fs.status(f.Flush())
	}
	return fuse.OK
}

func (fs *filesystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.status(fs.nodes.file(in.Fh).Sync())
}

// Release cannot report a failure, but a file that could not be sealed is tried again.
func (fs *filesystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	fs.status(fs.nodes.removeFile(in.Fh).Close())
}

func (fs *filesystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	region := api.RegionData
	switch {
	case in.Whence != seekData && in.Whence != seekHole:
		return fuse.EINVAL
	case in.Offset > math.MaxInt64:
		return fs.status(api.ErrNoData)
	case in.Whence == seekHole:
		region = api.RegionHole
	}
	offset, err := fs.nodes.file(in.Fh).Next(int64(in.Offset), region)
	out.Offset = uint64(offset)
	return fs.status(err)
}

// Fallocate reserves nothing, as every write goes to a new place on the disk. It
// only checks that the room is there now.
func (fs *filesystem) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	if in.Mode&^(keepSize|punchHole|zeroRange) != 0 {
		return fuse.ENOTSUP
	}
	f, offset, length := fs.nodes.file(in.Fh), int64(in.Offset), int64(in.Length)
	stat, err := f.Stat()
	if err == nil && in.Mode&(punchHole|zeroRange) != 0 {
		err = f.Zero(offset, length)
	} else if err == nil {
		var space api.Space
		if space, err = fs.files.Space(); err == nil && length-stat.Stored > space.Free {
			err = api.ErrNoSpace
		}
	}
	if err == nil && in.Mode&keepSize == 0 && offset+length > stat.Size {
		err = f.Truncate(offset + length)
	}
	return fs.status(err)
}
