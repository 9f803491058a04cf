package logical

import (
	"cmp"
	"errors"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
)

var typeBits = map[api.Kind]uint32{
	api.KindFile: syscall.S_IFREG, api.KindDir: syscall.S_IFDIR, api.KindSymlink: syscall.S_IFLNK, api.KindFIFO: syscall.S_IFIFO,
	api.KindSocket: syscall.S_IFSOCK, api.KindCharDevice: syscall.S_IFCHR, api.KindBlockDevice: syscall.S_IFBLK,
}

// fillAttr fills in a node's attributes in a reply.
func (fs *filesystem) fillAttr(n *node, stat *api.Stat, out *fuse.Attr) {
	if from, grown := fs.nodes.recordStat(n, stat); grown {
		// The last page is padded with zeros, which the new size would expose.
		fs.server.InodeNotify(uint64(n.id), from, 0)
	}
	*out = fuse.Attr{
		Ino: stat.ID.Inode(), Mode: typeBits[stat.Kind] | uint32(stat.Mode), Nlink: stat.Links, Rdev: stat.Device,
		Size: uint64(stat.Size), Blocks: uint64(stat.Stored+511) / 512, Blksize: blockSize,
		Owner: fuse.Owner{Uid: numberOf(stat.Owner, mounter.Uid), Gid: numberOf(stat.Group, mounter.Gid)},
	}
	switch stat.Kind {
	case api.KindFile:
		out.Blksize = 128 << 10 // programs size their buffers by it
	case api.KindDir:
		out.Size = blockSize
	}
	out.Atime, out.Atimensec = split(stat.Atime)
	out.Mtime, out.Mtimensec = split(stat.Mtime)
	out.Ctime, out.Ctimensec = split(stat.Ctime)
}

func split(t api.Time) (seconds uint64, nanoseconds uint32) {
	return uint64(t.Std().Unix()), uint32(t.Std().Nanosecond())
}

func numberOf(principal api.Principal, mounters uint32) uint32 {
	if principal == api.Mounter {
		return mounters
	}
	return uint32(principal)
}

func principalOf(number, mounters uint32) api.Principal {
	if number == mounters {
		return api.Mounter
	}
	return api.Principal(number)
}

// byHandle makes a call through any of a node's handles, and reports whether there was one.
// That may be another program's, and be closed meanwhile.
func (fs *filesystem) byHandle(n *node, call func(api.File) (api.Stat, error)) (stat api.Stat, open bool, err error) {
	for _, file := fs.nodes.cachedStat(n); file != nil; {
		stat, err = call(file)
		used := file
		if _, file = fs.nodes.cachedStat(n); !errors.Is(err, api.ErrClosed) || file == used {
			return stat, true, err
		}
	}
	return stat, false, nil
}

func (fs *filesystem) stat(n *node) (api.Stat, error) {
	stat, open, err := fs.byHandle(n, api.File.Stat)
	if open {
		return stat, err
	}
	cached, _ := fs.nodes.cachedStat(n)
	stat, err = fs.files.Stat(n.object)
	switch {
	case errors.Is(err, api.ErrNotFound), err == nil && stat.Links == 0 && stat.Kind != api.KindDir:
		// It was removed, but a program still holds it, or is reaching it by a name that the
		// kernel has yet to drop. That program must not see an empty file.
		cached.Links, cached.Care = 0, max(cached.Care, stat.Care)
		return cached, nil
	case err == nil && stat.Generation != n.generation:
		return stat, api.ErrStale
	}
	return stat, err
}

func (fs *filesystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n, epoch := fs.nodes.get(in.NodeId), fs.caches.epoch.Load()
	_, file := fs.nodes.cachedStat(n)
	if file != nil {
		fs.revalidateOpen(n)
	}
	stat, err := fs.stat(n)
	if file == nil && (err == nil || errors.Is(err, api.ErrStale)) {
		if err = cmp.Or(fs.revalidate(n, in.Pid), err); err != nil || stat.Links == 0 {
			if next, found := fs.successor(n, in.Pid); found {
				stat, err = next, nil
				stat.Care = api.Contested
			}
		}
	}
	if err == nil {
		fs.fillAttr(n, &stat, &out.Attr)
		out.SetTimeout(fs.attrTimeout(epoch, &stat))
	}
	return fs.status(err)
}

func (fs *filesystem) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	n, epoch := fs.nodes.get(in.NodeId), fs.caches.epoch.Load()
	if err := fs.revalidateIfClosed(n, in.Pid); err != nil {
		return fs.status(err)
	}
	stat, err := fs.setAttr(n, in)
	if err == nil {
		fs.fillAttr(n, &stat, &out.Attr)
		out.SetTimeout(fs.attrTimeout(epoch, &stat))
	}
	return fs.status(err)
}

func (fs *filesystem) setAttr(n *node, in *fuse.SetAttrIn) (stat api.Stat, err error) {
	cached, _ := fs.nodes.cachedStat(n)
	change := changeOf(in)
	// A chown that changes nothing comes with no flags at all.
	if in.Valid&fuse.FATTR_KILL_SUIDGID != 0 || in.Valid == 0 && cached.Kind != api.KindDir {
		if change.Mode == nil {
			if stat, err = fs.stat(n); err != nil {
				return stat, err
			}
			change.Mode = unprivileged(stat.Mode)
		}
	}
	if size, resize := in.GetSize(); resize {
		var file api.File
		if handle, open := in.GetFh(); open {
			file = fs.nodes.file(handle).File
		} else {
			if file, err = fs.files.Open(n.object, n.generation, api.ReadWrite); err != nil {
				return stat, err
			}
			defer func() { err = errors.Join(err, file.Close()) }()
		}
		if err := errors.Join(truncate(file, int64(size)), fs.dropCapabilities(n)); err != nil {
			return stat, err
		}
		return file.SetAttr(change)
	}
	stat, open, err := fs.byHandle(n, func(file api.File) (api.Stat, error) { return file.SetAttr(change) })
	if open {
		return stat, err
	}
	if stat, err = fs.files.SetAttr(n.object, change); err == nil && stat.Generation != n.generation {
		err = api.ErrStale
	}
	return stat, err
}

func changeOf(in *fuse.SetAttrIn) (change api.AttrChange) {
	if mode, set := in.GetMode(); set {
		change.Mode = new(api.Mode(mode))
	}
	if uid, set := in.GetUID(); set {
		change.Owner = new(principalOf(uid, mounter.Uid))
	}
	if gid, set := in.GetGID(); set {
		change.Group = new(principalOf(gid, mounter.Gid))
	}
	now := time.Now()
	moment := func(set, isNow uint32, seconds uint64, nanoseconds uint32) *api.Time {
		switch {
		case in.Valid&isNow != 0:
			return new(api.TimeOf(now))
		case in.Valid&set != 0:
			// Far enough to be clamped, not so far that time.Unix overflows.
			return new(api.TimeOf(time.Unix(min(max(int64(seconds), -1<<40), 1<<40), int64(nanoseconds))))
		}
		return nil
	}
	change.Atime = moment(fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec)
	change.Mtime = moment(fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec)
	return change
}

// unprivileged returns a mode without the bits that a write or chown must clear,
// or nil if it has none. Without group execution, setgid confers nothing.
func unprivileged(mode api.Mode) *api.Mode {
	cleared := mode &^ syscall.S_ISUID
	if mode&syscall.S_IXGRP != 0 {
		cleared &^= syscall.S_ISGID
	}
	if cleared == mode {
		return nil
	}
	return &cleared
}
