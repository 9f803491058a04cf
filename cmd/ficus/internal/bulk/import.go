package bulk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"ficus/api"
	"ficus/physical"
)

// importer copies into one volume.
type importer struct {
	*Job
	replica *physical.Replica
	files   api.Files
	links   map[fileID]api.ObjectID
	home    fileID
	// warned has the warnings that are given only for their first path.
	warned map[string]bool
}

type fileID struct{ device, inode uint64 }

func idOf(info *unix.Stat_t) fileID {
	return fileID{uint64(info.Dev), info.Ino} //nolint:unconvert // it is narrower on some systems
}

// Import copies the entries of the folder src into dir. It replaces nothing: a file
// that is there already must have the same bytes. So an interrupted import can be repeated.
// With copyAttrs, dir also gets the permissions and time of src.
func (j *Job) Import(ctx context.Context, src string, dir api.ObjectID, copyAttrs bool) (_ api.Progress, err error) {
	j.begin(ctx)
	in := &importer{Job: j, warned: map[string]bool{}}
	var info unix.Stat_t
	if unix.Stat(j.Home, &info) == nil {
		in.home = idOf(&info)
	}
	from, err := os.OpenFile(src, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return j.done, err
	}
	defer func() { err = errors.Join(err, from.Close()) }()
	if err := unix.Fstat(int(from.Fd()), &info); err != nil {
		return j.done, err
	}
	if idOf(&info) == in.home {
		return j.done, fmt.Errorf("%q belongs to Ficus", src)
	}
	top := &source{file: from, path: src, info: info}
	if err := in.describe(top); err != nil {
		return j.done, err
	}
	if copyAttrs {
		// Permissions come first, so that no file is ever more accessible than its source.
		if err := top.applyPermissions(j.Replica.Outside(), dir); err != nil {
			return j.done, err
		}
		in.report(top)
	}
	return j.end(in.volume(j.Replica, top, dir, copyAttrs))
}

// volume copies a folder's entries into a folder of a replica, and syncs that replica.
func (in importer) volume(replica *physical.Replica, from *source, dir api.ObjectID, copyAttrs bool) error {
	in.replica, in.files, in.links = replica, replica.Outside(), map[fileID]api.ObjectID{}
	stat, err := replica.Stat(dir)
	if err == nil {
		err = in.folder(from, &stat, copyAttrs)
	}
	return errors.Join(err, replica.Sync())
}

// folder copies a folder's entries. If the import made dir, it also copies the modification time.
func (in *importer) folder(from *source, dir *api.Stat, made bool) error {
	if in.Exclusively == nil {
		return in.entries(from, dir, made)
	}
	return in.Exclusively(in.replica, dir.ID, func() error { return in.entries(from, dir, made) })
}

func (in *importer) entries(from *source, dir *api.Stat, made bool) error {
	names, err := from.file.Readdirnames(-1)
	if err != nil {
		return err
	}
	slices.Sort(names)
	// If the destination admits users whom the source folder kept out, the entries must keep them out.
	denied := deniedBy(&from.spec, dir)
	if denied != 0 && len(names) > 0 {
		in.warn(from.path, fmt.Sprintf("is less open than the folder that it goes into, so its entries lose the rights %03o", denied))
	}
	var busy []*source
	for _, name := range names {
		entry := &source{path: filepath.Join(from.path, name), denied: denied}
		if slices.Contains(in.Skip, entry.path) {
			in.warn(entry.path, "is left out, as it belongs to Ficus")
		} else if err := in.recordResult(entry.path, in.entry(from.file, entry, api.Place{Parent: dir.ID, Name: name})); err != nil {
			return err
		}
		if entry.busy {
			busy = append(busy, entry)
		}
	}
	// Files that one program has open may belong together, as a database and its log do.
	for _, entry := range busy {
		var now unix.Stat_t
		if unix.Fstatat(int(from.file.Fd()), filepath.Base(entry.path), &now, unix.AT_SYMLINK_NOFOLLOW) != nil || differs(&entry.info, &now) {
			in.warn(entry.path, "changed during the import, and was copied as it was before")
		}
	}
	if changed, err := from.changed(); err != nil {
		return err
	} else if changed {
		in.warn(from.path, "changed during the import; import again for what is new in it")
	}
	if made {
		_, err = in.files.SetAttr(dir.ID, api.AttrChange{Mtime: new(mtimeOf(&from.info))})
	}
	return err
}

func mtimeOf(info *unix.Stat_t) api.Time { return api.TimeOf(time.Unix(info.Mtim.Unix())) }

func (in *importer) entry(parent *os.File, from *source, at api.Place) (err error) {
	if err := unix.Fstatat(int(parent.Fd()), at.Name, &from.info, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return err
	}
	file := idOf(&from.info)
	if file == in.home {
		in.warn(from.path, "is left out, as it belongs to Ficus")
		return nil
	}
	if id, linked := in.links[file]; linked {
		if _, err := in.files.Link(id, at); !errors.Is(err, api.ErrExists) {
			return err
		}
	}
	if kind := kindOf(&from.info); kind == api.KindFile || kind == api.KindDir {
		if from.file, err = openAt(parent, at.Name, os.O_RDONLY); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, from.file.Close()) }()
		// The name may have passed to another file.
		if err := unix.Fstat(int(from.file.Fd()), &from.info); err != nil {
			return err
		}
	}
	var data api.Ref
	if kindOf(&from.info) == api.KindFile {
		if err := in.fits(from, at); err != nil {
			return err
		}
		var content *physical.Content
		if content, data, err = in.readConsistent(from); err != nil {
			return err
		}
		defer content.Close()
	}
	if err := in.describe(from); err != nil {
		return err
	}
	if from.spec.Kind == api.KindSymlink {
		n, err := unix.Readlinkat(int(parent.Fd()), at.Name, in.buffer)
		if err != nil {
			return err
		}
		from.spec.Target = string(in.buffer[:n])
	}
	stat, err := in.replica.Put(at, from.spec, data, mtimeOf(&from.info), from.xattrs)
	created := err == nil
	if created {
		in.report(from)
	} else if errors.Is(err, api.ErrExists) {
		stat, err = in.existing(at, from.spec, data)
	}
	switch {
	case err != nil:
		return err
	case stat.Kind == api.KindGraft:
		return in.graft(from, &stat)
	case stat.Kind == api.KindDir:
		return in.folder(from, &stat, created)
	case from.info.Nlink > 1:
		in.links[file] = stat.ID
	}
	return nil
}

// fits refuses a large file that cannot fit. Trying to write it would evict history, and then
// end the whole import. A file that is there already needs no room.
func (in *importer) fits(from *source, at api.Place) error {
	const large = 8 << 20
	size := min(from.info.Size, from.info.Blocks*512)
	if size < large {
		return nil
	}
	space, err := in.files.Space()
	if _, missing := in.files.Lookup(at); err == nil && missing != nil && size > space.Free {
		return fmt.Errorf("it does not fit the disk, which has room for %d MiB", space.Free>>20)
	}
	return err
}

// existing accepts what is at a place already, if it is the same.
func (in *importer) existing(at api.Place, spec api.Spec, data api.Ref) (api.Stat, error) {
	stat, err := in.files.Lookup(at)
	if err != nil || (stat.Kind == api.KindDir || stat.Kind == api.KindGraft) && spec.Kind == api.KindDir {
		return stat, err
	}
	versions, err := in.replica.Versions(at)
	same := func(v api.Version) bool {
		return v.Shown && v.Kind == spec.Kind && v.Content.Data == data && v.Content.Target == spec.Target
	}
	if err == nil && !slices.ContainsFunc(versions, same) {
		err = errors.New("the volume has something else under this name, which was left as it is")
	}
	return stat, err
}
