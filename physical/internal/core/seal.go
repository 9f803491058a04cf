package core

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

const (
	// sealAfter is how long writes to a file that stays open wait before they are sealed.
	sealAfter = 2 * time.Second
	// intermediateFor is how long an open file's intermediate versions stay out of history.
	intermediateFor = time.Minute
)

func (f *openFile) seal() error {
	f.lock()
	defer f.mu.Unlock()
	return f.sealLocked()
}

// sealLocked makes a version of the draft. It needs the file's lock.
func (f *openFile) sealLocked() error {
	r := f.replica
	if !f.dirty.Load() {
		return nil
	}
	r.mu.Lock()
	unlinked := f.unlinked
	r.mu.Unlock()
	if unlinked {
		return nil
	}
	f.emptied = false // if this fails, the timer tries again
	var data api.Ref
	err := r.Guard.Retry(func() (err error) {
		data, err = f.draft.Seal()
		return err
	})
	if err == nil {
		err = r.Guard.Reserve(0, kv.Relief)
	}
	if err != nil {
		return err
	}
	f.stored.Store(f.draft.Stored())
	r.mu.Lock()
	defer r.mu.Unlock()
	if f.unlinked {
		return nil
	}
	next, mtime := f.handle, api.Time(f.mtime.Load())
	var options TxOptions
	err = r.viewLocked(func(tx *view.Tx) error {
		row, current := f.row(tx)
		if options.Time = max(row.Ctime, api.Time(f.ctime.Load())); current {
			options.Unlogged = len(tx.DatabaseFiles(row)) == 0 && f.replacesIntermediate(row)
		} else {
			options.Source = tree.FromCommand // the kernel has moved on to another inode
		}
		return nil
	})
	if err == nil {
		err = r.updateLocked(options, func(tx *tree.Tx) error { return fsops.Write(tx, &next, data, mtime, f.run) })
	}
	if err != nil {
		return err
	}
	f.noteVersion(&next.Base)
	f.handle, f.stat.Mtime = next, mtime
	f.dirty.Store(false)
	// Keep the new bytes pinned: a merge may replace them in the row while the file is still read.
	f.session.Reset()
	f.session.Pin(data)
	return nil
}

// noteVersion remembers the first version that the open file makes. It must run before sealed
// becomes the file's base, and needs the replica's lock.
func (f *openFile) noteVersion(sealed *api.Content) {
	if f.run.IsZero() && sealed.Stamp != f.handle.Base.Stamp {
		f.run = sealed.Stamp
	}
}

// replacesIntermediate reports whether the version about to be replaced is an intermediate
// version, which history need not keep: it is empty, or this open file made it and no peer has
// seen it. One version is kept in each intermediateFor all the same.
func (f *openFile) replacesIntermediate(row *rowstore.Row) bool {
	r, side := f.replica, row.Content()
	unseen := side.Stamp.Writer == r.Tree.Last.Writer && (side.Stamp.Writer != r.shared.Writer || side.Stamp.Counter > r.shared.Counter)
	// An earlier seal may have changed nothing, and so have left the version that was opened.
	own := !f.run.IsZero()
	if r.Since(f.loggedAt) < intermediateFor && (own && (unseen || row.Local) || side.Data.Size == 0) {
		return true
	}
	f.loggedAt = r.Now()
	return false
}

// retainOpen keeps the chosen open files from going away until done is called.
func (r *Replica) retainOpen(choose func(*view.Tx) []*openFile) (files []*openFile, done func(), err error) {
	err = r.View(func(tx *view.Tx) error {
		files = choose(tx)
		for _, f := range files {
			f.refs++
		}
		return nil
	})
	return files, func() {
		for _, f := range files {
			f.release(false)
		}
	}, err
}

// sealObject seals the open file, if any, of the row that find returns.
func (r *Replica) sealObject(find func(*view.Tx) *rowstore.Row) error {
	files, done, err := r.retainOpen(func(tx *view.Tx) []*openFile {
		if len(r.open) > 0 {
			if row := find(tx); row != nil {
				return r.openFilesOf(row)
			}
		}
		return nil
	})
	defer done()
	for _, f := range files {
		err = errors.Join(err, f.seal())
	}
	return err
}

// sealPlace seals the file at a place, if there is one.
func (r *Replica) sealPlace(at api.Place) error {
	return r.sealObject(func(tx *view.Tx) *rowstore.Row {
		row, _ := tx.Lookup(at) // the operation that follows says what is wrong
		return row
	})
}

func (r *Replica) openFilesOf(rows ...*rowstore.Row) []*openFile {
	var files []*openFile
	for _, row := range rows {
		if f := r.open.get(row.ID(), row.Generation); f != nil {
			files = append(files, f)
		}
	}
	return files
}

// EndWrites waits for the writes under way and refuses later ones, so that the next seal has
// every write that succeeded. That includes an emptied file, as no write can follow now.
func (r *Replica) EndWrites() error {
	r.closing.Store(true)
	files, done, err := r.retainOpen(func(*view.Tx) []*openFile { return slices.Collect(r.open.all) })
	defer done()
	for _, f := range files {
		f.lock()
		f.emptied = false
		f.mu.Unlock()
	}
	return err
}

// sealFiles seals every open file, or only those whose writes have waited for sealAfter. An
// emptied file waits to be written or closed, however long that takes.
func (r *Replica) sealFiles(all bool) error {
	r.mu.Lock()
	idle := len(r.open) == 0 || !r.open.dirty() && !r.background.publish
	r.mu.Unlock()
	if idle {
		return nil
	}
	var databases []api.ObjectID
	files, done, err := r.retainOpen(func(tx *view.Tx) (files []*openFile) {
		for f := range r.open.all {
			if row, current := f.row(tx); current && len(tx.DatabaseFiles(row)) > 0 {
				databases = append(databases, tx.DatabaseFiles(row)[0].ID())
			} else if f.dirty.Load() {
				files = append(files, f)
			}
		}
		// Seal in the order of the last writes, as a program's later file may refer to its earlier one.
		slices.SortFunc(files, func(a, b *openFile) int {
			return cmp.Or(cmp.Compare(a.ctime.Load(), b.ctime.Load()), a.handle.ID.Compare(b.handle.ID), cmp.Compare(a.handle.Generation, b.handle.Generation))
		})
		return files
	})
	defer done()
	for _, f := range files {
		f.lock()
		if !f.emptied && (all || r.Since(f.dirtySince) >= sealAfter) {
			err = errors.Join(err, f.sealLocked())
		}
		f.mu.Unlock()
	}
	slices.SortFunc(databases, api.ObjectID.Compare)
	for _, id := range slices.Compact(databases) {
		err = errors.Join(err, r.sealDatabase(id, true))
	}
	return err
}
