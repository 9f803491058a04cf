package logical

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
)

// The flags of renameat2.
const (
	renameNoReplace = 1
	renameExchange  = 2
)

func (fs *filesystem) place(dir uint64, name string) api.Place {
	return api.Place{Parent: fs.nodes.get(dir).object, Name: name}
}

// enter fills in an answer that gives the kernel a reference to a node.
func (fs *filesystem) enter(stat *api.Stat, epoch uint64, out *fuse.EntryOut) *node {
	n := fs.nodes.lookup(stat)
	out.NodeId = uint64(n.id)
	fs.describe(n, stat, &out.Attr)
	out.SetEntryTimeout(fs.caches.timeout(epoch, stat.ID))
	out.SetAttrTimeout(fs.caches.timeout(epoch, stat.ID))
	return n
}

func (fs *filesystem) answer(out *fuse.EntryOut, find func() (api.Stat, error)) fuse.Status {
	epoch := fs.caches.epoch.Load()
	stat, err := find()
	if err == nil {
		fs.enter(&stat, epoch, out)
	}
	return fs.status(err)
}

func (fs *filesystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	epoch, at := fs.caches.epoch.Load(), fs.place(in.NodeId, name)
	stat, err := fs.files.Lookup(at)
	switch {
	case err == nil:
		fs.enter(&stat, epoch, out)
	case errors.Is(err, api.ErrNotFound):
		// An entry without a node lets the kernel remember that there is none.
		*out, err = fuse.EntryOut{}, nil
		out.SetEntryTimeout(fs.caches.timeout(epoch, at.Parent))
	}
	return fs.status(err)
}

// spec describes a new object, which belongs to the caller, or to the group of a
// setgid folder.
func (fs *filesystem) spec(in *fuse.InHeader, kind api.Kind, mode uint32) api.Spec {
	spec := api.Spec{
		Kind: kind, Mode: api.Mode(mode & 0o7777),
		Owner: principalOf(in.Uid, mounter.Uid), Group: principalOf(in.Gid, mounter.Gid),
	}
	// If this fails, so does making the object.
	if parent, _ := fs.files.Stat(fs.nodes.get(in.NodeId).object); parent.Mode&syscall.S_ISGID != 0 {
		if spec.Group = parent.Group; kind == api.KindDir {
			spec.Mode |= syscall.S_ISGID
		}
	}
	return spec
}

func (fs *filesystem) create(in *fuse.InHeader, name string, spec api.Spec, out *fuse.EntryOut) fuse.Status {
	return fs.answer(out, func() (api.Stat, error) { return fs.files.Create(fs.place(in.NodeId, name), spec) })
}

func (fs *filesystem) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.create(&in.InHeader, name, fs.spec(&in.InHeader, api.KindDir, in.Mode), out)
}

func (fs *filesystem) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	for kind, bits := range typeBits {
		if in.Mode&syscall.S_IFMT == bits {
			spec := fs.spec(&in.InHeader, kind, in.Mode)
			if kind == api.KindCharDevice || kind == api.KindBlockDevice {
				spec.Device = in.Rdev
			}
			return fs.create(&in.InHeader, name, spec, out)
		}
	}
	return fuse.EINVAL
}

func (fs *filesystem) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	spec := fs.spec(in, api.KindSymlink, 0o777)
	spec.Target = target
	return fs.create(in, name, spec, out)
}

// Readlink needs no call: a generation's target never changes.
func (fs *filesystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	stat, _ := fs.nodes.told(fs.nodes.get(in.NodeId))
	return []byte(stat.Target), fuse.OK
}

func (fs *filesystem) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	n := fs.nodes.get(in.Oldnodeid)
	return fs.answer(out, func() (api.Stat, error) { return fs.files.Link(n.object, fs.place(in.NodeId, name)) })
}

func (fs *filesystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.status(fs.files.Unlink(fs.place(in.NodeId, name)))
}

func (fs *filesystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.vacate(fs.place(in.NodeId, name), fs.files.Rmdir)
}

// vacate runs an operation that removes what is at a place. The kernel never again
// uses the inode of a folder that it saw removed, but a peer's work can bring the
// folder back. It then needs a new one.
func (fs *filesystem) vacate(at api.Place, remove func(api.Place) error) fuse.Status {
	gone, _ := fs.files.Lookup(at) // remove says what is wrong
	err := remove(at)
	if err == nil && gone.Kind == api.KindDir {
		fs.nodes.bury(gone.ID)
	}
	return fs.status(err)
}

func (fs *filesystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	var mode api.RenameMode
	switch in.Flags {
	case 0:
		mode = api.RenameReplace
	case renameNoReplace:
		mode = api.RenameNoReplace
	case renameExchange:
		mode = api.RenameExchange
	default:
		return fuse.EINVAL
	}
	move := func(target api.Place) error { return fs.files.Rename(fs.place(in.NodeId, from), target, mode) }
	if mode == api.RenameReplace {
		return fs.vacate(fs.place(in.Newdir, to), move)
	}
	return fs.status(move(fs.place(in.Newdir, to)))
}
