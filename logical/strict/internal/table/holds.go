package table

import (
	"slices"

	"ficus/api"
)

// Way leads from the strict folder to an object, and has both.
type Way []api.ObjectID

// Claim is control of the object at the end of a way and, if it is deep, of all below.
type Claim struct {
	Way  Way
	Deep bool
}

// Covers reports whether control of c is control of other, by the ways that both give.
func (c Claim) Covers(other Claim) bool {
	if c.Deep {
		return len(c.Way) <= len(other.Way) && slices.Equal(c.Way, other.Way[:len(c.Way)])
	}
	return !other.Deep && slices.Equal(c.Way, other.Way)
}

// Meets reports whether two claims have an object in common, even if one has moved.
func (c Claim) Meets(other Claim) bool {
	mine, theirs := c.Way[len(c.Way)-1], other.Way[len(other.Way)-1]
	return mine == theirs || c.Deep && slices.Contains(other.Way, mine) || other.Deep && slices.Contains(c.Way, theirs)
}

// Hold is some claims that are granted together. Its session is then their primary, or
// if it is shared, only keeps others from being that.
type Hold struct {
	Session Session
	Serial  Serial
	Claims  []Claim
	Shared  bool
	Granted Index // zero while it waits
}

// Meets reports whether any of its claims meets another.
func (h *Hold) Meets(claim Claim) bool { return slices.ContainsFunc(h.Claims, claim.Meets) }

// Primary reports whether it is granted, and not shared.
func (h *Hold) Primary() bool { return h.Granted != 0 && !h.Shared }

// Excludes reports whether two holds cannot both be granted.
func (h *Hold) Excludes(other *Hold) bool {
	return h.Session != other.Session && (!h.Shared || !other.Shared) && slices.ContainsFunc(h.Claims, other.Meets)
}

// Hold returns nil for one that is neither granted nor waiting.
func (t *Table) Hold(session Session, serial Serial) *Hold {
	if i := slices.IndexFunc(t.Holds, func(h Hold) bool { return h.Session == session && h.Serial == serial }); i >= 0 {
		return &t.Holds[i]
	}
	return nil
}

// Blockers lists the sessions that a hold waits for. None may pass one that it excludes.
func (t *Table) Blockers(hold *Hold) (sessions []Session) {
	for i := 0; i < len(t.Holds) && &t.Holds[i] != hold; i++ {
		if t.Holds[i].Excludes(hold) {
			sessions = append(sessions, t.Holds[i].Session)
		}
	}
	return sessions
}

// Wanted reports whether another session waits for a hold.
func (t *Table) Wanted(hold *Hold) bool {
	return slices.ContainsFunc(t.Holds, func(other Hold) bool { return other.Granted == 0 && other.Excludes(hold) })
}

func (t *Table) grant() {
	for i := range t.Holds {
		if h := &t.Holds[i]; h.Granted == 0 && len(t.Blockers(h)) == 0 {
			h.Granted = t.Index
		}
	}
}
