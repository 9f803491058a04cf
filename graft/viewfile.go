package graft

import (
	"sync/atomic"

	"ficus/api"
)

// viewFile is an open file whose writes invalidate the other views' cached pages.
type viewFile struct {
	api.File
	view   *view
	id     api.ObjectID
	writer atomic.Bool // counted among the volume's writers
}

// newWriter is called with changeMu read-locked.
func (v *view) newWriter(file api.File, id api.ObjectID) api.File {
	f := &viewFile{File: file, view: v, id: id}
	f.writer.Store(true)
	v.all.writers.Add(1)
	return f
}

// written reports a write even if it failed, because a part of it may have been made.
func (f *viewFile) written(err error) error {
	_ = f.view.notifyOthers(nil, api.Change{Object: f.id, Bytes: true}) // it returns what it is given
	return err
}

func (f *viewFile) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(p, offset)
	return n, f.written(err)
}

func (f *viewFile) Truncate(size int64) error       { return f.written(f.File.Truncate(size)) }
func (f *viewFile) Zero(offset, length int64) error { return f.written(f.File.Zero(offset, length)) }

func (f *viewFile) Clone(source api.File, limit int64) (int64, error) {
	if viewed, is := source.(*viewFile); is {
		source = viewed.File
	}
	size, err := f.File.Clone(source, limit)
	return size, f.written(err)
}

func (f *viewFile) SetAttr(change api.AttrChange) (stat api.Stat, err error) {
	err = f.view.change(func() (err error) {
		stat, err = f.File.SetAttr(change)
		return err
	}, attrs(f.id))
	return stat, err
}

func (f *viewFile) Close() error {
	if f.writer.Swap(false) {
		defer f.view.all.writers.Add(-1)
	}
	return f.File.Close()
}

// Strict is for api.StrictOf.
func (f *viewFile) Strict() api.StrictFile { return api.StrictOf(f.File) }
