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

// rewinder returns the tree at or below a path to its past state. It walks down the past tree,
// and gives each name back to the object that had it, so that a folder keeps its policies and
// a file its conflicts and links. Only an object that has gone, or has left the path, is made
// anew.
type rewinder struct {
	*editor
	exact bool
	top   api.ObjectID // the folder at the path, once it is there

	// replacements maps a past file with several links to the object that now takes its place.
	// claimed holds the objects that have been given their past name.
	replacements map[api.ObjectID]api.ObjectID
	claimed      map[api.ObjectID]bool
	// linked holds the places that files with several names were given.
	linked map[api.Place]bool
	// spared holds the objects whose state at that time is lost. They stay as they are.
	spared map[api.ObjectID]bool
	extras
}

// rewind makes every path at or below the request's hold what it did at a time. With exact,
// everything else there goes to history.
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
	if err := w.handleExtras(); err != nil {
		return err
	}
	return e.finish()
}

// begin starts the rewind, given the result of past.find for the path.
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

// outcome is the result of restoring one name.
type outcome struct {
	parts  []api.ObjectID // the object that has it now, with the other parts of its union
	parked []api.Place    // where the objects that were in the way have been moved
}

// entry restores one name, and all below it. The root's place has no name.
func (w *rewinder) entry(at api.Place, old *entry, path string) error {
	if old.lost {
		w.spared[old.ids[0]] = true
		return w.report(at, path, false, old.problem)
	}
	got, changed, err := w.restoreName(at, old, false)
	if errors.Is(err, api.ErrCrossVolume) { // copy between local and shared, as mv would
		got, changed, err = w.restoreName(at, old, true)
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

// restoreName restores one name in one transaction. With asCopy it makes a new object, and moves none.
func (w *rewinder) restoreName(at api.Place, old *entry, asCopy bool) (got outcome, changed bool, err error) {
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

// place puts at a name the object that had it, or a replacement.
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
	// Repeat, as a file that was shown under an alias takes over the vacated name.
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

// fill gives an object its past content and attributes. A folder's mtime is left for finish.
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

// movedTo returns the place to which the past entry's object has moved, if it can be moved
// back. A restore takes nothing from outside its path, except the object that had the path
// itself, if that is vacant.
func (w *rewinder) movedTo(tx *view.Tx, to api.Place, old *entry, vacant bool) api.Place {
	for _, id := range old.ids {
		row := tx.Row(cmp.Or(w.replacements[id], id))
		for _, dentry := range row.Dentries {
			from := api.Place{Parent: dentry.Host, Name: dentry.Place.Name}
			_, parked := w.parked[from]
			shown, _ := tx.Lookup(from) // a hidden side of a conflict is copied instead
			switch {
			case shown == nil || id == api.LostAndFound || !w.represents(shown, old) || w.linked[from] || w.checkBarred(tx, from) != nil:
			case old.links > 1 && !parked && !w.arrivedFirst[placed{row.ID(), dentry.Place}]: // it had that name too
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

// linkable returns the past entry's file, if it had several links and still has one.
func (w *rewinder) linkable(tx *view.Tx, old *entry) *rowstore.Row {
	if row := tx.Row(cmp.Or(w.replacements[old.ids[0]], old.ids[0])); old.links > 1 && !old.isDir() && row.Visible() {
		return row
	}
	return nil
}

// fits reports whether an object that was made since can be reused for the past entry at its name.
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

// vacate frees a name. A folder, or a file that may belong at another past name, is parked:
// renamed to NAME.moved-aside. Any other file is removed.
func (w *rewinder) vacate(tx *view.Tx, r fsops.Restorer, there *rowstore.Row, at api.Place, old *entry) (parked api.Place, err error) {
	isDir, existed := there.Known.Kind == api.KindDir, w.existed(there)
	came := slices.ContainsFunc(there.Dentries, func(s rowstore.Dentry) bool { return w.arrivedFirst[placed{there.ID(), s.Place}] })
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
