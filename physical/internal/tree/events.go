package tree

import (
	"encoding/binary"
	"slices"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree/rowpb"
)

// This file keeps the log. An event holds the contents that it replaced, which
// makes the log the history too, and keeps their bytes from being swept.

// logEdit compares what a row showed with what it shows.
func (tx *Tx) logEdit(e *edit) {
	row, was := e.row, &e.was
	if tx.Unlogged || row.Private || was.Private || len(row.Spots)+len(was.Spots) == 0 {
		return
	}
	news := row.Object().Without(*was.Object())
	gone, left, taken := goneFrom(was, row), spotsOnlyIn(was, row), spotsOnlyIn(row, was)
	log := func(kind api.EventKind, at api.Place, from string) {
		tx.log(api.Event{Kind: kind, Node: tx.nodeOf(&news), Path: tx.Path(at), From: from, Object: row.ID(), Gone: gone})
		gone = api.Object{}
	}
	for ; len(left) > 0 && len(taken) > 0; left, taken = left[1:], taken[1:] {
		log(api.Renamed, taken[0], tx.Path(left[0]))
	}
	for _, at := range left {
		log(api.Removed, at, "")
	}
	for _, at := range taken {
		log(api.Created, at, "")
	}
	switch {
	case len(row.Spots) == 0 || len(was.Spots) == 0:
	case len(news.Contents) > 0 || len(gone.Contents) > 0:
		log(api.Edited, row.Spots[0].Place, "")
	case slices.ContainsFunc(news.Attrs, func(a api.Attr) bool { return a.Key != api.AttrMtime && a.Key != api.AttrAtime }):
		log(api.Retouched, row.Spots[0].Place, "")
	}
}

func spotsOnlyIn(row, other *Row) []api.Place {
	var only []api.Place
	for _, spot := range row.Spots {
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
			gone.Contents = append(gone.Contents, c)
		}
	}
	if len(gone.Contents) == 0 && row.Visible() {
		return api.Object{}
	}
	return gone
}

// nodeOf names the author of the latest of some versions.
func (tx *Tx) nodeOf(news *api.Object) string {
	latest := api.Origin{Author: tx.self}
	for origin := range news.Origins {
		if latest.Stamp.IsZero() || origin.Time > latest.Time {
			latest = origin
		}
	}
	return tx.tree.NodeName(latest.Author)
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
			event.Node, event.Path = tx.nodeOf(row.Object()), tx.Path(row.Spots[0].Place)
			tx.log(event)
		}
	}
	tx.notes = nil
}

// hasUnheldChild tells a folder that was revived from one whose entries' removal
// is merely still to be published.
func (tx *Tx) hasUnheldChild(dir *Row) bool {
	found := false
	tx.fail(tx.List(dir.ID(), "", func(_ string, row *Row) bool {
		found = row.Served == nil && (!row.isDir() || !row.Spots[0].Revived || tx.hasUnheldChild(row))
		return !found && row.Served == nil
	}))
	return found
}

func (tx *Tx) log(event api.Event) {
	tx.event++
	tx.result.Logged = true
	m := &rowpb.Event{
		Time: int64(tx.time()), Kind: string(event.Kind), Node: []byte(event.Node), Path: []byte(event.Path),
		From: []byte(event.From), Note: []byte(event.Note), Object: api.EncodeStamp(event.Object),
	}
	if event.Gone.Kind != 0 {
		m.Gone = event.Gone.Encode()
	}
	tx.set(eventKey(tx.event), m)
}

// LastEvent returns the id of the latest event.
func (s *state) LastEvent() api.EventID { return s.event }

// Events visits the log after a given event, until visit refuses. It needs no lock.
func (t *Tree) Events(after api.EventID, visit func(api.Event) bool) error {
	return scanEvents(t.Table, after, visit)
}

// DropEvent takes an event out of the log, and its contents out of history.
func (tx *Tx) DropEvent(id api.EventID) { tx.kv.Delete(eventKey(id)) }

func scanEvents(from kv.Reader, after api.EventID, visit func(api.Event) bool) error {
	var d api.Decoder
	err := from.Scan(eventPrefix, eventKey(after+1), func(key string, value []byte) bool {
		var m rowpb.Event
		d.Err = proto.Unmarshal(value, &m)
		event := api.Event{
			ID: api.EventID(binary.BigEndian.Uint64([]byte(key[1:]))), Time: api.Time(m.GetTime()), Kind: api.EventKind(m.GetKind()),
			Node: string(m.GetNode()), Path: string(m.GetPath()), From: string(m.GetFrom()), Note: string(m.GetNote()),
			Object: d.ID(m.GetObject()), Gone: d.Object(m.GetGone()),
		}
		return d.Err == nil && visit(event)
	})
	if err != nil {
		return err
	}
	return damaged(d.Err)
}
