package api

import "io"

// Files is the file-operation interface that the layers stack on. It is safe
// for concurrent use. It checks no permissions: the kernel has done so. Errors
// wrap the Error kind that POSIX would lead one to expect.
type Files interface {
	Lookup(at Place) (Stat, error)
	Stat(id ObjectID) (Stat, error)
	// ReadDir lists up to limit entries whose names sort after the given one.
	// An empty result is the end.
	ReadDir(dir ObjectID, after string, limit int) ([]Entry, error)

	// Create makes an object of any kind. A file starts empty.
	Create(at Place, spec Spec) (Stat, error)
	// CreateFile makes a file and opens it for writing. With an empty at.Name
	// the file has no name until Link gives it one.
	CreateFile(at Place, spec Spec) (File, Stat, error)
	// Open fails with ErrStale unless generation is the file's current one.
	Open(id ObjectID, generation Generation, access Access) (File, error)
	Link(id ObjectID, at Place) (Stat, error)
	Unlink(at Place) error
	Rmdir(at Place) error
	Rename(from, to Place, mode RenameMode) error

	SetAttr(id ObjectID, change AttrChange) (Stat, error)
	Xattr(id ObjectID, name string) ([]byte, error)
	ListXattrs(id ObjectID) ([]string, error)
	SetXattr(id ObjectID, name string, value []byte, mode XattrMode) error
	RemoveXattr(id ObjectID, name string) error

	// Sync makes every finished operation survive a power cut.
	Sync() error
	Space() (Space, error)
	// Watch reports changes that are not the direct effect of a call above: merges,
	// resolutions, and the side effects of calls. The function runs under the implementation's
	// lock, so it may only queue the changes.
	Watch(notice func([]Change)) (stop func())
}

// FolderSyncer is a Files in which the meaning of fsync depends on the folder, as it does
// where some folders are strict.
type FolderSyncer interface {
	SyncFolder(id ObjectID) error
}

// SyncFolder is fsync of a folder.
func SyncFolder(files Files, id ObjectID) error {
	if syncer, is := files.(FolderSyncer); is {
		return syncer.SyncFolder(id)
	}
	return files.Sync()
}

// File is an open regular file. All Files open on one generation of an object
// share their bytes. One keeps working after its names are gone, and after a
// newer generation has arrived. It is safe for concurrent use.
type File interface {
	io.ReaderAt
	io.WriterAt
	Truncate(size int64) error
	// Zero makes a range a hole, without changing the size.
	Zero(offset, length int64) error
	// Clone fills an empty file with all the bytes of source, if they are at most
	// limit and need no copying. It returns their number, or else 0.
	Clone(source File, limit int64) (int64, error)
	// Next finds the first byte of data, or of a hole, at or after offset. The
	// end of the file is a hole; past it the error is ErrNoData.
	Next(offset int64, region Region) (int64, error)
	// Stat describes this generation.
	Stat() (Stat, error)
	// SetAttr is Files.SetAttr, for this generation.
	SetAttr(change AttrChange) (Stat, error)
	// Flush seals what was written: it makes a new version of it, which peers can pull.
	Flush() error
	// Sync flushes, and makes the result survive a power cut.
	Sync() error
	// Close flushes and releases the file.
	Close() error
}

// Access says what a File may do.
type Access uint8

// The ways to open a file.
const (
	ReadOnly Access = iota
	ReadWrite
)

// Region is what File.Next looks for.
type Region uint8

// The regions of a sparse file.
const (
	RegionData Region = iota
	RegionHole
)

// RenameMode says what Rename does with an existing target.
type RenameMode uint8

// The modes of renameat2.
const (
	RenameReplace RenameMode = iota
	RenameNoReplace
	RenameExchange
)

// XattrMode says whether SetXattr needs the attribute to exist.
type XattrMode uint8

// The modes of setxattr.
const (
	XattrAny XattrMode = iota
	XattrCreate
	XattrReplace
)

// Generation changes when a file's bytes are replaced from outside, other than
// by an append. One generation is one kernel inode, with one page cache.
type Generation uint64

// Mode holds the twelve permission bits.
type Mode uint32

// Principal is a user or group number.
type Principal uint32

// Mounter stands for the user, or group, of whoever mounts the volume.
const Mounter Principal = 1<<32 - 1

// Stat describes an object as it is shown here.
type Stat struct {
	ID                  ObjectID
	Generation          Generation
	Kind                Kind
	Mode                Mode
	Owner, Group        Principal
	Links               uint32
	Size                int64
	Stored              int64 // about how many of its bytes are not holes
	Atime, Mtime, Ctime Time
	Target              string   // of a symlink
	Device              uint32   // of a device node
	Parent              ObjectID // of a folder
	Care                CacheMode
}

// Entry is one name in a folder.
type Entry struct {
	Name string
	Stat Stat
}

// Spec describes an object to be created.
type Spec struct {
	Kind         Kind
	Mode         Mode
	Owner, Group Principal
	Target       string
	Device       uint32
}

// AttrChange sets the attributes that are not nil.
type AttrChange struct {
	Mode         *Mode
	Owner, Group *Principal
	Atime, Mtime *Time
}

// Space is the room on the disk that holds a replica, in bytes.
type Space struct {
	Total, Free int64
	Objects     int64 // how many objects the replica has
}

// Change invalidates what is cached about an object's attributes or, if Name is set, about
// that entry of the folder.
type Change struct {
	Object ObjectID
	Name   string
	// Bytes says that a file was written within its generation, through another
	// view of the volume.
	Bytes bool
	// Folder says that the entry now names a folder.
	Folder bool
	// Doubt invalidates many objects at once. If it is set, no other field is.
	Doubt Invalidation
}

// Use lists the locks and mappings that programs have on an open file.
type Use struct {
	Locks  []Lock
	Mapped bool // shared and writable
}
