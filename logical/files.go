package logical

import (
	"cmp"
	"errors"
	"io"
	"math"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
	"ficus/logical/internal/locks"
)

// openFile is one of the kernel's handles on a regular file.
type openFile struct {
	api.File
	node   *node
	object api.ObjectID
	access api.Access
	// otherVersion says that the file is a successor of the node's, and so must not use the
	// node's page cache.
	otherVersion bool
	// direct says that it bypasses the page cache, for any reason. The kernel then leaves
	// O_SYNC to us.
	direct bool
	// capsDropped says that the file is known to have no capabilities left to drop.
	capsDropped atomic.Bool
	// mapped says that it was written through a mapping, which can outlast Flush.
	mapped atomic.Bool
	// opener is nil unless the file is open to read and write, as a writable mapping needs.
	opener *opener
}

// inStrictFolder is also true of a guest's file, which is no api.StrictFile.
func (fs *filesystem) inStrictFolder(f *openFile) bool {
	cached, _ := fs.nodes.cachedStat(f.node)
	return cached.Care != api.Ordinary || api.StrictOf(f.File) != nil
}

func (fs *filesystem) opened(f *openFile, in *fuse.InHeader, flags uint32, out *fuse.OpenOut) {
	if flags&syscall.O_ACCMODE == syscall.O_RDWR {
		f.opener = openerOf(in.Pid)
	}
	out.Fh, out.OpenFlags = fs.nodes.addFile(f, in.Pid), fuse.FOPEN_KEEP_CACHE
	if f.access == api.ReadOnly && len(fs.locks.On(f.object)) == 0 {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
	// The kernel cannot know where a file ends that other nodes append to.
	if f.direct = f.otherVersion || flags&syscall.O_APPEND != 0 && fs.inStrictFolder(f); f.direct {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
}

func (fs *filesystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	n := fs.nodes.get(in.NodeId)
	f := &openFile{node: n, object: n.object}
	if in.Flags&syscall.O_ACCMODE != syscall.O_RDONLY || in.Flags&syscall.O_TRUNC != 0 {
		f.access = api.ReadWrite
	}
	var err error
	if f.File, err = fs.files.Open(n.object, n.generation, f.access); err == nil {
		if err = fs.revalidate(n, in.Pid); err != nil {
			fs.status(f.Close())
		}
	}
	for tries := 0; errors.Is(err, api.ErrStale) && tries < maxSuccessors; tries++ {
		next, found := fs.successor(n, in.Pid)
		if !found {
			break
		}
		f.object, f.otherVersion = next.ID, true
		f.File, err = fs.files.Open(next.ID, next.Generation, f.access)
	}
	if err != nil {
		return fs.status(err)
	}
	if in.Flags&syscall.O_TRUNC != 0 {
		if err := errors.Join(truncate(f, 0), fs.dropPrivileges(f, in.Mode&fuse.OPEN_KILL_SUIDGID != 0)); err != nil {
			return fs.status(errors.Join(err, f.Close()))
		}
	}
	fs.opened(f, &in.InHeader, in.Flags, out)
	return fuse.OK
}

// truncate updates the modification time even if the file has that size already.
func truncate(file api.File, size int64) error {
	stat, err := file.Stat()
	if err != nil {
		return err
	}
	if stat.Size != size {
		return file.Truncate(size)
	}
	// In a strict folder this moves the file to the latest version, whose size may differ.
	if stat, err = file.SetAttr(api.AttrChange{Mtime: new(api.TimeOf(time.Now()))}); err == nil && stat.Care != api.Ordinary && stat.Size != size {
		return file.Truncate(size)
	}
	return err
}

func (fs *filesystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	epoch, at := fs.caches.epoch.Load(), fs.place(in.NodeId, name)
	if err := fs.revalidate(fs.nodes.get(in.NodeId), in.Pid); err != nil {
		return fs.status(err)
	}
	file, stat, err := fs.files.CreateFile(at, fs.spec(&in.InHeader, api.KindFile, in.Mode))
	if errors.Is(err, api.ErrExists) && in.Flags&syscall.O_EXCL == 0 {
		// It has just come from a peer. The kernel looks again, and opens that.
		err = api.ErrStale
	}
	if err != nil {
		return fs.status(err)
	}
	f := &openFile{File: file, node: fs.fillEntry(at, &stat, epoch, &out.EntryOut), object: stat.ID, access: api.ReadWrite}
	f.capsDropped.Store(true)
	fs.opened(f, &in.InHeader, in.Flags, &out.OpenOut)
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
	if err := fs.dropPrivileges(f, in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0); err != nil {
		return 0, fs.status(err)
	}
	if in.WriteFlags&fuse.WRITE_CACHE != 0 {
		f.mapped.Store(true)
	}
	n, err := fs.write(f, in, data)
	if n > 0 {
		err = nil // a short write; the next one gets the error
	}
	if f.direct && in.Flags&syscall.O_DSYNC != 0 && err == nil {
		if status := fs.afterSeal(f, f.Sync()); status != fuse.OK {
			return 0, status
		}
	}
	return uint32(n), fs.status(err)
}

// write sends an append to the file's real end. The kernel computed the offset from the size
// that it last saw, which another node, a guest or another mount may have changed.
func (fs *filesystem) write(f *openFile, in *fuse.WriteIn, data []byte) (int, error) {
	offset, strict := int64(in.Offset), fs.inStrictFolder(f)
	if in.WriteFlags&fuse.WRITE_CACHE != 0 || !strict && in.Flags&syscall.O_APPEND == 0 {
		return f.WriteAt(data, offset)
	}
	// asksToAppend is slow, and needless if the offset is the end anyway.
	if (strict || !endsAt(f, offset)) && !asksToAppend(in.Pid, in.Flags) {
		return f.WriteAt(data, offset)
	}
	n, err := f.WriteAt(data, api.AtEnd)
	if n == 0 && errors.Is(err, api.ErrInvalid) { // a host of the first release does not support AtEnd
		var stat api.Stat
		if stat, err = f.Stat(); err == nil {
			n, err = f.WriteAt(data, stat.Size)
		}
	}
	if n > 0 && !f.direct && !endsAt(f, offset+int64(n)) {
		fs.caches.invalidateChanges([]api.Change{{Object: f.node.object, Bytes: true}}) // the page cache has the bytes at the wrong offset
	}
	return n, err
}

func endsAt(file api.File, offset int64) bool {
	stat, err := file.Stat()
	return err == nil && stat.Size == offset
}

// dropPrivileges clears the capabilities of a file that is being changed and, if the writer is
// not privileged, its setuid and setgid bits.
func (fs *filesystem) dropPrivileges(f *openFile, unprivilegedWriter bool) error {
	if !f.capsDropped.Swap(true) {
		if err := fs.dropCapabilities(f.node); err != nil {
			return err
		}
	}
	if cached, _ := fs.nodes.cachedStat(f.node); !unprivilegedWriter || unprivileged(cached.Mode) == nil {
		return nil
	}
	stat, err := f.Stat()
	if err == nil {
		stat, err = f.SetAttr(api.AttrChange{Mode: unprivileged(stat.Mode)})
	}
	if err == nil {
		fs.nodes.recordStat(f.node, &stat)
		fs.forgetAttrs(f.node)
	}
	return err
}

// forgetAttrs takes no lock in the kernel, so it is safe inside a request.
func (fs *filesystem) forgetAttrs(n *node) { fs.server.InodeNotify(uint64(n.id), -1, 0) }

// CopyFileRange shares the chunks of a whole file. The kernel copies anything else.
func (fs *filesystem) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	if in.OffIn != 0 || in.OffOut != 0 {
		return 0, fuse.ENOTSUP
	}
	size, err := fs.nodes.file(in.FhOut).Clone(fs.nodes.file(in.FhIn).File, int64(min(in.Len, math.MaxUint32)))
	if err == nil && size == 0 {
		return 0, fuse.ENOTSUP
	}
	return uint32(size), fs.status(err)
}

// afterSeal invalidates the block count, which was an estimate: only sealing finds the holes.
func (fs *filesystem) afterSeal(f *openFile, err error) fuse.Status {
	if cached, _ := fs.nodes.cachedStat(f.node); cached.Stored > 0 {
		fs.forgetAttrs(f.node)
	}
	return fs.status(err)
}

func (fs *filesystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	f := fs.nodes.file(in.Fh)
	if f == nil {
		return fuse.OK
	}
	status := fuse.OK
	if f.access == api.ReadWrite {
		if status = fs.afterSeal(f, f.Flush()); fs.inStrictFolder(f) {
			fs.dropAliases(f)
		}
	}
	err := fs.unlockAll(f, func(lock locks.Held) bool { return !lock.Flock && lock.Owner == api.LockOwner(in.LockOwner) })
	return cmp.Or(status, fs.status(err))
}

func (fs *filesystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	f := fs.nodes.file(in.Fh)
	return fs.afterSeal(f, f.Sync())
}

// Release cannot report a failure, but a file that could not be sealed is tried again.
func (fs *filesystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	f := fs.nodes.removeFile(in.Fh)
	fs.status(fs.releaseLocks(f, in.Fh))
	if f.mapped.Load() {
		fs.afterSeal(f, f.Close())
	} else {
		fs.status(f.Close())
	}
}
