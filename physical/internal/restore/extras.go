package restore

import (
	"errors"
	"path"
	"strconv"

	"ficus/api"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// extras lists the objects that a rewind finds at names that were vacant at the past time.
type extras struct {
	newer []extra
	// parked maps the temporary name of an object that was moved out of the way to its earlier place.
	parked map[api.Place]api.Place
}

type extra struct {
	at   api.Place
	path string
}

func parkedName(name string, n int) string {
	suffix := ".moved-aside"
	if n > 1 {
		suffix += "-" + strconv.Itoa(n)
	}
	return view.Suffixed(name, suffix)
}

func (w *rewinder) park(at, from api.Place, whole string) {
	if w.parked[at] = from; w.top.IsZero() { // above the top, no folder listing will find it
		w.newer = append(w.newer, extra{at, path.Join(path.Dir(whole), at.Name)})
	}
}

// list returns the names in a folder, except a database's sidecars.
func (e *editor) list(dir api.ObjectID) (names []string, err error) {
	const page = 1024
	for after, listed := "", page; listed == page && err == nil; {
		listed = 0
		err = e.replica.View(func(tx *view.Tx) error {
			return tx.List(dir, after, func(name string, row *rowstore.Row) bool {
				if after, listed = name, listed+1; !row.Private || row.Local {
					names = append(names, name)
				}
				return listed < page
			})
		})
	}
	if errors.Is(err, api.ErrNotFound) {
		return nil, nil
	}
	return names, err
}

// found describes the object that has a name now. Its id is zero if there is none.
type found struct {
	id             api.ObjectID
	isDir, existed bool
	// stale says that it is the journal of a local database which was restored without one.
	stale bool
}

func (w *rewinder) lookup(at api.Place) (f found, err error) {
	err = w.replica.View(func(tx *view.Tx) error {
		if row, _ := tx.Lookup(at); row != nil && (!row.Private || row.Local) { // the transaction keeps any failure of the store
			f = found{id: row.ID(), isDir: row.Known.Kind == api.KindDir, existed: w.existed(row)}
			database := view.LocalDatabase(tx, at)
			f.stale = !f.isDir && database != nil && w.claimed[database.ID()]
		}
		return nil
	})
	return f, err
}

// handleExtras deals with the extras that the rewind has not moved back to another name.
func (w *rewinder) handleExtras() error {
	for i := 0; i < len(w.newer); i++ {
		x := w.newer[i]
		there, err := w.lookup(x.at)
		home, parked := w.parked[x.at]
		switch {
		case err != nil || there.id.IsZero() || w.spared[there.id]:
		case parked && !there.isDir, there.stale: // it was replaced
			_, err = w.remove(x)
		case parked && !w.exact && !there.existed:
			err = w.mergeParked(x, there.id, home)
		default:
			err = w.handleNewer(x)
		}
		if err := w.report(x.at, x.path, false, err); err != nil {
			return err
		}
	}
	return nil
}

// handleNewer reports an object that was made since the past time. An exact rewind removes it first.
func (w *rewinder) handleNewer(x extra) (err error) {
	gone := false
	if w.touched[x.at.Parent] = true; w.exact {
		gone, err = w.remove(x)
	}
	if w.Newer != nil && (gone || !w.exact) {
		w.Newer(x.path)
	}
	return err
}

// mergeParked moves the entries of a parked folder, which was made since, into the restored folder
// that now has its name.
func (w *rewinder) mergeParked(x extra, dir api.ObjectID, home api.Place) error {
	into, err := w.lookup(home)
	if err != nil {
		return err
	}
	names, err := w.list(dir)
	if err != nil {
		return err
	}
	for _, name := range names {
		from, to := api.Place{Parent: dir, Name: name}, api.Place{Parent: into.id, Name: name}
		moved, err := w.apply(nil, func(tx *view.Tx, r fsops.Restorer) (bool, error) {
			row, err := tx.Lookup(from)
			if err != nil {
				return false, err
			}
			return true, r.Rename(from, to, new(view.RowState(row)))
		}, from, to)
		if moved {
			w.newer = append(w.newer, extra{to, path.Join(path.Dir(x.path), home.Name, name)})
		} else if !errors.Is(err, api.ErrExists) {
			return err
		}
	}
	if _, err = w.removeOne(x.at); errors.Is(err, api.ErrNotEmpty) {
		return w.handleNewer(x)
	}
	return err
}

// remove sends an object to history, with everything below it that is not spared.
func (w *rewinder) remove(x extra) (gone bool, err error) {
	there, err := w.lookup(x.at)
	if err != nil || there.id.IsZero() || w.spared[there.id] {
		return there.id.IsZero(), err
	}
	if there.isDir {
		names, err := w.list(there.id)
		empty := true
		for i := 0; err == nil && i < len(names); i++ {
			below := extra{api.Place{Parent: there.id, Name: names[i]}, path.Join(x.path, names[i])}
			gone, err = w.remove(below)
			empty, err = empty && gone, w.report(below.at, below.path, false, err)
		}
		if err != nil || !empty {
			return false, err
		}
	}
	if gone, err = w.removeOne(x.at); err != nil {
		return false, err
	}
	// A file that was shown under an alias may have taken over the name.
	if next, err := w.lookup(x.at); err != nil || !next.id.IsZero() && next.id != there.id {
		return w.remove(x)
	}
	return gone, nil
}

func (w *rewinder) removeOne(at api.Place) (gone bool, err error) {
	gone, err = w.apply(nil, func(_ *view.Tx, r fsops.Restorer) (bool, error) { return true, r.Remove(at) }, at)
	if errors.Is(err, api.ErrNotFound) { // a folder that was shown only for its entries
		return true, nil
	}
	return gone, err
}
