package core

import (
	"maps"
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// files is a replica's api.Files.
type files struct {
	replica *Replica
	source  tree.Source
}

// Outside returns the replica's files for callers that bypass the mount. Watch reports every
// change made through them, so that the kernel hears of it.
func (r *Replica) Outside() api.Files { return files{replica: r, source: tree.FromCommand} }

func (v files) change(need kv.Need, change func(*tree.Tx) error) error {
	return v.replica.UpdateWith(need, SourceOptions(v.source), change)
}

// stat describes a row, with whatever has been written to it and not yet sealed.
func (r *Replica) stat(tx *view.Tx, row *rowstore.Row) api.Stat {
	stat := tx.Stat(row)
	r.useAuthorsCtime(tx, row, &stat)
	if f := r.open.get(row.ID(), row.Generation); f != nil {
		f.overlay(&stat, !row.Visible())
	}
	return stat
}

// Lookup implements api.Files.
func (v files) Lookup(at api.Place) (stat api.Stat, err error) {
	err = v.replica.View(func(tx *view.Tx) error {
		row, err := tx.Lookup(at)
		if err == nil && tx.Tree.Hides(row) {
			return api.ErrNotFound
		} else if err == nil {
			stat = v.replica.stat(tx, row)
		}
		return err
	})
	return stat, err
}

// Stat implements api.Files. An object that has been removed has no links.
func (v files) Stat(id api.ObjectID) (stat api.Stat, err error) {
	err = v.replica.View(func(tx *view.Tx) error {
		row := tx.Row(id)
		if !row.Visible() && row.Object().IsEmpty() {
			return api.ErrNotFound
		}
		stat = v.replica.stat(tx, row)
		return nil
	})
	return stat, err
}

// ReadDir implements api.Files.
func (v files) ReadDir(dir api.ObjectID, after string, limit int) (entries []api.Entry, err error) {
	err = v.replica.View(func(tx *view.Tx) error {
		return tx.List(dir, after, func(name string, row *rowstore.Row) bool {
			if tx.Tree.Hides(row) {
				return true
			}
			entries = append(entries, api.Entry{Name: name, Stat: v.replica.stat(tx, row)})
			return len(entries) < limit
		})
	})
	return entries, err
}

// Create implements api.Files.
func (v files) Create(at api.Place, spec api.Spec) (api.Stat, error) {
	return v.create(at, spec, tree.Initial{})
}

// Put makes an object with its bytes, time and extended attributes in one step.
// The Content that data came from must still be open.
func (r *Replica) Put(at api.Place, spec api.Spec, data api.Ref, mtime api.Time, xattrs map[string][]byte) (api.Stat, error) {
	return files{replica: r, source: tree.FromCommand}.create(at, spec, tree.Initial{Data: data, Mtime: &mtime, Xattrs: xattrs})
}

func (v files) create(at api.Place, spec api.Spec, initial tree.Initial) (stat api.Stat, err error) {
	err = v.change(kv.Growth, func(tx *tree.Tx) error {
		row, err := fsops.Create(tx, at, spec, initial, fsops.ByPolicy)
		if err == nil {
			stat = tx.Stat(row)
		}
		return err
	})
	return stat, err
}

// Link implements api.Files.
func (v files) Link(id api.ObjectID, at api.Place) (stat api.Stat, err error) {
	if err := v.replica.sealObject(func(tx *view.Tx) *rowstore.Row { return tx.Row(id) }); err != nil {
		return stat, err
	}
	err = v.change(kv.Growth, func(tx *tree.Tx) error {
		row := tx.Row(id)
		err := fsops.Link(tx, row, at, fsops.ByPolicy)
		stat = v.replica.stat(tx.View(), row)
		return err
	})
	return stat, err
}

// Unlink implements api.Files.
func (v files) Unlink(at api.Place) error {
	var database api.ObjectID
	err := v.change(kv.Relief, func(tx *tree.Tx) error {
		if row, err := tx.Lookup(at); err == nil {
			v.replica.saveStat(tx, row)
			if group := tx.DatabaseFiles(row); row.Private && len(group) > 0 && group[0] != row {
				database = group[0].ID()
			}
		}
		return fsops.Unlink(tx, at)
	})
	if err == nil && !database.IsZero() {
		v.replica.journalRemoved(database)
		return v.replica.syncCommit(database)
	}
	return err
}

// saveStat must precede an open file's loss of its name or its version. It saves the
// attributes and path, so that the handle can still answer Stat, and a later write has a
// place.
func (r *Replica) saveStat(tx *tree.Tx, row *rowstore.Row) {
	if f := r.open.get(row.ID(), row.Generation); f != nil {
		f.stat = tx.Stat(row)
		tx.RememberPath(&f.handle)
	}
}

// Rmdir implements api.Files.
func (v files) Rmdir(at api.Place) error {
	return v.change(kv.Relief, func(tx *tree.Tx) error { return fsops.Rmdir(tx, at) })
}

// Rename implements api.Files. The bytes are sealed first, so that after a crash
// the name never leads to less than was written before the rename.
func (v files) Rename(from, to api.Place, mode api.RenameMode) error {
	moving := []api.Place{from}
	if mode == api.RenameExchange {
		moving = append(moving, to)
	}
	for _, at := range moving {
		if err := v.replica.sealPlace(at); err != nil {
			return err
		}
	}
	return v.change(kv.Relief, func(tx *tree.Tx) error {
		v.replica.SaveStats(tx, to)
		return fsops.Rename(tx, from, to, mode, fsops.ByPolicy)
	})
}

// SetAttr implements api.Files.
func (v files) SetAttr(id api.ObjectID, change api.AttrChange) (stat api.Stat, err error) {
	err = v.replica.locked(kv.Relief, func() error {
		stat, err = v.replica.setAttr(id, change, v.source)
		return err
	})
	return stat, err
}

func unchanged[T api.Mode | api.Principal](to *T, from T) bool { return to == nil || *to == from }

// setAttr needs the lock.
func (r *Replica) setAttr(id api.ObjectID, change api.AttrChange, source tree.Source) (stat api.Stat, err error) {
	options, done := SourceOptions(source), false
	err = r.viewLocked(func(tx *view.Tx) error {
		row := tx.Row(id)
		f := r.open.get(id, row.Generation)
		if f == nil || !f.dirty.Load() {
			return nil
		}
		// The mtime belongs to the version that is yet to be sealed.
		if change.Mtime != nil {
			f.mtime.Store(int64(*change.Mtime))
			change.Mtime = nil
		}
		// Archivers set attributes that a new file has already, which needs no transaction.
		stat = tx.Stat(row)
		if done = unchanged(change.Mode, stat.Mode) && unchanged(change.Owner, stat.Owner) && unchanged(change.Group, stat.Group) && change.Atime == nil; done {
			f.ctime.Store(int64(r.Now()))
			f.overlay(&stat, !row.Visible())
		}
		beingCreated := row.Content() != nil && row.Content().Stamp == vv.Stamp(id) && f.loggedAt != 0
		options.Quiet, options.Unlogged = true, beingCreated
		return nil
	})
	if err != nil || done {
		return stat, err
	}
	err = r.updateLocked(options, func(tx *tree.Tx) error {
		err := fsops.SetAttr(tx, tx.Row(id), change)
		stat = r.stat(tx.View(), tx.Row(id))
		return err
	})
	return stat, err
}

func (v files) xattrs(id api.ObjectID) (xattrs map[string][]byte, err error) {
	err = v.replica.View(func(tx *view.Tx) error {
		xattrs = tx.Xattrs(tx.Row(id))
		return nil
	})
	return xattrs, err
}

// Xattr implements api.Files.
func (v files) Xattr(id api.ObjectID, name string) ([]byte, error) {
	xattrs, err := v.xattrs(id)
	value, found := xattrs[name]
	if err == nil && !found {
		err = api.ErrNoAttr
	}
	return value, err
}

// ListXattrs implements api.Files.
func (v files) ListXattrs(id api.ObjectID) ([]string, error) {
	xattrs, err := v.xattrs(id)
	return slices.Sorted(maps.Keys(xattrs)), err
}

// SetXattr implements api.Files.
func (v files) SetXattr(id api.ObjectID, name string, value []byte, mode api.XattrMode) error {
	return v.change(kv.Growth, func(tx *tree.Tx) error { return fsops.SetXattr(tx, tx.Row(id), name, value, mode) })
}

// RemoveXattr implements api.Files.
func (v files) RemoveXattr(id api.ObjectID, name string) error {
	return v.change(kv.Relief, func(tx *tree.Tx) error { return fsops.RemoveXattr(tx, tx.Row(id), name) })
}

// Sync implements api.Files.
func (v files) Sync() error { return v.replica.Table.Sync() }

// Space implements api.Files.
func (v files) Space() (space api.Space, err error) {
	space.Total, space.Free, err = v.replica.Guard.Space()
	space.Objects = v.replica.Status().Objects
	return space, err
}

// Watch implements api.Files.
func (v files) Watch(notice func([]api.Change)) (stop func()) {
	r := v.replica
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.watchers == nil {
		r.watchers = map[*func([]api.Change)]struct{}{}
	}
	r.watchers[&notice] = struct{}{}
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.watchers, &notice)
	}
}
