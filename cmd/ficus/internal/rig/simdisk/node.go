package simdisk

import (
	"context"
	"path/filepath"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

// node is a file or a folder. go-fuse keeps a folder's present entries.
type node struct {
	fs.Inode
	disk        *Disk
	permissions uint32
	now         *content
	dirty       bool

	// These are as of the last sync.
	synced *content
	names  map[string]*node
}

func (d *Disk) newNode(mode uint32) *node {
	return &node{disk: d, permissions: mode & 0o7777, now: newContent(), synced: newContent(), names: map[string]*node{}}
}

func (n *node) lock() (unlock func()) {
	n.disk.mu.Lock()
	return n.disk.mu.Unlock
}

func (n *node) keep() {
	if n.names = allNames(n); n.dirty {
		n.synced, n.dirty = n.now.clone(), false
	}
}

func (n *node) describe(out *fuse.Attr) {
	out.Mode, out.Size, out.Nlink = n.permissions, uint64(n.now.size), 1
}

func (n *node) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	defer n.lock()()
	n.describe(&out.Attr)
	return 0
}

func (n *node) Setattr(_ context.Context, _ fs.FileHandle, in *fuse.SetAttrIn, out *fuse.AttrOut) syscall.Errno {
	defer n.lock()()
	if mode, set := in.GetMode(); set {
		n.permissions = mode
	}
	if size, set := in.GetSize(); set && int64(size) != n.now.size {
		n.now.truncate(int64(size))
		if n.dirty = true; size == 0 {
			n.disk.note("empty", n.Path(nil))
		}
	}
	n.describe(&out.Attr)
	return 0
}

func (n *node) Statfs(_ context.Context, out *fuse.StatfsOut) syscall.Errno {
	const blocks = 1 << 24
	*out = fuse.StatfsOut{Bsize: pageSize, Frsize: pageSize, Blocks: blocks, Bfree: blocks, Bavail: blocks, NameLen: 255}
	return 0
}

func (n *node) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return nil, fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_NOFLUSH, 0
}

func (n *node) Read(_ context.Context, _ fs.FileHandle, data []byte, at int64) (fuse.ReadResult, syscall.Errno) {
	defer n.lock()()
	return fuse.ReadResultData(n.now.readAt(data, at)), 0
}

func (n *node) Write(_ context.Context, _ fs.FileHandle, data []byte, at int64) (uint32, syscall.Errno) {
	defer n.lock()()
	n.now.writeAt(data, at)
	n.dirty = true
	return uint32(len(data)), 0
}

func (n *node) Allocate(_ context.Context, _ fs.FileHandle, at, size uint64, _ uint32) syscall.Errno {
	defer n.lock()()
	n.now.size, n.dirty = max(n.now.size, int64(at+size)), true
	return 0
}

func (n *node) Fsync(context.Context, fs.FileHandle, uint32) syscall.Errno {
	n.disk.sync(n)
	return 0
}

func (n *node) Mknod(ctx context.Context, name string, mode, _ uint32, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	defer n.lock()()
	n.disk.note("create", filepath.Join(n.Path(nil), name))
	child := n.disk.newNode(mode)
	child.describe(&out.Attr)
	return n.NewPersistentInode(ctx, child, fs.StableAttr{Mode: mode & syscall.S_IFMT}), 0
}

func (n *node) Mkdir(ctx context.Context, name string, mode uint32, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	return n.Mknod(ctx, name, mode|syscall.S_IFDIR, 0, out)
}

func (n *node) Create(ctx context.Context, name string, _, mode uint32, out *fuse.EntryOut) (*fs.Inode, fs.FileHandle, uint32, syscall.Errno) {
	child, errno := n.Mknod(ctx, name, mode|syscall.S_IFREG, 0, out)
	return child, nil, fuse.FOPEN_NOFLUSH, errno
}

func (n *node) Link(_ context.Context, target fs.InodeEmbedder, _ string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	defer n.lock()()
	target.(*node).describe(&out.Attr)
	return target.EmbeddedInode(), 0
}

func (n *node) Unlink(_ context.Context, name string) syscall.Errno {
	defer n.lock()()
	n.disk.note("remove", filepath.Join(n.Path(nil), name))
	return 0
}

func (n *node) Rmdir(ctx context.Context, name string) syscall.Errno {
	if len(n.GetChild(name).Children()) > 0 {
		return syscall.ENOTEMPTY
	}
	return n.Unlink(ctx, name)
}

func (n *node) Rename(_ context.Context, name string, parent fs.InodeEmbedder, newName string, flags uint32) syscall.Errno {
	defer n.lock()()
	to := parent.(*node)
	if old := to.GetChild(newName); flags != 0 {
		return syscall.EINVAL
	} else if old != nil && len(old.Children()) > 0 {
		return syscall.ENOTEMPTY
	}
	if to != n {
		n.disk.moves = append(n.disk.moves, move{n.GetChild(name).Operations().(*node), n, to, name, newName})
	}
	return 0
}
