package tree

import (
	"slices"

	"ficus/api"
)

// This file says what a transaction did, as events for the log.

// logEdit compares what a row showed with what it shows.
func (tx *Tx) logEdit(e *edit) {
	row, was := e.row, &e.was
	if tx.Unlogged || row.companion() || was.companion() && !row.Local || len(row.Spots)+len(was.Spots) == 0 {
		return
	}
	news := row.Object().Without(*was.Object())
	gone, left, taken := goneFrom(was, row), spotsOnlyIn(was, row), spotsOnlyIn(row, was)
	log := func(kind api.EventKind, at, from api.Place) {
		event := api.Event{Kind: kind, Place: at, FromPlace: from, Object: row.ID(), Gone: gone}
		if kind == api.Removed && tx.nameStays(was, at) {
			event.Note = "replaced: the name stays"
		}
		tx.log(event, &news)
		gone = api.Object{}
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
	case len(row.Spots) == 0 || len(was.Spots) == 0:
	case len(news.Contents) > 0 || len(gone.Contents) > 0:
		log(api.Edited, row.Spots[0].Place, api.Place{})
	case slices.ContainsFunc(news.Attrs, func(a api.Attr) bool { return a.Key != api.AttrMtime && a.Key != api.AttrAtime }):
		log(api.Retouched, row.Spots[0].Place, api.Place{})
	}
}

// nameStays reports whether something else shows at a place that a row has left.
func (tx *Tx) nameStays(was *Row, left api.Place) bool {
	return slices.ContainsFunc(was.Spots, func(spot Spot) bool {
		if spot.Place != left {
			return false
		}
		_, found := tx.find(spot.slot())
		return found
	})
}

func spotsOnlyIn(row, other *Row) []api.Place {
	var only []api.Place
	spots, _ := differing(row.Spots, other.Spots)
	for _, spot := range spots {
		if !slices.ContainsFunc(other.Spots, func(s Spot) bool { return s.Place == spot.Place }) {
			only = append(only, spot.Place)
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
			gone.Contents = slices.Insert(gone.Contents, len(gone.Contents)*int(count(c.Stamp != was.Shown)), c)
		}
	}
	if len(gone.Contents) == 0 && row.Visible() {
		return api.Object{}
	}
	return gone
}

// note queues an event about an object, to be logged once its path is final.
func (tx *Tx) note(kind api.EventKind, id api.ObjectID, text string) {
	tx.notes = append(tx.notes, api.Event{Kind: kind, Object: id, Note: text})
}

// noteSettled logs the concurrent updates to a name that needed no person.
func (tx *Tx) noteSettled(row *Row) {
	names, before := row.Known.Names, tx.edits[row.ID()].was.Object().Names
	if slices.EqualFunc(names, before, func(a, b api.Name) bool { return a.Stamp == b.Stamp }) {
		return
	}
	for _, winner := range row.Known.Links() {
		for i := range names {
			switch loser := &names[i]; {
			case loser == winner || loser.Link != winner.Link || loser.Derived || winner.Deleted:
			case loser.Deleted:
				tx.note(api.Settled, row.ID(), "kept: it was renamed while "+tx.tree.NodeName(loser.Author)+" removed it")
			case loser.Place != winner.Place:
				tx.note(api.Settled, row.ID(), "renamed two ways: this name won over that of "+tx.tree.NodeName(loser.Author))
			}
		}
	}
}

func (tx *Tx) logNotes() {
	for _, e := range tx.edited {
		row, was := e.row, &e.was
		switch {
		case !row.isDir() || len(row.Spots) == 0 || row.ID() == api.Orphanage:
		case row.Detour != noDetour && was.Detour == noDetour:
			tx.note(api.Settled, row.ID(), "its move was set aside, as it would have closed a cycle")
		case row.Spots[0].Revived && (len(was.Spots) == 0 || !was.Spots[0].Revived) && tx.hasUnheldChild(row):
			tx.note(api.Settled, row.ID(), "kept: it was removed while an entry was added or edited")
		}
	}
	for _, event := range tx.notes {
		if row := tx.Row(event.Object); len(row.Spots) > 0 {
			event.Place = row.Spots[0].Place
			tx.log(event, row.Object())
		}
	}
	tx.notes = nil
}

// hasUnheldChild tells a folder that was revived from one whose entries' removal
// is merely still to be published.
func (tx *Tx) hasUnheldChild(dir *Row) bool {
	found := false
	tx.fail(tx.List(dir.ID(), "", func(_ string, row *Row) bool {
		found = row.Local || row.Served == nil && (!row.isDir() || !row.Spots[0].Revived || tx.hasUnheldChild(row))
		return !found && row.Served == nil
	}))
	return found
}

// log adds an event, and puts it down to the latest of some versions.
func (tx *Tx) log(event api.Event, news *api.Object) {
	latest := api.Origin{Author: tx.self}
	for origin := range news.Origins {
		if latest.Stamp.IsZero() || later(origin, latest) {
			latest = origin
		}
	}
	tx.event++
	event.ID, event.Time, event.Node, event.By = tx.event, tx.time(), tx.tree.NodeName(latest.Author), latest.Stamp
	if event.Path = tx.Path(event.Place); !event.FromPlace.IsZero() {
		event.From = tx.Path(event.FromPlace)
	}
	tx.putEvent(&event)
	tx.result.Logged = true
}
