package logical

import (
	"errors"
	"slices"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
)

const (
	// dots is how many offsets "." and ".." take.
	dots = 2
	// keptNames bounds what a listing remembers, and so how far back seekdir is exact.
	keptNames = 1 << 16
)

// listing is an open folder. An offset counts the entries given so far, and the
// listing goes on after the name that was at that offset. So an entry that stays
// is seen exactly once, whatever happens to the others.
type listing struct {
	sync.Mutex
	skipped uint64   // entries before the first that is remembered
	names   []string // of the entries given
}

// seek returns the name after which to go on, once some entries have been given.
func (l *listing) seek(files api.Files, dir api.ObjectID, given uint64) (string, error) {
	if given <= l.skipped {
		l.skipped, l.names = 0, nil
	}
	for l.skipped+uint64(len(l.names)) < given {
		entries, err := files.ReadDir(dir, l.last(), int(min(given-l.skipped-uint64(len(l.names)), 1024)))
		if err != nil || len(entries) == 0 {
			return l.last(), err
		}
		for i := range entries {
			l.add(entries[i].Name)
		}
	}
	l.names = l.names[:given-l.skipped]
	return l.last(), nil
}

func (l *listing) last() string {
	if len(l.names) == 0 {
		return ""
	}
	return l.names[len(l.names)-1]
}

func (l *listing) add(name string) {
	if l.names = append(l.names, name); len(l.names) > keptNames {
		l.skipped, l.names = l.skipped+keptNames/2, slices.Clone(l.names[keptNames/2:])
	}
}

func (fs *filesystem) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.Fh = fs.nodes.addListing()
	return fuse.OK
}

func (fs *filesystem) ReleaseDir(in *fuse.ReleaseIn) { fs.nodes.removeListing(in.Fh) }

func (fs *filesystem) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status {
	return fs.status(fs.files.Sync())
}

func (fs *filesystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	const entrySize = 48 // about, in the answer
	return fs.list(in, entrySize, func(entry fuse.DirEntry, _ *api.Stat) bool { return out.AddDirEntry(entry) })
}

func (fs *filesystem) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	const entrySize = 168
	epoch := fs.caches.epoch.Load()
	return fs.list(in, entrySize, func(entry fuse.DirEntry, stat *api.Stat) bool {
		details := out.AddDirLookupEntry(entry)
		if details != nil && stat != nil {
			fs.enter(stat, epoch, details)
		}
		return details != nil
	})
}

// list gives add the entries from an offset on, for as long as it has room.
func (fs *filesystem) list(in *fuse.ReadIn, entrySize uint32, add func(fuse.DirEntry, *api.Stat) bool) fuse.Status {
	n, l := fs.nodes.get(in.NodeId), fs.nodes.listing(in.Fh)
	l.Lock()
	defer l.Unlock()
	after, err := l.seek(fs.files, n.object, max(in.Offset, dots)-dots)
	var entries []api.Entry
	if err == nil {
		entries, err = fs.files.ReadDir(n.object, after, int(in.Size/entrySize)+1)
	}
	if errors.Is(err, api.ErrNotFound) {
		return fuse.OK // a removed folder is empty
	} else if err != nil {
		return fs.status(err)
	}
	if in.Offset < dots {
		stat, err := fs.stat(n)
		if err != nil {
			return fs.status(err)
		}
		for _, dot := range []fuse.DirEntry{{Name: ".", Ino: stat.ID.Inode()}, {Name: "..", Ino: stat.Parent.Inode()}}[in.Offset:] {
			dot.Mode = syscall.S_IFDIR
			add(dot, nil)
		}
	}
	for i := range entries {
		e := &entries[i]
		if !add(fuse.DirEntry{Name: e.Name, Ino: e.Stat.ID.Inode(), Mode: typeBits[e.Stat.Kind]}, &e.Stat) {
			break
		}
		l.add(e.Name)
	}
	return fuse.OK
}
