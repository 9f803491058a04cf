package bulk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"ficus/api"
	"ficus/physical"
)

// exporter copies out of one volume.
type exporter struct {
	*Job
	top     string // the folder that the export goes to
	files   api.Files
	replica *physical.Replica // nil for a volume that is read over the network
	links   map[api.ObjectID]string
	above   []api.VolumeID // the volumes that this one is grafted in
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
	// It gets its own mode last, and until then is closed to others.
	if err := os.MkdirAll(filepath.Dir(dest), 0o777); err != nil {
		return j.done, err
	}
	if err := os.MkdirAll(dest, 0o700); err != nil {
		return j.done, err
	}
	to, err := os.Open(dest)
	if err != nil {
		return j.done, err
	}
	out := exporter{Job: j, top: dest, files: j.Replica, replica: j.Replica, links: map[api.ObjectID]string{}}
	within, _ := j.Replica.PathOf(dir) // the root has none
	if err := out.warnOmitted(within, dest); err != nil {
		j.Warn(err.Error())
	}
	if err = out.folder(dir, to, dest); err == nil {
		// The folder may be one that we can write in but do not own.
		if err := errors.Join(out.xattrs(dir, to), out.setAttrs(to, ".", dest, &stat)); err != nil {
			j.Warn(fmt.Sprintf("%q keeps its own mode and time: %v", dest, err))
		}
	}
	return j.end(errors.Join(err, syncDisk(to), to.Close()))
}

// warnOmitted warns of the versions below a folder that are not shown, and so are not exported.
func (out *exporter) warnOmitted(within, dest string) error {
	cut := func(dir, path string) (string, bool) {
		return strings.CutPrefix("/"+path+"/", strings.TrimSuffix("/"+dir, "/")+"/")
	}
	name := func(path, text string) bool {
		rest, below := cut(within, path)
		if below {
			out.warn(filepath.Join(dest, rest), text)
		}
		return below
	}
	conflicts, err := out.replica.Conflicts()
	var units []string // the warning about one stands for all its files
	for i := range conflicts {
		switch c := &conflicts[i]; c.Kind {
		case api.UpdateUpdate:
			name(c.Path, "is in conflict; only the version shown here is exported, and `ficus cat --version` gives the others")
		case api.UnitConflict:
			if name(c.Path, "is in conflict as a whole; only the side shown here is exported, and `ficus diff` lists what the others have") {
				units = append(units, c.Path)
			}
		case api.RemoveUpdate, api.NameClash:
		}
	}
	awaited, awaitedErr := out.replica.Inventory().HeldBack()
	for _, path := range awaited {
		if !slices.ContainsFunc(units, func(unit string) bool { _, below := cut(unit, path); return below }) {
			name(path, "has a version that is not shown here yet, and is left out; `ficus status` says what it waits for")
		}
	}
	return errors.Join(err, awaitedErr)
}

func (out *exporter) folder(dir api.ObjectID, to *os.File, path string) error {
	// whole has the names that were exported with their database.
	whole := map[string]bool{}
	for after := ""; ; {
		entries, err := out.files.ReadDir(dir, after, 256)
		if errors.Is(err, api.ErrLoop) {
			out.warn(path, "is left empty: its volume is grafted inside itself")
			return nil
		} else if err != nil || len(entries) == 0 {
			return err
		}
		for i := range entries {
			e, path := &entries[i], filepath.Join(path, entries[i].Name)
			if whole[e.Name] {
				continue
			}
			at := api.Place{Parent: dir, Name: e.Name}
			isDatabase, err := out.database(e, at, to, path)
			if isDatabase {
				whole[e.Name+api.JournalSuffix], whole[e.Name+api.WALSuffix], whole[e.Name+api.ShmSuffix] = true, true, true
			} else if err == nil {
				err = out.entry(e, to, path)
			}
			if err := out.recordResult(path, err); err != nil {
				return err
			}
		}
		after = entries[len(entries)-1].Name
	}
}

// database exports an SQLite database that a program has open as its latest version, journal
// and all. Its files, copied one by one, might not fit together.
func (out *exporter) database(e *api.Entry, at api.Place, parent *os.File, path string) (is bool, err error) {
	if e.Stat.Kind != api.KindFile || out.replica == nil || !out.replica.IsOpen(at) {
		return false, nil
	}
	_ = out.replica.Seal() // on a full disk, export the last sealed version
	versions, err := out.replica.Versions(at)
	i := slices.IndexFunc(versions, func(v api.Version) bool { return v.Shown && v.Content.Database })
	if found := err == nil && i >= 0; !found {
		return false, nil // exporting it as a plain file reports any error
	}
	if out.replica.IsDrafted(e.Stat.ID) {
		out.warn(path, "is open, and is exported without its latest changes, as a transaction may be under way")
	}
	version := &versions[i].Content
	for _, part := range append([]api.Sidecar{{Data: version.Data}}, version.Companions...) {
		content, named := out.replica.Content(part.Data), api.Entry{Name: e.Name + part.Suffix, Stat: e.Stat}
		defer content.Close()
		if err == nil {
			err = out.file(parent, &named, func(to *os.File) error { return out.copy(content, part.Data.Size, to) })
		}
		if err == nil {
			err = out.setAttrs(parent, named.Name, path+part.Suffix, &named.Stat)
		}
	}
	return true, err
}

func (out *exporter) file(parent *os.File, e *api.Entry, write func(*os.File) error) error {
	return out.fill(parent, e, os.O_WRONLY|os.O_CREATE|os.O_EXCL, func(to *os.File) error {
		err := write(to)
		if err != nil {
			// A partial file could be mistaken for a complete one.
			err = errors.Join(err, unix.Unlinkat(int(parent.Fd()), e.Name, 0))
		}
		return err
	})
}

func (out *exporter) entry(e *api.Entry, parent *os.File, path string) (err error) {
	stat, at := &e.Stat, int(parent.Fd())
	if first, linked := out.links[stat.ID]; linked {
		if err = unix.Linkat(unix.AT_FDCWD, first, at, e.Name, 0); err == nil {
			return nil
		}
		out.warn(path, fmt.Sprintf("is a copy, and no hard link to %q: %v", first, err))
	}
	switch stat.Kind {
	case api.KindDir:
		if err = unix.Mkdirat(at, e.Name, 0o700); err == nil {
			err = out.fill(parent, e, os.O_RDONLY, func(to *os.File) error { return out.folder(stat.ID, to, path) })
		}
	case api.KindFile:
		err = out.file(parent, e, func(to *os.File) error { return out.write(e, to, path) })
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
	return out.setAttrs(parent, e.Name, path, stat)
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

// write copies a file as it was at one instant.
func (out *exporter) write(e *api.Entry, to *os.File, path string) (err error) {
	from, err := out.files.Open(e.Stat.ID, e.Stat.Generation, api.ReadOnly)
	for tries := 0; errors.Is(err, api.ErrStale) && tries < 10; tries++ {
		if e.Stat, err = out.files.Stat(e.Stat.ID); err == nil {
			from, err = out.files.Open(e.Stat.ID, e.Stat.Generation, api.ReadOnly)
		}
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, from.Close()) }()
	for range maxPasses {
		before, err := from.Stat()
		if err != nil {
			return err
		}
		var bytes sparseReader = from
		frozen, size := physical.Freeze(from)
		if frozen != nil {
			defer frozen.Close()
			bytes = frozen
		} else {
			size = before.Size
		}
		if err := out.copy(bytes, size, to); err != nil {
			return err
		}
		e.Stat.Mtime = before.Mtime
		if after, err := from.Stat(); err != nil || after.Size == before.Size && after.Mtime == before.Mtime {
			return err
		} else if frozen != nil {
			out.warn(path, "changed during the export, and was copied as it was before")
			return nil
		}
		if err := to.Truncate(0); err != nil {
			return err
		}
	}
	return errKeptChanging
}

type sparseReader interface {
	io.ReaderAt
	Next(offset int64, region api.Region) (int64, error)
}

// copy preserves a file's holes.
func (out *exporter) copy(from sparseReader, size int64, to *os.File) (err error) {
	var written int64
	for offset, end := int64(0), int64(0); offset < size; offset = written {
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
		if n == 0 && errors.Is(err, io.EOF) {
			break // it has shrunk, which its Stat will show
		} else if err != nil && !errors.Is(err, io.EOF) {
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
	if written == size {
		return nil
	}
	return to.Truncate(size)
}

func (out *exporter) xattrs(id api.ObjectID, to *os.File) error {
	names, err := out.files.ListXattrs(id)
	for _, name := range names {
		value, err := out.files.Xattr(id, name)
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
func (out *exporter) setAttrs(parent *os.File, name, path string, stat *api.Stat) error {
	at := int(parent.Fd())
	if stat.Owner != api.Mounter || stat.Group != api.Mounter {
		// The marker for the mounting user is also chown's -1, which changes nothing.
		err := unix.Fchownat(at, name, int(int32(stat.Owner)), int(int32(stat.Group)), unix.AT_SYMLINK_NOFOLLOW)
		if err != nil && os.Geteuid() == 0 {
			return err
		} else if err != nil {
			stat.Mode &^= unix.S_ISUID | unix.S_ISGID
			if stat.Owner != api.Mounter {
				out.warn(path, fmt.Sprintf("is yours, and not user %d's", stat.Owner))
			}
			if unix.Fchownat(at, name, -1, int(int32(stat.Group)), unix.AT_SYMLINK_NOFOLLOW) != nil {
				stat.Mode &^= 0o070 &^ (stat.Mode & 7 << 3)
				out.warn(path, fmt.Sprintf("is not in group %d, and gives your group no more than all others", stat.Group))
			}
		}
	}
	times := []unix.Timespec{unix.NsecToTimespec(int64(stat.Atime)), unix.NsecToTimespec(int64(stat.Mtime))}
	if err := unix.UtimesNanoAt(at, name, times, unix.AT_SYMLINK_NOFOLLOW); err != nil || stat.Kind == api.KindSymlink {
		return err
	}
	return unix.Fchmodat(at, name, uint32(stat.Mode), 0)
}
