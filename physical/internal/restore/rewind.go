package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"time"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/history"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// rewinder makes the tree at or below a path what it was. It goes down the tree of that
// time, and gives each name back to the object that had it, so that a folder keeps its
// policies and a file its conflicts and links. Only what has gone, or left the path, is made again.
type rewinder struct {
	*editor
	exact bool
	top   api.ObjectID // the folder at the path, once it is there

	// replacements gives the object that took the place of one, and claimed holds all that have a place.
	replacements map[api.ObjectID]api.ObjectID
	claimed      map[api.ObjectID]bool
	// linked holds the places that files with several names were given.
	linked map[api.Place]bool
	// spared holds the objects whose state at that time is lost. They stay as they are.
	spared map[api.ObjectID]bool
	extras
}

// rewind makes each path at or below one hold what it did at a time. With exact, all else
// there goes to history.
func rewind(ctx context.Context, replica *core.Replica, request Request, at api.Time, reach history.Coverage, exact bool) error {
	if at < reach.Since {
		return fmt.Errorf("%w at that time: this node's history goes back only to %s", api.ErrNotFound,
			reach.Since.Std().Add(time.Second-1).Format(time.DateTime))
	}
	then, err := newPast(replica, at, false)
	if err != nil {
		return err
	}
	e := newEditor(ctx, then, request)
	way, err := e.find(split(e.Path))
	if err != nil {
		return err
	}
	w := &rewinder{
		editor: e, exact: exact, replacements: map[api.ObjectID]api.ObjectID{}, claimed: map[api.ObjectID]bool{},
		linked: map[api.Place]bool{}, spared: map[api.ObjectID]bool{}, extras: extras{parked: map[api.Place]api.Place{}},
	}
	if err := w.begin(way); err != nil {
		return err
	}
	if err := w.clear(); err != nil {
		return err
	}
	return e.finish()
}

// begin is given what was at the path and above it, or nil.
func (w *rewinder) begin(way []*entry) (err error) {
	if way == nil {
		at, taken := w.occupied(w.Path)
		if !taken || !w.exact {
			return fmt.Errorf("%w at that time", api.ErrNotFound)
		}
		w.newer = append(w.newer, extra{at, w.Path})
		return nil
	}
	top, old := api.Place{Parent: api.Root}, way[len(way)-1]
	if dir, name := path.Split(w.Path); name != "" {
		if top.Parent, err = w.folderAt(dir, old.Local, func(up int) (*entry, error) { return way[len(way)-2-up], nil }); err != nil {
			return err
		}
		top.Name = name
	}
	return w.entry(top, old, w.Path)
}

// outcome is what giving back one name did.
type outcome struct {
	parts  []api.ObjectID // what has it now
	parked []api.Place    // where those that had it were put
}

// entry gives back one name, and all below it. The root's place has no name.
func (w *rewinder) entry(at api.Place, old *entry, path string) error {
	if old.lost {
		w.spared[old.ids[0]] = true
		return w.report(at, path, false, old.problem)
	}
	got, changed, err := w.give(at, old, false)
	if errors.Is(err, api.ErrCrossVolume) { // between local and shared, as mv would
		got, changed, err = w.give(at, old, true)
	}
	if err != nil {
		for _, id := range old.ids {
			w.spared[id] = true
		}
		return w.report(at, path, false, err)
	}
	id := got.parts[0]
	for _, part := range got.parts {
		w.claimed[part] = true
	}
	for _, parked := range got.parked {
		w.park(parked, at, path)
	}
	if old.links > 1 && !old.isDir() {
		w.replacements[old.ids[0]], w.linked[at] = id, true
	}
	if err := w.report(at, path, changed, cmp.Or(w.damageTo(&old.Content, changed), old.problem)); err != nil || !old.isDir() {
		return err
	}
	if w.top.IsZero() {
		w.top = id
	}
	w.dated, w.touched[id] = append(w.dated, dated{id, old.Mtime, path}), changed
	if err := w.report(at, path, false, w.remade(old, id, path)); err != nil {
		return err
	}
	return w.folder(id, old, path)
}

func (w *rewinder) give(at api.Place, old *entry, asCopy bool) (got outcome, changed bool, err error) {
	changed, err = w.apply(&old.Content, func(tx *view.Tx, r fsops.Restorer) (bool, error) {
		got = outcome{}
		row, moved, err := w.place(tx, r, at, old, asCopy, &got)
		if err != nil {
			return false, err
		}
		got.parts = partsOf(row)
		shared := !old.Local && r.Share(row)
		if !old.Local && row.Local && !asCopy {
			return false, api.ErrCrossVolume
		}
		filled, err := fill(tx, r, at, row, old)
		return moved || shared || filled, err
	}, at)
	return got, changed, err
}

func (w *rewinder) folder(dir api.ObjectID, old *entry, top string) error {
	entries, err := w.entries(old.ids, func(string) bool { return true })
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		if err := w.entry(api.Place{Parent: dir, Name: name}, entries[name], path.Join(top, name)); err != nil {
			return err
		}
	}
	names, err := w.list(dir)
	for _, name := range names {
		if at := (api.Place{Parent: dir, Name: name}); entries[name] == nil {
			w.newer = append(w.newer, extra{at, path.Join(top, name)})
		}
	}
	return err
}

// place puts at a name the object that had it, or one to stand for it.
func (w *rewinder) place(tx *view.Tx, r fsops.Restorer, at api.Place, old *entry, asCopy bool, got *outcome) (row *rowstore.Row, moved bool, err error) {
	if at.Name == "" {
		return tx.Row(api.Root), false, nil
	}
	there, _ := tx.Lookup(at) // whatever is wrong shows again below
	unfit := func(row *rowstore.Row) bool {
		// The bytes of a local file must not get into one that is shared.
		return asCopy || old.Local && !old.Guessed && !old.isDir() && !row.Local && !r.WouldShare(at, old.Kind)
	}
	if there != nil && w.represents(there, old) && !unfit(there) {
		return there, false, nil
	}
	from, link := w.movedTo(tx, at, old, there == nil), w.linkable(tx, old)
	if row := tx.Row(cmp.Or(w.replacements[old.ids[0]], old.ids[0])); unfit(row) {
		from, link = api.Place{}, nil
	}
	if there != nil && from.IsZero() && link == nil && w.fits(there, old) && !unfit(there) {
		return there, false, nil
	}
	// A file that had lost the name to what is there gets it next.
	for ; there != nil; there, _ = tx.Lookup(at) {
		if parked, err := w.vacate(tx, r, there, at, old); err != nil {
			return nil, false, err
		} else if !parked.IsZero() {
			got.parked = append(got.parked, parked)
		}
	}
	switch {
	case !from.IsZero():
		err = r.Rename(from, at, &old.State)
	case link != nil:
		err = r.Link(link, at)
	default:
		_, err = r.Create(at, &old.State)
	}
	if err != nil {
		return nil, false, err
	}
	row, err = tx.Lookup(at)
	return row, true, err
}

// fill gives an object the rest of a state. A folder's time is left for the end.
func fill(tx *view.Tx, r fsops.Restorer, at api.Place, row *rowstore.Row, old *entry) (changed bool, err error) {
	attributes := old.Attributes
	if old.isDir() {
		attributes.Mtime = tx.Stat(row).Mtime
	} else if rewritten, err := r.Rewrite(at, row, &old.Content, &old.Mtime); err != nil {
		return false, err
	} else if rewritten {
		changed = true
		if row, err = tx.Lookup(at); err != nil { // it may have become the duplicate of another
			return false, err
		}
	}
	retouched, err := r.SetAttributes(row, &attributes)
	return changed || retouched, err
}

// represents reports whether an object is the one that had a name, or has taken its place.
func (w *rewinder) represents(row *rowstore.Row, old *entry) bool {
	if id, replaced := w.replacements[old.ids[0]]; replaced {
		return row.ID() == id
	}
	return !w.claimed[row.ID()] && row.Known.Kind == old.Kind && slices.ContainsFunc(partsOf(row), func(id api.ObjectID) bool { return slices.Contains(old.ids, id) })
}

// movedTo returns the place from which to move back what had a name. A restore takes nothing
// from outside its path, but for what had the path itself, if that is vacant.
func (w *rewinder) movedTo(tx *view.Tx, to api.Place, old *entry, vacant bool) api.Place {
	for _, id := range old.ids {
		row := tx.Row(cmp.Or(w.replacements[id], id))
		for _, dentry := range row.Dentries {
			from := api.Place{Parent: dentry.Host, Name: dentry.Place.Name}
			_, parked := w.parked[from]
			shown, _ := tx.Lookup(from) // a side that is hidden there is copied instead
			switch {
			case shown == nil || id == api.Orphanage || !w.represents(shown, old) || w.linked[from] || w.checkBarred(tx, from) != nil:
			case old.links > 1 && !parked && !w.came[placed{row.ID(), dentry.Place}]: // it had that name too
			case w.top.IsZero() && vacant && !within(tx, to, shown.ID()), !w.top.IsZero() && within(tx, from, w.top):
				return from
			}
		}
	}
	return api.Place{}
}

func within(tx *view.Tx, at api.Place, dir api.ObjectID) bool {
	return slices.ContainsFunc(tx.Steps(at, false), func(step api.Step) bool { return step.Folder == dir })
}

// linkable returns the file that had a name among others, if it still has one.
func (w *rewinder) linkable(tx *view.Tx, old *entry) *rowstore.Row {
	if row := tx.Row(cmp.Or(w.replacements[old.ids[0]], old.ids[0])); old.links > 1 && !old.isDir() && row.Visible() {
		return row
	}
	return nil
}

// fits reports whether something that was made since can stand for what had its name.
func (w *rewinder) fits(there *rowstore.Row, old *entry) bool {
	switch {
	case there.Known.Kind != old.Kind || w.claimed[there.ID()] || w.existed(there):
		return false
	case old.isDir():
		return true
	case old.Kind == api.KindGraft && !old.Content.SameBytes(there.Content()):
		return false
	}
	return len(there.Dentries) == 1 || old.Content.SameBytes(there.Content())
}

// vacate frees a name. A folder, and a file that may be wanted elsewhere, are parked beside it.
func (w *rewinder) vacate(tx *view.Tx, r fsops.Restorer, there *rowstore.Row, at api.Place, old *entry) (parked api.Place, err error) {
	isDir, existed := there.Known.Kind == api.KindDir, w.existed(there)
	came := slices.ContainsFunc(there.Dentries, func(s rowstore.Dentry) bool { return w.came[placed{there.ID(), s.Place}] })
	switch {
	case isDir && !existed && !old.isDir() && !w.exact:
		return parked, errFolderInTheWay
	case !isDir && (!existed || !came) && w.exact:
		return parked, r.Remove(at)
	case !isDir && (!existed || !came):
		return parked, r.Unlink(at)
	}
	for n := 1; !errors.Is(err, api.ErrNotFound); n++ {
		parked = api.Place{Parent: at.Parent, Name: parkedName(at.Name, n)}
		if _, err = tx.Lookup(parked); tx.Err != nil {
			return parked, tx.Err
		}
	}
	return parked, r.Rename(at, parked, new(view.RowState(there)))
}
