package tree

import (
	"slices"

	"ficus/api"
)

// eventLog says what a transaction did, as events in the replica's log.
type eventLog struct {
	tx *ViewTx
	// skipEdits leaves only the notes to be logged.
	skipEdits bool
	notes     []api.Event
	wrote     bool
}

// record logs the transaction's edits and notes. It comes before they are flushed.
func (l *eventLog) record() {
	if !l.skipEdits {
		for _, e := range l.tx.edited {
			l.logEdit(e)
		}
		l.logFolderTimes()
	}
	l.logNotes()
}

// NameStays is the note of a removal that, to the user, replaced the file.
const NameStays = "replaced: the name stays"

// logEdit compares what a row showed with what it shows.
func (l *eventLog) logEdit(e *rowEdit) {
	row, was := e.row, &e.was
	if was.isSidecar() { // the log has not heard of it
		was = blankRow(row.ID())
	}
	if row.isSidecar() || !row.Visible() && !was.Visible() {
		return
	}
	news := row.Object().Without(*was.Object())
	gone, left, taken := goneFrom(was, row), placesOnlyIn(was, row), placesOnlyIn(row, was)
	retouched, redated := changedAttributes(was, row, &news)
	prior := api.Prior{Local: was.Local, Hidden: len(gone.Contents) > 0 && gone.Contents[0].Stamp != was.Shown}
	// A new version has its own time, and a folder's is logged with its entries.
	if redated = redated && (len(gone.Contents) == 0 || prior.Hidden) && (!row.isDir() || !row.Visible()); retouched || redated {
		prior.Attributes, prior.Mtime, e.timeLogged = attributesOnly(was), was.mtime(), true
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
		log(api.Edited, row.place(), api.Place{})
	case retouched:
		log(api.Retouched, row.place(), api.Place{})
	case prior.Attributes.Kind != 0 || row.Local != was.Local:
		log(api.Touched, row.place(), api.Place{})
	}
}

// place is where a row is shown. The root has none.
func (r *Row) place() api.Place {
	if len(r.Dentries) == 0 {
		return api.Place{}
	}
	return r.Dentries[0].Place
}

func attributesOnly(row *Row) api.Object {
	object := row.Object()
	return api.Object{Kind: object.Kind, Attrs: object.Attrs}
}

// changedAttributes says whether the modification time changed, and whether any other did.
func changedAttributes(was, row *Row, news *api.Object) (others, mtime bool) {
	if !was.Visible() {
		return false, false
	} else if !row.Visible() {
		return false, was.Touched != 0 // the rest goes to history with it
	}
	before, after := AttributesOf(was.Object(), was.mtime()), AttributesOf(row.Object(), row.mtime())
	set := row.ID() != api.Root && slices.ContainsFunc(news.Attrs, func(a api.Attr) bool { return a.Key != api.AttrMtime && a.Key != api.AttrAtime })
	return set || !before.SameButTime(&after), before.Mtime != after.Mtime
}

// priorPlace describes a place as the transaction found it.
func (l *eventLog) priorPlace(at api.Place) (prior api.PriorPlace) {
	if at.IsZero() {
		return prior
	}
	key := api.Place{Parent: l.tx.Row(at.Parent).hostID(), Name: at.Name}
	if e := l.tx.bucketEdits[key]; e != nil {
		prior = e.prior
	} else {
		prior = new(l.tx.bucket(key)).prior()
	}
	if dir := l.tx.edits[at.Parent]; dir != nil && dir.redated() {
		prior.FolderTime = dir.was.mtime()
		dir.timeLogged = prior.FolderTime != 0
	}
	return prior
}

// redated reports whether the row is a folder whose time has changed, and no event says so yet.
func (e *rowEdit) redated() bool {
	return !e.timeLogged && e.row.isDir() && e.row.Visible() && e.was.Visible() && e.row.mtime() != e.was.mtime()
}

// logFolderTimes logs those that did not change together with an entry.
func (l *eventLog) logFolderTimes() {
	for _, e := range l.tx.edited {
		if e.redated() {
			prior := api.Prior{Attributes: attributesOnly(&e.was), Mtime: e.was.mtime(), Local: e.was.Local}
			l.log(api.Event{Kind: api.Touched, Place: e.row.place(), Object: e.row.ID(), Prior: prior}, &api.Object{})
		}
	}
}

// nameStays reports whether something else shows at a place that a row has left.
func (l *eventLog) nameStays(was *Row, left api.Place) bool {
	return slices.ContainsFunc(was.Dentries, func(dentry Dentry) bool {
		if dentry.Place != left {
			return false
		}
		_, found := l.tx.find(dentry.bucketKey())
		return found
	})
}

func placesOnlyIn(row, other *Row) []api.Place {
	var only []api.Place
	dentries, _ := differing(row.Dentries, other.Dentries)
	for _, dentry := range dentries {
		if !slices.ContainsFunc(other.Dentries, func(s Dentry) bool { return s.Place == dentry.Place }) {
			only = append(only, dentry.Place)
		}
	}
	return only
}

// goneFrom returns the sides that was showed and row does not, with their
// attributes; for a folder that is gone, just its attributes.
func goneFrom(was, row *Row) api.Object {
	if !was.Visible() {
		return api.Object{}
	}
	old := was.Object()
	gone := api.Object{ID: old.ID, Kind: old.Kind, Born: old.Born, Attrs: old.Attrs}
	sides := row.Object().Sides()
	for _, side := range old.Sides() {
		if !slices.ContainsFunc(sides, func(c *api.Content) bool { return c.Stamp == side.Stamp }) {
			c := *side
			c.Mtime, c.Ancestry = old.Mtime(side), old.Lineage(side).Fold(nil)
			gone.Contents = slices.Insert(gone.Contents, len(gone.Contents)*int(boolToInt(c.Stamp != was.Shown)), c)
		}
	}
	if len(gone.Contents) == 0 && row.Visible() {
		return api.Object{}
	}
	return gone
}

// note queues an event about an object, to be logged once its path is final.
func (l *eventLog) note(kind api.EventKind, id api.ObjectID, text string) {
	l.notes = append(l.notes, api.Event{Kind: kind, Object: id, Note: text})
}

// noteAutoResolved logs the concurrent updates to a name that needed no person.
func (l *eventLog) noteAutoResolved(row *Row) {
	names, before := row.Known.Names, l.tx.edits[row.ID()].was.Object().Names
	if slices.EqualFunc(names, before, func(a, b api.Name) bool { return a.Stamp == b.Stamp }) {
		return
	}
	for _, winner := range row.Known.Links() {
		for i := range names {
			switch loser := &names[i]; {
			case loser == winner || loser.Link != winner.Link || loser.Derived || winner.Deleted:
			case loser.Deleted:
				l.note(api.Settled, row.ID(), "kept: it was renamed while "+l.tx.tree.NodeName(loser.Author)+" removed it")
			case loser.Place != winner.Place:
				l.note(api.Settled, row.ID(), "renamed two ways: this name won over that of "+l.tx.tree.NodeName(loser.Author))
			}
		}
	}
}

func (l *eventLog) logNotes() {
	for _, e := range l.tx.edited {
		row, was := e.row, &e.was
		switch {
		case !row.isDir() || len(row.Dentries) == 0 || row.ID() == api.Orphanage:
		case row.CycleBreak != noCycleBreak && was.CycleBreak == noCycleBreak:
			l.note(api.Settled, row.ID(), "its move was set aside, as it would have closed a cycle")
		case row.Dentries[0].Revived && (len(was.Dentries) == 0 || !was.Dentries[0].Revived) && l.hasPublishedChild(row):
			l.note(api.Settled, row.ID(), "kept: it was removed while an entry was added or edited")
		}
	}
	for _, event := range l.notes {
		if row := l.tx.Row(event.Object); len(row.Dentries) > 0 {
			event.Place = row.Dentries[0].Place
			l.log(event, row.Object())
		}
	}
	l.notes = nil
}

// hasPublishedChild tells a folder that was revived from one whose entries' removal
// is merely still to be published.
func (l *eventLog) hasPublishedChild(dir *Row) bool {
	found := false
	l.tx.fail(l.tx.List(dir.ID(), "", func(_ string, row *Row) bool {
		found = row.Local || row.Published == nil && (!row.isDir() || !row.Dentries[0].Revived || l.hasPublishedChild(row))
		return !found && row.Published == nil
	}))
	return found
}

// log adds an event, and puts it down to the latest of some versions.
func (l *eventLog) log(event api.Event, news *api.Object) {
	latest := api.Origin{Author: l.tx.self}
	for origin := range news.Origins {
		if latest.Stamp.IsZero() || isLater(origin, latest) {
			latest = origin
		}
	}
	l.tx.event++
	event.ID, event.Time, event.Node, event.By = l.tx.event, l.tx.time(), l.tx.tree.NodeName(latest.Author), latest.Stamp
	if !event.Place.IsZero() {
		event.Path = l.tx.Path(event.Place)
	}
	if !event.FromPlace.IsZero() {
		event.From = l.tx.Path(event.FromPlace)
	}
	l.tx.putEvent(&event)
	l.wrote = true
}
