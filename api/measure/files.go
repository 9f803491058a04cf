package measure

import (
	"time"

	"ficus/api"
)

type files struct {
	below api.Files
	meter *Meter
}

func (f files) Watch(notice func([]api.Change)) (stop func()) { return f.below.Watch(notice) }

func (f files) CreateFile(at api.Place, spec api.Spec) (opened api.File, stat api.Stat, err error) {
	defer f.meter.note(api.OpCreateFile, time.Now(), &err)
	if opened, stat, err = f.below.CreateFile(at, spec); err != nil {
		return nil, stat, err
	}
	return file{opened, f.meter}, stat, nil
}

func (f files) Open(id api.ObjectID, generation api.Generation, access api.Access) (opened api.File, err error) {
	defer f.meter.note(api.OpOpen, time.Now(), &err)
	if opened, err = f.below.Open(id, generation, access); err != nil {
		return nil, err
	}
	return file{opened, f.meter}, nil
}

func (f files) Lookup(at api.Place) (_ api.Stat, err error) {
	defer f.meter.note(api.OpLookup, time.Now(), &err)
	return f.below.Lookup(at)
}

func (f files) Stat(id api.ObjectID) (_ api.Stat, err error) {
	defer f.meter.note(api.OpStat, time.Now(), &err)
	return f.below.Stat(id)
}

func (f files) ReadDir(dir api.ObjectID, after string, limit int) (_ []api.Entry, err error) {
	defer f.meter.note(api.OpReadDir, time.Now(), &err)
	return f.below.ReadDir(dir, after, limit)
}

func (f files) Create(at api.Place, spec api.Spec) (_ api.Stat, err error) {
	defer f.meter.note(api.OpCreate, time.Now(), &err)
	return f.below.Create(at, spec)
}

func (f files) Link(id api.ObjectID, at api.Place) (_ api.Stat, err error) {
	defer f.meter.note(api.OpLink, time.Now(), &err)
	return f.below.Link(id, at)
}

func (f files) Unlink(at api.Place) (err error) {
	defer f.meter.note(api.OpUnlink, time.Now(), &err)
	return f.below.Unlink(at)
}

func (f files) Rmdir(at api.Place) (err error) {
	defer f.meter.note(api.OpRmdir, time.Now(), &err)
	return f.below.Rmdir(at)
}

func (f files) Rename(from, to api.Place, mode api.RenameMode) (err error) {
	defer f.meter.note(api.OpRename, time.Now(), &err)
	return f.below.Rename(from, to, mode)
}

func (f files) SetAttr(id api.ObjectID, change api.AttrChange) (_ api.Stat, err error) {
	defer f.meter.note(api.OpSetAttr, time.Now(), &err)
	return f.below.SetAttr(id, change)
}

func (f files) Xattr(id api.ObjectID, name string) (_ []byte, err error) {
	defer f.meter.note(api.OpXattr, time.Now(), &err)
	return f.below.Xattr(id, name)
}

func (f files) ListXattrs(id api.ObjectID) (_ []string, err error) {
	defer f.meter.note(api.OpListXattrs, time.Now(), &err)
	return f.below.ListXattrs(id)
}

func (f files) SetXattr(id api.ObjectID, name string, value []byte, mode api.XattrMode) (err error) {
	defer f.meter.note(api.OpSetXattr, time.Now(), &err)
	return f.below.SetXattr(id, name, value, mode)
}

func (f files) RemoveXattr(id api.ObjectID, name string) (err error) {
	defer f.meter.note(api.OpRemoveXattr, time.Now(), &err)
	return f.below.RemoveXattr(id, name)
}

func (f files) Sync() (err error) {
	defer f.meter.note(api.OpSync, time.Now(), &err)
	return f.below.Sync()
}

func (f files) SyncFolder(id api.ObjectID) (err error) {
	defer f.meter.note(api.OpSync, time.Now(), &err)
	return api.SyncFolder(f.below, id)
}

func (f files) Space() (_ api.Space, err error) {
	defer f.meter.note(api.OpSpace, time.Now(), &err)
	return f.below.Space()
}

type file struct {
	below api.File
	meter *Meter
}

func (f file) Strict() api.StrictFile { return api.StrictOf(f.below) }

func (f file) Clone(source api.File, limit int64) (_ int64, err error) {
	defer f.meter.note(api.OpClone, time.Now(), &err)
	if measured, is := source.(file); is {
		source = measured.below
	}
	return f.below.Clone(source, limit)
}

func (f file) ReadAt(p []byte, offset int64) (_ int, err error) {
	defer f.meter.note(api.OpRead, time.Now(), &err)
	return f.below.ReadAt(p, offset)
}

func (f file) WriteAt(p []byte, offset int64) (_ int, err error) {
	defer f.meter.note(api.OpWrite, time.Now(), &err)
	return f.below.WriteAt(p, offset)
}

func (f file) Truncate(size int64) (err error) {
	defer f.meter.note(api.OpTruncate, time.Now(), &err)
	return f.below.Truncate(size)
}

func (f file) Zero(offset, length int64) (err error) {
	defer f.meter.note(api.OpZero, time.Now(), &err)
	return f.below.Zero(offset, length)
}

func (f file) Next(offset int64, region api.Region) (_ int64, err error) {
	defer f.meter.note(api.OpNext, time.Now(), &err)
	return f.below.Next(offset, region)
}

func (f file) Stat() (_ api.Stat, err error) {
	defer f.meter.note(api.OpFileStat, time.Now(), &err)
	return f.below.Stat()
}

func (f file) SetAttr(change api.AttrChange) (_ api.Stat, err error) {
	defer f.meter.note(api.OpFileSetAttr, time.Now(), &err)
	return f.below.SetAttr(change)
}

func (f file) Flush() (err error) {
	defer f.meter.note(api.OpFlush, time.Now(), &err)
	return f.below.Flush()
}

func (f file) Sync() (err error) {
	defer f.meter.note(api.OpFileSync, time.Now(), &err)
	return f.below.Sync()
}

func (f file) Close() (err error) {
	defer f.meter.note(api.OpClose, time.Now(), &err)
	return f.below.Close()
}
