package table

import (
	"slices"

	"ficus/api"
)

// Path lists the objects from the strict folder down to an object, including both.
type Path []api.ObjectID

// Claim is control of the object at the end of a path and, if it is deep, of all below.
type Claim struct {
	Path Path
	Deep bool
}

// Covers reports whether c includes other, going by their paths.
func (c Claim) Covers(other Claim) bool {
	if c.Deep {
		return len(c.Path) <= len(other.Path) && slices.Equal(c.Path, other.Path[:len(c.Path)])
	}
	return !other.Deep && slices.Equal(c.Path, other.Path)
}

// Overlaps reports whether two claims have an object in common, even if one has moved.
func (c Claim) Overlaps(other Claim) bool {
	mine, theirs := c.Path[len(c.Path)-1], other.Path[len(other.Path)-1]
	return mine == theirs || c.Deep && slices.Contains(other.Path, mine) || other.Deep && slices.Contains(c.Path, theirs)
}

// Delegation is some claims that are granted together. Its session is then their primary. A
// shared delegation is for reading: it only keeps others from becoming primary.
type Delegation struct {
	Session Session
	Serial  Serial
	Claims  []Claim
	Shared  bool
	Granted Index // zero while it waits
}

// Overlaps reports whether any of its claims overlaps the given one.
func (h *Delegation) Overlaps(claim Claim) bool { return slices.ContainsFunc(h.Claims, claim.Overlaps) }

// Primary reports whether it is granted, and not shared.
func (h *Delegation) Primary() bool { return h.Granted != 0 && !h.Shared }

// Excludes reports whether two delegations cannot both be granted.
func (h *Delegation) Excludes(other *Delegation) bool {
	return h.Session != other.Session && (!h.Shared || !other.Shared) && slices.ContainsFunc(h.Claims, other.Overlaps)
}

// Delegation returns nil for one that is neither granted nor waiting.
func (t *Table) Delegation(session Session, serial Serial) *Delegation {
	if i := slices.IndexFunc(t.Delegations, func(h Delegation) bool { return h.Session == session && h.Serial == serial }); i >= 0 {
		return &t.Delegations[i]
	}
	return nil
}

// Blockers lists the sessions that a delegation waits for. It never overtakes an earlier one
// that it excludes.
func (t *Table) Blockers(delegation *Delegation) (sessions []Session) {
	for i := 0; i < len(t.Delegations) && &t.Delegations[i] != delegation; i++ {
		if t.Delegations[i].Excludes(delegation) {
			sessions = append(sessions, t.Delegations[i].Session)
		}
	}
	return sessions
}

// Wanted reports whether another session waits for a delegation.
func (t *Table) Wanted(delegation *Delegation) bool {
	return slices.ContainsFunc(t.Delegations, func(other Delegation) bool { return other.Granted == 0 && other.Excludes(delegation) })
}

// grant grants each waiting delegation that no earlier one excludes. This alone picks primaries.
func (t *Table) grant() {
	for i := range t.Delegations {
		if h := &t.Delegations[i]; h.Granted == 0 && len(t.Blockers(h)) == 0 {
			h.Granted = t.Index
		}
	}
}
