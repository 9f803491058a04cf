// Package table is the state machine that raft replicates for a strict folder: who is in the
// view, the delegations, the locks, and which updates are accepted. It is a pure function of
// the log.
package table

import (
	"slices"

	"ficus/api"
	"ficus/logical/internal/locks"
	"ficus/logical/strict/internal/table/tablepb"
	"ficus/vv"
)

const (
	maxLocks = 4096
	maxShown = 1024
)

// Index is a place in the log.
type Index uint64

// Session is one stay of a node in the view. It is random, and never used again.
type Session uint64

// Serial counts a session's commands, and names the delegations that they ask for.
type Serial uint64

// Participant is a session in the view.
type Participant struct {
	Session Session
	Member  api.MemberID
	Serial  Serial // of its last command
	Refused bool   // that command was a lock that it did not get
	// Seen is the last index that it has acknowledged through the log.
	Seen Index
	// Suspected is the index at which it was reported silent. It gets no lease until it answers.
	Suspected Index
}

// Table is immutable once Apply has returned it.
type Table struct {
	Index Index
	View  []Participant
	// Delegations are in the order in which they were asked for.
	Delegations []Delegation
	// Locks use the holder's session as their Site.
	Locks locks.Set
	// Accepted covers the updates that are on a majority, and that every node must show.
	Accepted vv.Vector
	// Shown lists the siblings that primaries showed in conflicts, the latest last.
	Shown []vv.Stamp
	// Source is the member that last added to Accepted.
	Source api.MemberID
}

// Participant returns nil for a session that is not in the view.
func (t *Table) Participant(session Session) *Participant {
	if i := slices.IndexFunc(t.View, func(p Participant) bool { return p.Session == session }); i >= 0 {
		return &t.View[i]
	}
	return nil
}

// SessionOf returns zero for a member that is not in the view.
func (t *Table) SessionOf(member api.MemberID) Session {
	if i := slices.IndexFunc(t.View, func(p Participant) bool { return p.Member == member }); i >= 0 {
		return t.View[i].Session
	}
	return 0
}

// Apply returns the table after one more entry of the log. One that is malformed, or
// nil, changes nothing.
func (t *Table) Apply(index Index, c *tablepb.Command) *Table {
	next := *t
	next.Index, next.View, next.Delegations = index, slices.Clone(t.View), slices.Clone(t.Delegations)
	session := Session(c.GetSession())
	switch p := next.Participant(session); {
	case c.GetEnter() != nil:
		member := api.MemberID(c.GetEnter().GetMember())
		if old := t.SessionOf(member); p == nil && session != 0 && old == Session(c.GetEnter().GetReplaces()) {
			next.drop(old)
			next.View = append(next.View, Participant{Session: session, Member: member, Seen: index})
		}
	case p == nil: // fencing: an expelled session's commands do nothing
	case c.GetSerial() == 0:
		next.applyIdempotent(p, c)
	case Serial(c.GetSerial()) == p.Serial+1:
		p.Serial, p.Refused = p.Serial+1, false
		next.applyOnce(p, c)
	}
	next.grant()
	return &next
}

// applyIdempotent applies the commands that do no harm when they are repeated.
func (t *Table) applyIdempotent(p *Participant, c *tablepb.Command) {
	switch body := c.GetBody().(type) {
	case *tablepb.Command_Present:
		if p.Seen = max(p.Seen, Index(body.Present)); p.Seen >= p.Suspected {
			p.Suspected = 0
		}
	case *tablepb.Command_Suspect:
		if other := t.Participant(Session(body.Suspect)); other != nil && other.Suspected == 0 {
			other.Suspected = t.Index
		}
	case *tablepb.Command_Expel:
		if other := t.Participant(Session(body.Expel.GetSession())); other != nil && other.Suspected != 0 && other.Suspected == Index(body.Expel.GetSuspected()) {
			t.drop(other.Session)
		}
	case *tablepb.Command_Leave:
		t.drop(p.Session)
	}
}

func (t *Table) applyOnce(p *Participant, c *tablepb.Command) {
	var d decoder
	switch body := c.GetBody().(type) {
	case *tablepb.Command_Acquire:
		if delegation := d.delegation(body.Acquire); d.Err == nil {
			t.Delegations = append(t.Delegations, Delegation{Session: p.Session, Serial: p.Serial, Claims: delegation.Claims, Shared: delegation.Shared})
		}
	case *tablepb.Command_Commit:
		if accepted, shown := d.Vector(nil, body.Commit.GetAccepted()), d.Stamps(body.Commit.GetShown()); d.Err == nil {
			t.commit(p, accepted, shown)
		}
		t.Delegations = slices.DeleteFunc(t.Delegations, func(h Delegation) bool {
			return h.Session == p.Session && slices.Contains(body.Commit.GetRelease(), uint64(h.Serial))
		})
	case *tablepb.Command_Lock:
		lock := d.lock(body.Lock)
		lock.Site = uint64(p.Session)
		_, blocked := t.Locks.Conflict(lock)
		if p.Refused = blocked || d.Err != nil || len(t.Locks) >= maxLocks; !p.Refused {
			t.Locks = t.Locks.With(lock)
		}
	case *tablepb.Command_Unlock:
		if lock := d.lock(body.Unlock); d.Err == nil {
			lock.Site = uint64(p.Session)
			t.Locks = t.Locks.Without(lock)
		}
	}
}

func (t *Table) commit(p *Participant, accepted vv.Vector, shown []vv.Stamp) {
	if !t.Accepted.Covers(accepted) {
		t.Accepted, t.Source = t.Accepted.Join(accepted), p.Member
	}
	if len(shown) > 0 {
		t.Shown = append(slices.DeleteFunc(slices.Clone(t.Shown), func(s vv.Stamp) bool { return slices.Contains(shown, s) }), shown...)
		t.Shown = t.Shown[max(0, len(t.Shown)-maxShown):]
	}
}

func (t *Table) drop(session Session) {
	t.View = slices.DeleteFunc(t.View, func(p Participant) bool { return p.Session == session })
	t.Delegations = slices.DeleteFunc(t.Delegations, func(h Delegation) bool { return h.Session == session })
	t.Locks = slices.DeleteFunc(slices.Clone(t.Locks), func(l locks.Held) bool { return l.Site == uint64(session) })
}
