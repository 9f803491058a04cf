package bulk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"ficus/api"
)

type importer struct {
	*Job
	files api.Files
	links map[fileNumber]api.ObjectID
}

type fileNumber struct{ device, inode uint64 }

// Import copies the entries of the folder src into dir. It replaces nothing: a file
// that is there already must have the same bytes. So a cut import can be repeated.
// With adopt, dir also takes the mode and time of src.
func (j *Job) Import(ctx context.Context, src string, dir api.ObjectID, adopt bool) (api.Progress, error) {
	j.begin(ctx)
	in := importer{Job: j, files: j.Replica.Outside(), links: map[fileNumber]api.ObjectID{}}
	from, err := os.OpenFile(src, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return j.done, err
	}
	err = in.folder(from, src, dir, adopt)
	return j.end(errors.Join(err, from.Close(), j.Replica.Sync()))
}

func (in *importer) folder(from *os.File, path string, dir api.ObjectID, adopt bool) error {
	names, err := from.Readdirnames(-1)
	if err != nil {
		return err
	}
	slices.Sort(names)
	for _, name := range names {
		path := filepath.Join(path, name)
		if slices.Contains(in.Skip, path) {
			in.Warn(fmt.Sprintf("left out %q, which belongs to Ficus", path))
		} else if err := in.tolerate(path, in.entry(from, path, api.Place{Parent: dir, Name: name})); err != nil {
			return err
		}
	}
	if !adopt {
		return nil
	}
	var info unix.Stat_t
	if err := unix.Fstat(int(from.Fd()), &info); err != nil {
		return err
	}
	_, err = in.files.SetAttr(dir, api.AttrChange{Mode: new(specOf(&info).Mode), Mtime: new(mtimeOf(&info))})
	return err
}

func mtimeOf(info *unix.Stat_t) api.Time { return api.TimeOf(time.Unix(info.Mtim.Unix())) }

// specOf keeps other owners only for root, as cp does.
func specOf(info *unix.Stat_t) api.Spec {
	spec := api.Spec{Mode: api.Mode(info.Mode & 0o7777), Owner: api.Mounter, Group: api.Mounter}
	for kind, bits := range typeBits {
		if uint32(info.Mode)&unix.S_IFMT == bits { //nolint:unconvert // it is narrower on some systems
			spec.Kind = kind
		}
	}
	if spec.Kind == api.KindCharDevice || spec.Kind == api.KindBlockDevice {
		spec.Device = uint32(info.Rdev)
	}
	if int(info.Uid) != os.Geteuid() && os.Geteuid() != 0 {
		spec.Mode &^= unix.S_ISUID | unix.S_ISGID
		return spec
	}
	if int(info.Uid) != os.Geteuid() {
		spec.Owner = api.Principal(info.Uid)
	}
	if int(info.Gid) != os.Getegid() {
		spec.Group = api.Principal(info.Gid)
	}
	return spec
}

func (in *importer) entry(parent *os.File, path string, at api.Place) (err error) {
	var info unix.Stat_t
	if err := unix.Fstatat(int(parent.Fd()), at.Name, &info, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return err
	}
	spec, number := specOf(&info), fileNumber{uint64(info.Dev), info.Ino} //nolint:unconvert // it is narrower on some systems
	if id, linked := in.links[number]; linked {
		if _, err := in.files.Link(id, at); !errors.Is(err, api.ErrExists) {
			return err
		}
	}
	var file *os.File
	var xattrs map[string][]byte
	var data api.Ref
	switch spec.Kind {
	case api.KindSymlink:
		n, err := unix.Readlinkat(int(parent.Fd()), at.Name, in.buffer)
		if err != nil {
			return err
		}
		spec.Target = string(in.buffer[:n])
	case api.KindFile, api.KindDir:
		if file, err = openAt(parent, at.Name, os.O_RDONLY); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		if xattrs, err = readXattrs(file, in.buffer); err != nil {
			return err
		}
	default:
	}
	if spec.Kind == api.KindFile {
		content := in.Replica.Content(api.Ref{})
		defer content.Close()
		if err = in.read(file, &info, content); err == nil {
			data, err = content.Seal(info.Size)
		}
		if err != nil {
			return err
		}
	}
	stat, err := in.Replica.Put(at, spec, data, mtimeOf(&info), xattrs)
	created := err == nil
	if errors.Is(err, api.ErrExists) {
		stat, err = in.existing(at, spec, data)
	}
	switch {
	case err != nil:
		return err
	case spec.Kind == api.KindDir:
		return in.folder(file, path, stat.ID, created)
	case info.Nlink > 1:
		in.links[number] = stat.ID
	}
	return nil
}

// existing accepts what is at a place already, if it is the same.
func (in *importer) existing(at api.Place, spec api.Spec, data api.Ref) (api.Stat, error) {
	stat, err := in.files.Lookup(at)
	if err != nil || stat.Kind == api.KindDir && spec.Kind == api.KindDir {
		return stat, err
	}
	versions, err := in.Replica.Versions(at)
	same := func(v api.Version) bool {
		return v.Shown && v.Kind == spec.Kind && v.Content.Data == data && v.Content.Target == spec.Target
	}
	if err == nil && !slices.ContainsFunc(versions, same) {
		err = errors.New("the volume has something else under this name, which was left as it is")
	}
	return stat, err
}

// read copies a file's bytes, skipping its holes.
func (in *importer) read(file *os.File, info *unix.Stat_t, to io.WriterAt) error {
	sparse := info.Blocks*512 < info.Size
	for offset, end := int64(0), int64(0); offset < info.Size; {
		if offset >= end {
			if offset, end = nextData(file, offset, info.Size, sparse); offset >= info.Size {
				break
			}
		}
		n, err := file.ReadAt(in.buffer[:min(bufferSize, end-offset)], offset)
		if errors.Is(err, io.EOF) {
			return errors.New("it shrank while it was read")
		} else if err != nil {
			return err
		}
		if _, err := to.WriteAt(in.buffer[:n], offset); err != nil {
			return err
		}
		offset += int64(n)
		if err := in.advance(0, int64(n)); err != nil {
			return err
		}
	}
	return nil
}

// nextData finds the next range that is no hole. Where the system cannot tell,
// that is all the rest.
func nextData(file *os.File, offset, size int64, sparse bool) (start, end int64) {
	if !sparse {
		return offset, size
	}
	start, err := file.Seek(offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return size, size
	}
	if err == nil {
		end, err = file.Seek(start, unix.SEEK_HOLE)
	}
	if err != nil || end <= start {
		return offset, size
	}
	return start, min(end, size)
}
