// Package changes describes what a transaction did: as events for the log, and as
// invalidations for the kernel's caches.
package changes

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// Log turns a transaction's edits into events in the replica's log.
type Log struct {
	Tx *view.Tx
	// SkipEdits leaves only the notes to be logged.
	SkipEdits bool
	notes     []api.Event
	Wrote     bool // at least one event was logged
}

// Record logs the transaction's edits and notes. It must run before they are flushed.
func (l *Log) Record() {
	if !l.SkipEdits {
		for _, e := range l.Tx.Edited {
			l.logEdit(e)
		}
		l.logFolderTimes()
	}
	l.logNotes()
}

// NameStays is the note on a removal after which another object has the name, as in a save.
const NameStays = "replaced: the name stays"

// logEdit logs the difference between what a row showed and what it shows now.
func (l *Log) logEdit(e *rowstore.RowEdit) {
	if e.Restamped {
		return
	}
	row, was := e.Row, &e.Was
	if was.IsSidecar() { // sidecars are not logged, so it counts as new
		was = rowstore.BlankRow(row.ID())
	}
	if row.IsSidecar() || !row.Visible() && !was.Visible() {
		return
	}
	news := row.Object().Without(*was.Object())
	gone, left, taken := goneFrom(was, row), placesOnlyIn(was, row), placesOnlyIn(row, was)
	retouched, redated := changedAttributes(was, row, &news)
	prior := api.Prior{Local: was.Local, Hidden: len(gone.Contents) > 0 && gone.Contents[0].Stamp != was.Shown}
	// Log the old mtime only if nothing else records it. A replaced version carries its own, and
	// a folder's is logged with the change to its entries.
	if redated = redated && (len(gone.Contents) == 0 || prior.Hidden) && (!row.IsDir() || !row.Visible()); retouched || redated {
		prior.Attributes, prior.Mtime, e.TimeLogged = attributesOnly(was), was.Mtime(), true
	}
	if side := row.Content(); side != nil && !side.Run.IsZero() && len(gone.Contents) == 1 && !prior.Hidden {
		prior.Passing = side.Run == gone.Contents[0].Stamp || side.Run == gone.Contents[0].Run
	}
	log := func(kind api.EventKind, at, from api.Place) {
		event := api.Event{Kind: kind, Place: at, FromPlace: from, Object: row.ID(), Gone: gone, Prior: prior}
		if kind == api.Removed && l.nameStays(was, at) {
			event.Note = NameStays
		}
		event.Prior.Place, event.Prior.FromPlace = l.priorPlace(at), l.priorPlace(from)
		l.log(event, &news)
		gone, prior = api.Object{}, api.Prior{Local: prior.Local}
	}
	for ; len(left) > 0 && len(taken) > 0; left, taken = left[1:], taken[1:] {
		log(api.Renamed, taken[0], left[0])
	}
	for _, at := range left {
		log(api.Removed, at, api.Place{})
	}
	for _, at := range taken {
		log(api.Created, at, api.Place{})
	}
	switch {
	case !row.Visible() || !was.Visible():
	case len(news.Contents) > 0 || len(gone.Contents) > 0:
		log(api.Edited, row.FirstPlace(), api.Place{})
	case retouched:
		log(api.AttrsChanged, row.FirstPlace(), api.Place{})
	case prior.Attributes.Kind != 0 || row.Local != was.Local:
		log(api.Touched, row.FirstPlace(), api.Place{})
	}
}

func attributesOnly(row *rowstore.Row) api.Object {
	object := row.Object()
	return api.Object{Kind: object.Kind, Attrs: rowstore.WithoutHeads(object.Attrs)}
}

// unlogged lists the attributes whose change is no event by itself.
var unlogged = []api.AttrKey{api.AttrMtime, api.AttrAtime, view.AttrAttached, view.AttrTrashedFrom, view.AttrTrashSeen}

// changedAttributes reports whether any attribute other than a time changed, and whether the
// mtime did.
func changedAttributes(was, row *rowstore.Row, news *api.Object) (others, mtime bool) {
	if !was.Visible() {
		return false, false
	} else if !row.Visible() {
		return false, was.LocalMtime != 0 // its other attributes go to history with the removal
	}
	before, after := view.AttributesOf(was.Object(), was.Mtime()), view.AttributesOf(row.Object(), row.Mtime())
	set := row.ID() != api.Root && slices.ContainsFunc(news.Attrs, func(a api.Attr) bool { return !slices.Contains(unlogged, a.Key) && !rowstore.IsHead(a) })
	return set || !before.SameButTime(&after), before.Mtime != after.Mtime
}

// priorPlace describes a place as the transaction found it.
func (l *Log) priorPlace(at api.Place) (prior api.PriorPlace) {
	if at.IsZero() {
		return prior
	}
	key := api.Place{Parent: l.Tx.Row(at.Parent).HostID(), Name: at.Name}
	if e := l.Tx.BucketEdits[key]; e != nil {
		prior = e.Prior
	} else {
		prior = new(l.Tx.Bucket(key)).Prior()
	}
	if dir := l.Tx.Edits[at.Parent]; dir != nil && redated(dir) {
		prior.FolderTime = dir.Was.Mtime()
		dir.TimeLogged = prior.FolderTime != 0
	}
	return prior
}

// redated reports whether the row is a folder whose time has changed, and no event says so yet.
func redated(e *rowstore.RowEdit) bool {
	return !e.TimeLogged && e.Row.IsDir() && e.Row.Visible() && e.Was.Visible() && e.Row.Mtime() != e.Was.Mtime()
}

// logFolderTimes logs the changes to folders' mtimes that no entry's event has recorded.
func (l *Log) logFolderTimes() {
	for _, e := range l.Tx.Edited {
		if redated(e) {
			prior := api.Prior{Attributes: attributesOnly(&e.Was), Mtime: e.Was.Mtime(), Local: e.Was.Local}
			l.log(api.Event{Kind: api.Touched, Place: e.Row.FirstPlace(), Object: e.Row.ID(), Prior: prior}, &api.Object{})
		}
	}
}

// nameStays reports whether something else shows at a place that a row has left.
func (l *Log) nameStays(was *rowstore.Row, left api.Place) bool {
	return slices.ContainsFunc(was.Dentries, func(dentry rowstore.Dentry) bool {
		if dentry.Place != left {
			return false
		}
		_, found := l.Tx.FindEntry(dentry.BucketKey())
		return found
	})
}

func placesOnlyIn(row, other *rowstore.Row) []api.Place {
	var only []api.Place
	dentries, _ := rowstore.TrimCommon(row.Dentries, other.Dentries)
	for _, dentry := range dentries {
		if !slices.ContainsFunc(other.Dentries, func(s rowstore.Dentry) bool { return s.Place == dentry.Place }) {
			only = append(only, dentry.Place)
		}
	}
	return only
}

// goneFrom returns the siblings that were in was and are not in row, the shown one first, with
// their attributes. For a removed folder it returns just the attributes.
func goneFrom(was, row *rowstore.Row) api.Object {
	if !was.Visible() {
		return api.Object{}
	}
	old := was.Object()
	gone := api.Object{ID: old.ID, Kind: old.Kind, Born: old.Born, Attrs: rowstore.WithoutHeads(old.Attrs)}
	sides := row.Object().Siblings()
	for _, side := range old.Siblings() {
		if !slices.ContainsFunc(sides, func(c *api.Content) bool { return c.Stamp == side.Stamp }) {
			c := *side
			c.Mtime, c.Ancestry = old.Mtime(side), old.Lineage(side).Fold(nil)
			gone.Contents = slices.Insert(gone.Contents, len(gone.Contents)*int(rowstore.BoolToInt(c.Stamp != was.Shown)), c)
		}
	}
	if len(gone.Contents) == 0 && row.Visible() {
		return api.Object{}
	}
	return gone
}

// Note queues an event about an object, to be logged once its path is final.
func (l *Log) Note(kind api.EventKind, id api.ObjectID, text string) {
	l.notes = append(l.notes, api.Event{Kind: kind, Object: id, Note: text})
}

// NoteAutoResolved logs the concurrent updates to a name that a merge rule decided, without a
// conflict.
func (l *Log) NoteAutoResolved(row *rowstore.Row) {
	names, before := row.Known.Names, l.Tx.Edits[row.ID()].Was.Object().Names
	if slices.EqualFunc(names, before, func(a, b api.Name) bool { return a.Stamp == b.Stamp }) {
		return
	}
	for _, winner := range row.Known.Links() {
		for i := range names {
			switch loser := &names[i]; {
			case loser == winner || loser.Link != winner.Link || loser.Derived || winner.Deleted:
			case loser.Deleted:
				l.Note(api.AutoResolved, row.ID(), "kept: it was renamed while "+l.Tx.Tree.NodeName(loser.Author)+" removed it")
			case loser.Place != winner.Place:
				l.Note(api.AutoResolved, row.ID(), "renamed two ways: this name won over that of "+l.Tx.Tree.NodeName(loser.Author))
			}
		}
	}
}

func (l *Log) logNotes() {
	for _, e := range l.Tx.Edited {
		row, was := e.Row, &e.Was
		switch {
		case !row.IsDir() || len(row.Dentries) == 0 || row.ID() == api.LostAndFound:
		case row.CycleBreak != rowstore.NoCycleBreak && was.CycleBreak == rowstore.NoCycleBreak:
			l.Note(api.AutoResolved, row.ID(), "its move was set aside, as it would have closed a cycle")
		case row.Dentries[0].Revived && (len(was.Dentries) == 0 || !was.Dentries[0].Revived) && l.hasPublishedChild(row):
			l.Note(api.AutoResolved, row.ID(), "kept: it was removed while an entry was added or edited")
		}
	}
	for _, event := range l.notes {
		if row := l.Tx.Row(event.Object); len(row.Dentries) > 0 {
			event.Place = row.Dentries[0].Place
			l.log(event, row.Object())
		}
	}
	l.notes = nil
}

// hasPublishedChild reports whether a removed folder was really revived, and is not merely
// still shown because the removal of its entries is deferred.
func (l *Log) hasPublishedChild(dir *rowstore.Row) bool {
	found := false
	l.Tx.Fail(l.Tx.List(dir.ID(), "", func(_ string, row *rowstore.Row) bool {
		found = row.Local || row.Published == nil && (!row.IsDir() || !row.Dentries[0].Revived || l.hasPublishedChild(row))
		return !found && row.Published == nil
	}))
	return found
}

// log stores an event, and attributes it to the latest version in news, or else to this node.
func (l *Log) log(event api.Event, news *api.Object) {
	latest := api.Origin{Author: l.Tx.Self}
	for origin := range news.Origins {
		if latest.Stamp.IsZero() || IsLater(origin, latest) {
			latest = origin
		}
	}
	l.Tx.LastEvent++
	event.ID, event.Time, event.Node, event.By = l.Tx.LastEvent, l.Tx.Time(), l.Tx.Tree.NodeName(latest.Author), latest.Stamp
	if !event.Place.IsZero() {
		event.Path = l.Tx.Path(event.Place)
	}
	if !event.FromPlace.IsZero() {
		event.From = l.Tx.Path(event.FromPlace)
	}
	l.Tx.PutEvent(&event)
	l.Wrote = true
}

// IsLater reports whether a came after b, for two updates by one author. Across two runs of
// the daemon only the clock can tell. That is safe: it affects what is deferred and whom the
// log names, never what survives.
func IsLater(a, b api.Origin) bool {
	if a.Stamp.Writer == b.Stamp.Writer {
		return a.Stamp.Counter > b.Stamp.Counter
	}
	return a.Time > b.Time
}
