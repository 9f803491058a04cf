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
	// detailedEntries is how many entries of a listing come with their attributes.
	// Each costs an inode here and in the kernel, which a huge folder must not.
	detailedEntries = 1 << 13
)

// listing is an open folder. It numbers the entries from 1 as it first returns them, and
// resumes after the name that has the requested number. So an entry that stays is seen exactly
// once, and keeps its number, whatever happens to the others.
type listing struct {
	sync.Mutex
	skipped uint64   // entries before the first that is remembered
	names   []string // of the entries given, in order
}

func (l *listing) end() uint64 { return l.skipped + uint64(len(l.names)) }

// seek returns the name after which to go on, once some entries have been given.
func (l *listing) seek(files api.Files, dir api.ObjectID, given uint64) (string, error) {
	if given <= l.skipped {
		l.skipped, l.names = 0, nil
	}
	for l.end() < given {
		entries, err := files.ReadDir(dir, l.name(l.end()), int(min(given-l.end(), 1024)))
		if err != nil || len(entries) == 0 {
			return l.name(l.end()), err
		}
		for i := range entries {
			l.number(entries[i].Name)
		}
	}
	return l.name(given), nil
}

func (l *listing) name(number uint64) string {
	if number == 0 {
		return ""
	}
	return l.names[number-l.skipped-1]
}

// number returns a name's offset. A name that was created among those already numbered gets
// none: POSIX allows it to be left out until rewinddir.
func (l *listing) number(name string) (number uint64, has bool) {
	if name <= l.name(l.end()) {
		i, found := slices.BinarySearch(l.names, name)
		return l.skipped + uint64(i) + 1, found
	}
	if l.names = append(l.names, name); len(l.names) > keptNames {
		l.skipped, l.names = l.skipped+keptNames/2, slices.Clone(l.names[keptNames/2:])
	}
	return l.end(), true
}

func (fs *filesystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if err := fs.revalidate(fs.nodes.get(in.NodeId), in.Pid); err != nil {
		return fs.status(err)
	}
	out.Fh = fs.nodes.addListing()
	return fuse.OK
}

func (fs *filesystem) ReleaseDir(in *fuse.ReleaseIn) { fs.nodes.removeListing(in.Fh) }

func (fs *filesystem) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.status(api.SyncFolder(fs.files, fs.nodes.get(in.NodeId).object))
}

func (fs *filesystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	const entrySize = 48 // about, in the answer
	return fs.list(in, entrySize, func(entry fuse.DirEntry, _ *api.Stat) bool { return out.AddDirEntry(entry) })
}

func (fs *filesystem) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	const entrySize = 168
	epoch, dir := fs.caches.epoch.Load(), fs.nodes.get(in.NodeId).object
	return fs.list(in, entrySize, func(entry fuse.DirEntry, stat *api.Stat) bool {
		details := out.AddDirLookupEntry(entry)
		if details != nil && stat != nil && entry.Off <= dots+detailedEntries {
			fs.fillEntry(api.Place{Parent: dir, Name: entry.Name}, stat, epoch, details)
		}
		return details != nil
	})
}

// list gives add the entries from an offset on, for as long as it has room.
func (fs *filesystem) list(in *fuse.ReadIn, entrySize uint32, add func(fuse.DirEntry, *api.Stat) bool) fuse.Status {
	n, l := fs.nodes.get(in.NodeId), fs.nodes.listing(in.Fh)
	l.Lock()
	defer l.Unlock()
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
	after, err := l.seek(fs.files, n.object, max(in.Offset, dots)-dots)
	// An empty reply would mean the end of the folder.
	for answered := false; err == nil && !answered; {
		var entries []api.Entry
		if entries, err = fs.files.ReadDir(n.object, after, int(in.Size/entrySize)+1); err != nil || len(entries) == 0 {
			break
		}
		for i := range entries {
			e := &entries[i]
			if number, has := l.number(e.Name); has {
				answered = true
				if !add(fuse.DirEntry{Name: e.Name, Ino: e.Stat.ID.Inode(), Mode: typeBits[e.Stat.Kind], Off: dots + number}, &e.Stat) {
					break
				}
			}
			after = e.Name
		}
	}
	if errors.Is(err, api.ErrNotFound) {
		return fuse.OK // a removed folder is empty
	}
	return fs.status(err)
}
