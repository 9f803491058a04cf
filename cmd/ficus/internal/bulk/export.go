package bulk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"ficus/api"
)

type exporter struct {
	*Job
	links map[api.ObjectID]string
	above []api.VolumeID // that the current one is grafted in
}

// Export copies the entries of dir, as they are shown here, into the folder dest,
// which must be new or empty. When it returns they are on the disk.
func (j *Job) Export(ctx context.Context, dir api.ObjectID, dest string) (api.Progress, error) {
	j.begin(ctx)
	stat, err := j.Replica.Stat(dir)
	if err != nil {
		return j.done, err
	}
	if entries, _ := os.ReadDir(dest); len(entries) > 0 {
		return j.done, fmt.Errorf("%q has files already; export to a new or empty folder", dest)
	}
	if err := os.MkdirAll(dest, 0o777); err != nil {
		return j.done, err
	}
	to, err := os.Open(dest)
	if err != nil {
		return j.done, err
	}
	out := exporter{Job: j, links: map[api.ObjectID]string{}}
	if err = out.folder(dir, to, dest); err == nil {
		// The folder may be one that we can write in but do not own.
		if err := errors.Join(out.xattrs(dir, to), setAttrs(to, ".", &stat)); err != nil {
			j.Warn(fmt.Sprintf("%q keeps its own mode and time: %v", dest, err))
		}
	}
	return j.end(errors.Join(err, syncDisk(to), to.Close()))
}

func (out *exporter) folder(dir api.ObjectID, to *os.File, path string) error {
	for after := ""; ; {
		entries, err := out.Replica.ReadDir(dir, after, 256)
		if err != nil || len(entries) == 0 {
			return err
		}
		for i := range entries {
			path := filepath.Join(path, entries[i].Name)
			if err := out.tolerate(path, out.entry(&entries[i], to, path)); err != nil {
				return err
			}
		}
		after = entries[len(entries)-1].Name
	}
}

func (out *exporter) entry(e *api.Entry, parent *os.File, path string) (err error) {
	stat, at := &e.Stat, int(parent.Fd())
	if first, linked := out.links[stat.ID]; linked && unix.Linkat(unix.AT_FDCWD, first, at, e.Name, 0) == nil {
		return nil
	}
	switch stat.Kind {
	case api.KindDir:
		if err = unix.Mkdirat(at, e.Name, 0o700); err == nil {
			err = out.fill(parent, e, os.O_RDONLY, func(to *os.File) error { return out.folder(stat.ID, to, path) })
		}
	case api.KindFile:
		err = out.fill(parent, e, os.O_WRONLY|os.O_CREATE|os.O_EXCL, func(to *os.File) error {
			err := out.write(e, to)
			if err != nil {
				// Half a file must not pass for the whole.
				err = errors.Join(err, unix.Unlinkat(at, e.Name, 0))
			}
			return err
		})
	case api.KindGraft:
		return out.graft(e, parent, path)
	case api.KindSymlink:
		err = unix.Symlinkat(stat.Target, at, e.Name)
	default:
		err = unix.Mknod(path, typeBits[stat.Kind]|0o600, int(stat.Device))
	}
	if err != nil {
		return err
	}
	if stat.Kind != api.KindDir && stat.Links > 1 {
		out.links[stat.ID] = path
	}
	return setAttrs(parent, e.Name, stat)
}

func (out *exporter) fill(parent *os.File, e *api.Entry, flags int, fill func(*os.File) error) error {
	to, err := openAt(parent, e.Name, flags)
	if err != nil {
		return err
	}
	if err = fill(to); err == nil {
		err = out.xattrs(e.Stat.ID, to)
	}
	return errors.Join(err, to.Close())
}

// write copies a file's bytes, and leaves its holes.
func (out *exporter) write(e *api.Entry, to *os.File) (err error) {
	from, err := out.Replica.Open(e.Stat.ID, e.Stat.Generation, api.ReadOnly)
	for tries := 0; errors.Is(err, api.ErrStale) && tries < 10; tries++ {
		if e.Stat, err = out.Replica.Stat(e.Stat.ID); err == nil {
			from, err = out.Replica.Open(e.Stat.ID, e.Stat.Generation, api.ReadOnly)
		}
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, from.Close()) }()
	var written int64
	for offset, end := int64(0), int64(0); offset < e.Stat.Size; offset = written {
		if offset >= end {
			if offset, err = from.Next(offset, api.RegionData); errors.Is(err, api.ErrNoData) {
				break
			} else if err != nil {
				return err
			}
			if end, err = from.Next(offset, api.RegionHole); err != nil {
				return err
			}
		}
		n, err := from.ReadAt(out.buffer[:min(bufferSize, end-offset)], offset)
		if err != nil && (n == 0 || !errors.Is(err, io.EOF)) {
			return err
		}
		if _, err := to.WriteAt(out.buffer[:n], offset); err != nil {
			return err
		}
		written = offset + int64(n)
		if err := out.advance(0, int64(n)); err != nil {
			return err
		}
	}
	if written == e.Stat.Size {
		return nil
	}
	return to.Truncate(e.Stat.Size)
}

func (out *exporter) xattrs(id api.ObjectID, to *os.File) error {
	names, err := out.Replica.ListXattrs(id)
	for _, name := range names {
		value, err := out.Replica.Xattr(id, name)
		if err != nil {
			return err
		}
		if err := unix.Fsetxattr(int(to.Fd()), name, value, 0); err != nil {
			out.Warn(fmt.Sprintf("%q is without its attribute %q: %v", to.Name(), name, err))
		}
	}
	return err
}

// setAttrs restores other owners only for root, as cp does.
func setAttrs(parent *os.File, name string, stat *api.Stat) error {
	at := int(parent.Fd())
	if stat.Owner != api.Mounter || stat.Group != api.Mounter {
		// The marker for the mounting user is also chown's -1, which changes nothing.
		err := unix.Fchownat(at, name, int(int32(stat.Owner)), int(int32(stat.Group)), unix.AT_SYMLINK_NOFOLLOW)
		if err != nil && os.Geteuid() == 0 {
			return err
		} else if err != nil {
			stat.Mode &^= unix.S_ISUID | unix.S_ISGID
		}
	}
	times := []unix.Timespec{unix.NsecToTimespec(int64(stat.Atime)), unix.NsecToTimespec(int64(stat.Mtime))}
	if err := unix.UtimesNanoAt(at, name, times, unix.AT_SYMLINK_NOFOLLOW); err != nil || stat.Kind == api.KindSymlink {
		return err
	}
	return unix.Fchmodat(at, name, uint32(stat.Mode), 0)
}
