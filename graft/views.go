package graft

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"ficus/api"
)

var errQuiesced = fmt.Errorf("%w: this node is giving up its replica", api.ErrUnreachable)

// views are the users of one replica. A replica does not report to a mount what
// that mount did itself, so each view tells the others.
type views struct {
	watchers atomic.Pointer[[]*watcher] // replaced under mu
	mu       sync.Mutex

	// changeMu is read-locked during each change.
	changeMu sync.RWMutex
	quiesced bool
	over     chan struct{} // closed by Quiesce
	writers  atomic.Int64
}

type watcher struct {
	view   *view
	notice func([]api.Change)
}

// Quiesce stops all changes through mounts and by guests until resume is called, and sends
// those who use the volume to another replica.
func (v *Volume) Quiesce() (resume func(), err error) {
	all := &v.views
	all.changeMu.Lock()
	defer all.changeMu.Unlock()
	if all.quiesced || all.writers.Load() > 0 {
		return nil, fmt.Errorf("the volume is %w: programs or guests have %d files open for writing", api.ErrBusy, all.writers.Load())
	}
	all.quiesced = true
	close(all.over)
	return func() {
		all.changeMu.Lock()
		defer all.changeMu.Unlock()
		all.quiesced, all.over = false, make(chan struct{})
	}, nil
}

// view is the api.Files of one mount or guest.
type view struct {
	api.Files
	all *views
}

func (v *Volume) newView() *view {
	if v.hooks.Files != nil {
		return &view{v.hooks.Files, &v.views}
	}
	return &view{v.replica, &v.views}
}

// SyncFolder implements api.FolderSyncer.
func (v *view) SyncFolder(id api.ObjectID) error { return api.SyncFolder(v.Files, id) }

// until returns a channel that Quiesce closes.
func (v *view) until() <-chan struct{} {
	v.all.changeMu.RLock()
	defer v.all.changeMu.RUnlock()
	return v.all.over
}

func (v *view) Watch(notice func([]api.Change)) (stop func()) {
	w, stopBelow := &watcher{v, notice}, v.Files.Watch(notice)
	v.all.rewatch(func(all []*watcher) []*watcher { return append(all, w) })
	return func() {
		stopBelow()
		v.all.rewatch(func(all []*watcher) []*watcher {
			return slices.DeleteFunc(all, func(other *watcher) bool { return other == w })
		})
	}
}

func (all *views) watching() []*watcher {
	if watchers := all.watchers.Load(); watchers != nil {
		return *watchers
	}
	return nil
}

func (all *views) rewatch(change func([]*watcher) []*watcher) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.watchers.Store(new(change(slices.Clone(all.watching()))))
}

func (v *view) watched() bool {
	return slices.ContainsFunc(v.all.watching(), func(w *watcher) bool { return w.view != v })
}

// notifyOthers passes changes to the other views, unless err is set. It allocates nothing if
// there is no other view.
func (v *view) notifyOthers(err error, changes ...api.Change) error {
	for _, w := range v.all.watching() {
		if w.view != v && err == nil {
			w.notice(slices.Clone(changes))
		}
	}
	return err
}

// change runs do unless the volume is quiesced, and notifies the other views.
func (v *view) change(do func() error, changes ...api.Change) error {
	v.all.changeMu.RLock()
	defer v.all.changeMu.RUnlock()
	if v.all.quiesced {
		return errQuiesced
	}
	return v.notifyOthers(do(), changes...)
}

func entry(at api.Place) api.Change    { return api.Change{Object: at.Parent, Name: at.Name} }
func attrs(id api.ObjectID) api.Change { return api.Change{Object: id} }

// attrsAt names what is at a place, whose link count is about to change.
func (v *view) attrsAt(at api.Place) api.Change {
	if v.watched() {
		if stat, err := v.Lookup(at); err == nil {
			return attrs(stat.ID)
		}
	}
	return attrs(at.Parent)
}

func (v *view) Create(at api.Place, spec api.Spec) (stat api.Stat, err error) {
	err = v.change(func() (err error) {
		stat, err = v.Files.Create(at, spec)
		return err
	}, entry(at))
	return stat, err
}

func (v *view) CreateFile(at api.Place, spec api.Spec) (file api.File, stat api.Stat, err error) {
	err = v.change(func() (err error) {
		if file, stat, err = v.Files.CreateFile(at, spec); err == nil {
			file = v.newWriter(file, stat.ID)
		}
		return err
	}, entry(at))
	return file, stat, err
}

func (v *view) Open(id api.ObjectID, generation api.Generation, access api.Access) (api.File, error) {
	v.all.changeMu.RLock()
	defer v.all.changeMu.RUnlock()
	if v.all.quiesced {
		return nil, errQuiesced
	}
	file, err := v.Files.Open(id, generation, access)
	if err != nil {
		return nil, err
	}
	if access == api.ReadWrite {
		return v.newWriter(file, id), nil
	}
	return &viewFile{File: file, view: v, id: id}, nil
}

func (v *view) Link(id api.ObjectID, at api.Place) (stat api.Stat, err error) {
	err = v.change(func() (err error) {
		stat, err = v.Files.Link(id, at)
		return err
	}, entry(at), attrs(id))
	return stat, err
}

func (v *view) Unlink(at api.Place) error {
	return v.change(func() error { return v.Files.Unlink(at) }, entry(at), v.attrsAt(at))
}

func (v *view) Rmdir(at api.Place) error {
	return v.change(func() error { return v.Files.Rmdir(at) }, entry(at), v.attrsAt(at))
}

func (v *view) Rename(from, to api.Place, mode api.RenameMode) error {
	return v.change(func() error { return v.Files.Rename(from, to, mode) }, entry(from), entry(to), v.attrsAt(from), v.attrsAt(to))
}

func (v *view) SetAttr(id api.ObjectID, change api.AttrChange) (stat api.Stat, err error) {
	err = v.change(func() (err error) {
		stat, err = v.Files.SetAttr(id, change)
		return err
	}, attrs(id))
	return stat, err
}

func (v *view) SetXattr(id api.ObjectID, name string, value []byte, mode api.XattrMode) error {
	return v.change(func() error { return v.Files.SetXattr(id, name, value, mode) }, attrs(id))
}

func (v *view) RemoveXattr(id api.ObjectID, name string) error {
	return v.change(func() error { return v.Files.RemoveXattr(id, name) }, attrs(id))
}
