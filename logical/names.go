package logical

import (
	"cmp"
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

// fillEntry fills in a reply that gives the kernel a reference to a node.
func (fs *filesystem) fillEntry(at api.Place, stat *api.Stat, epoch uint64, out *fuse.EntryOut) *node {
	return fs.fillNodeEntry(fs.nodes.lookup(at, stat, false), stat, epoch, out)
}

func (fs *filesystem) fillNodeEntry(n *node, stat *api.Stat, epoch uint64, out *fuse.EntryOut) *node {
	out.NodeId = uint64(n.id)
	fs.fillAttr(n, stat, &out.Attr)
	out.SetAttrTimeout(fs.attrTimeout(epoch, stat))
	// revalidate checks only one name of a strict node, and none when a symlink is followed.
	// So the names of strict hard links and symlinks are not cached.
	if stat.Care == api.Ordinary || stat.Kind == api.KindDir || stat.Links < 2 && stat.Kind != api.KindSymlink {
		out.SetEntryTimeout(fs.caches.timeout(epoch, stat.ID))
	}
	if stat.Care == api.Strict {
		fs.nodes.Lock()
		n.checked = epoch
		fs.nodes.Unlock()
	}
	return n
}

// addEntry makes an entry in a folder.
func (fs *filesystem) addEntry(in *fuse.InHeader, name string, out *fuse.EntryOut, add func(api.Place) (api.Stat, error)) fuse.Status {
	epoch, at := fs.caches.epoch.Load(), fs.place(in.NodeId, name)
	if err := fs.revalidate(fs.nodes.get(in.NodeId), in.Pid); err != nil {
		return fs.status(err)
	}
	stat, err := add(at)
	if err == nil {
		fs.fillNodeEntry(fs.nodes.lookup(at, &stat, true), &stat, epoch, out)
	}
	return fs.status(err)
}

func (fs *filesystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	epoch, dir := fs.caches.epoch.Load(), fs.nodes.get(in.NodeId)
	at := api.Place{Parent: dir.object, Name: name}
	stat, err := fs.files.Lookup(at)
	if err == nil || errors.Is(err, api.ErrNotFound) {
		if err := fs.revalidate(dir, in.Pid); err != nil {
			return fs.status(err)
		}
	}
	switch {
	case err == nil:
		if n := fs.fillEntry(at, &stat, epoch, out); stat.Care != api.Ordinary {
			fs.nodes.Lock()
			n.recentLookups.add(in.Pid)
			fs.nodes.Unlock()
		}
	case errors.Is(err, api.ErrNotFound):
		// An entry without a node lets the kernel remember that there is none.
		*out, err = fuse.EntryOut{}, nil
		out.SetEntryTimeout(fs.negativeTimeout(epoch, dir, name))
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
	return fs.addEntry(in, name, out, func(at api.Place) (api.Stat, error) { return fs.files.Create(at, spec) })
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
	stat, _ := fs.nodes.cachedStat(fs.nodes.get(in.NodeId))
	return []byte(stat.Target), fuse.OK
}

func (fs *filesystem) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	n := fs.nodes.get(in.Oldnodeid)
	if err := fs.revalidateIfClosed(n, in.Pid); err != nil {
		return fs.status(err)
	}
	return fs.addEntry(&in.InHeader, name, out, func(at api.Place) (api.Stat, error) { return fs.files.Link(n.object, at) })
}

func (fs *filesystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if err := fs.revalidate(fs.nodes.get(in.NodeId), in.Pid); err != nil {
		return fs.status(err)
	}
	return fs.status(fs.files.Unlink(fs.place(in.NodeId, name)))
}

func (fs *filesystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if err := fs.revalidate(fs.nodes.get(in.NodeId), in.Pid); err != nil {
		return fs.status(err)
	}
	return fs.removeAt(fs.place(in.NodeId, name), fs.files.Rmdir)
}

// removeAt runs an operation that removes what is at a place. The kernel never again
// uses the inode of a folder that it saw removed, but a peer's work can bring the
// folder back. It then needs a new one.
func (fs *filesystem) removeAt(at api.Place, remove func(api.Place) error) fuse.Status {
	gone, _ := fs.files.Lookup(at) // remove reports any error
	err := remove(at)
	if err == nil && gone.Kind == api.KindDir {
		fs.nodes.markRemoved(gone.ID)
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
	if err := cmp.Or(fs.revalidate(fs.nodes.get(in.NodeId), in.Pid), fs.revalidate(fs.nodes.get(in.Newdir), in.Pid)); err != nil {
		return fs.status(err)
	}
	move := func(target api.Place) error {
		source := fs.place(in.NodeId, from)
		err := fs.files.Rename(source, target, mode)
		if err == nil {
			fs.noteMove(source, target)
		}
		if err == nil && mode == api.RenameExchange {
			fs.noteMove(target, source)
		}
		return err
	}
	if mode == api.RenameReplace {
		return fs.removeAt(fs.place(in.Newdir, to), move)
	}
	return fs.status(move(fs.place(in.Newdir, to)))
}

func (fs *filesystem) noteMove(from, to api.Place) {
	if stat, err := fs.files.Lookup(to); err == nil { // otherwise revalidate later finds the old name stale
		fs.nodes.moved(stat.ID, from, to)
	}
}
