package restore

import (
	"cmp"
	"slices"
	"time"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/history"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// This file derives the tree of an earlier time by undoing the log's later events. Say the
// time is 10:00, and the log has:
//
//	10:05  edited   a        (the event holds the old content)
//	10:07  renamed  a to b
//	10:09  created  c
//
// Then the past has a, which left since, and lacks b and c, which came since. The first event
// after 10:00 that replaced the file's content says what it held. Whatever no event mentions
// is as it is now.

// sealDelay bounds how long after a write its event is logged. The event bears the time of the
// write, so it can follow later events in the log.
const sealDelay = api.Time(10 * time.Second)

// past is the tree as it was shown at a time. It holds only what has changed since, and reads
// the rest from the present tree. After each such read it catches up with the log, so it stays
// correct while the tree changes.
type past struct {
	replica *core.Replica
	at      api.Time
	// asRemoved gives each removed object the state in which it was removed, and not its state
	// at the time. In one run of removals, a file may be edited after another has been removed.
	asRemoved bool
	self      api.MemberID
	knowledge vv.Vector

	read api.EventID // the last event read
	cut  api.Time    // the time of the first event that is undone, once there is one
	// kept gives, for each place, the last event before the cut whose version is still in history.
	kept map[api.Place]api.EventID
	// left gives, for each folder, the objects that were there and have gone.
	left map[api.ObjectID][]placed
	// arrivedFirst says, for each place that an object has left or taken since, whether it took it
	// first, and so was not there at the past time.
	arrivedFirst map[placed]bool
	changes      map[api.ObjectID]*change
	// shown gives the file that was shown at a name that several claimed.
	shown map[api.Place]api.ObjectID
	// aliases gives the alias of a file that had lost its name to another object.
	aliases map[api.Place]string
}

type placed struct {
	object api.ObjectID
	place  api.Place
}

// change is what the log says of an object's past state.
type change struct {
	gone api.EventID // the event that holds its content, or the folder's removal
	// attributes is nil if they are those in the event gone or, without one, the present ones.
	attributes *view.Attributes
	modeStamp  vv.Stamp
	folderTime api.Time
	// unlogged says that the first release logged a change of attributes, without the old ones.
	unlogged bool
	local    *bool
	names    int  // how many more links it had than it has now
	left     bool // it has left a place that it had
}

func newPast(replica *core.Replica, at api.Time, asRemoved bool) (*past, error) {
	p := &past{
		replica: replica, at: at, asRemoved: asRemoved, kept: map[api.Place]api.EventID{}, left: map[api.ObjectID][]placed{}, arrivedFirst: map[placed]bool{},
		changes: map[api.ObjectID]*change{}, shown: map[api.Place]api.ObjectID{}, aliases: map[api.Place]string{},
	}
	err := p.replica.View(func(tx *view.Tx) error {
		p.self, p.knowledge = tx.Self, tx.Knowledge()
		return nil
	})
	return p, cmp.Or(err, p.readLog())
}

func (p *past) readLog() error {
	return p.replica.Tree.Events(p.read, func(event api.Event) bool {
		if p.read = event.ID; !history.ChangesTree(&event) {
			return true
		}
		if p.cut == 0 && event.Time > p.at {
			p.cut = event.Time
		}
		// After the cut all is undone, even if the clock was set back.
		sealedLate := event.Kind == api.Edited && event.Time <= p.at && p.cut-event.Time < sealDelay && p.changes[event.Object] == nil
		if p.cut != 0 && !sealedLate {
			p.undo(&event)
		} else if len(event.Gone.Contents) > 0 && history.WasShown(&event) {
			p.kept[event.Place] = event.ID
		}
		return true
	})
}

func (p *past) change(id api.ObjectID) *change {
	if p.changes[id] == nil {
		p.changes[id] = &change{}
	}
	return p.changes[id]
}

// undo notes what an event changed. Events come oldest first, so the first value noted stands.
func (p *past) undo(event *api.Event) {
	p.undoPlace(event.Place, event.Prior.Place)
	p.undoPlace(event.FromPlace, event.Prior.FromPlace)
	c, prior := p.change(event.Object), &event.Prior
	switch event.Kind {
	case api.Removed:
		p.leave(c, placed{event.Object, event.Place})
	case api.Renamed:
		p.leave(c, placed{event.Object, event.FromPlace})
		p.come(c, placed{event.Object, event.Place})
	case api.Created:
		p.come(c, placed{event.Object, event.Place})
	case api.Conflicted, api.AutoResolved:
		return
	default:
	}
	if p.asRemoved && event.Kind != api.Removed {
		return
	}
	if c.local == nil {
		c.local = new(prior.Local)
	}
	if c.gone != 0 {
		return
	}
	if c.attributes == nil && prior.Attributes.Kind != 0 {
		c.attributes = new(view.AttributesOf(&prior.Attributes, prior.Mtime))
		c.modeStamp = cmp.Or(prior.Attributes.Attr(api.AttrMode), &api.Attr{}).Stamp
	}
	c.unlogged = c.unlogged || c.attributes == nil && event.Kind == api.AttrsChanged
	if event.Gone.Kind != 0 && !prior.Hidden {
		c.gone = event.ID
	}
}

func (p *past) undoPlace(at api.Place, prior api.PriorPlace) {
	if !prior.Shown.IsZero() && p.shown[at].IsZero() {
		p.shown[at] = prior.Shown
	}
	if prior.Alias != "" && p.aliases[at] == "" {
		p.aliases[at] = prior.Alias
	}
	if prior.FolderTime != 0 {
		if c := p.change(at.Parent); c.folderTime == 0 && c.attributes == nil && c.gone == 0 {
			c.folderTime = prior.FolderTime
		}
	}
}

func (p *past) leave(c *change, from placed) {
	c.names++
	if _, known := p.arrivedFirst[from]; !known {
		p.arrivedFirst[from], c.left = false, true
		p.left[from.place.Parent] = append(p.left[from.place.Parent], from)
	}
}

func (p *past) come(c *change, to placed) {
	c.names--
	if _, known := p.arrivedFirst[to]; !known {
		p.arrivedFirst[to] = true
	}
}

// existed reports whether an object that is shown now was shown at the past time too.
func (p *past) existed(row *rowstore.Row) bool {
	c := p.changes[row.ID()]
	return c == nil || c.left || slices.ContainsFunc(row.Dentries, func(s rowstore.Dentry) bool { return !p.arrivedFirst[placed{row.ID(), s.Place}] })
}

// entry is what a name showed at the past time.
type entry struct {
	view.State
	// ids has the object, or all the folders that were shown as one.
	ids   []api.ObjectID
	links int
	// problem says why State differs from the true past state. If lost, there is nothing to restore.
	problem error
	lost    bool
}

func (e *entry) isDir() bool { return e.Kind == api.KindDir }

// present is an object's state in the tree now.
type present struct {
	view.State
	links int
}

func presentOf(row *rowstore.Row) present {
	if !row.Visible() {
		return present{}
	}
	return present{view.RowState(row), len(row.Dentries)}
}

func (p *past) look(id api.ObjectID) (now present, err error) {
	err = p.replica.View(func(tx *view.Tx) error {
		now = presentOf(tx.Row(id))
		return nil
	})
	return now, err
}

// object returns an object's past state, at one of the places that it had.
func (p *past) object(id api.ObjectID, at api.Place) (*entry, error) {
	now, err := p.look(id)
	if err == nil {
		err = p.readLog()
	}
	if err != nil {
		return nil, err
	}
	return p.rewind(id, at, now)
}

func (p *past) rewind(id api.ObjectID, at api.Place, now present) (*entry, error) {
	old, c := &entry{State: now.State, ids: []api.ObjectID{id}, links: now.links}, p.changes[id]
	if c == nil {
		c = &change{}
	}
	thinned := false
	if c.gone != 0 {
		event, err := p.replica.Tree.Event(c.gone)
		if err != nil {
			return nil, err
		}
		if thinned = event.ID == 0 || history.IsThinned(&event); thinned {
			old.Kind = event.Gone.Kind
		} else {
			old.State = stateIn(&event)
		}
	}
	if c.attributes != nil {
		if old.Attributes = *c.attributes; old.isDir() {
			old.Stamp = c.modeStamp
		}
	}
	if old.links += c.names; c.folderTime != 0 {
		old.Mtime = c.folderTime
	}
	if c.local != nil {
		old.Local = *c.local
	}
	p.guessLocal(&old.State)
	if c.unlogged && old.Kind != api.KindGraft {
		old.problem = errNoAttributes
	}
	// A version written after the past time may have replaced an intermediate one, with no event.
	tooLate := !p.asRemoved && !old.Content.Run.IsZero() && old.Content.Time > p.at && old.Content.Author == p.self
	if thinned || tooLate || old.Kind == 0 {
		return old, p.useEarlierVersion(old, at)
	}
	return old, nil
}

func stateIn(event *api.Event) view.State {
	state := view.StateOf(&event.Gone)
	state.Local = event.Prior.Local
	return state
}

// guessLocal makes up for the first release, which did not log whether an object was local. A
// local object's stamps are private, so the replica's knowledge does not cover them.
func (p *past) guessLocal(state *view.State) {
	if !state.Local && !state.Stamp.IsZero() && !p.knowledge.Has(state.Stamp) {
		state.Local, state.Guessed = true, true
	}
}

// useEarlierVersion substitutes the last earlier version at a place for one that history has lost.
func (p *past) useEarlierVersion(old *entry, at api.Place) error {
	event, err := p.replica.Tree.Event(p.kept[at])
	if err != nil || len(event.Gone.Contents) == 0 {
		old.problem, old.lost = errGone, true
		return err
	}
	old.State, old.problem = stateIn(&event), errEarlier(event.Time)
	p.guessLocal(&old.State)
	return nil
}
