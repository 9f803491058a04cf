package policy

import (
	"cmp"
	"slices"
	"time"

	"ficus/api"
)

// Silent says whether this node has not heard from a member for the given time.
type Silent func(member api.MemberID, long time.Duration) bool

// SilenceLimit is how long a holder may be silent before it is replaced.
func (e *Entry) SilenceLimit() time.Duration { return cmp.Or(e.LostAfter, DefaultLostAfter) }

// leader returns who replaces a policy's lost holders: the first holder that may
// write and is not silent or, failing all, the first such member.
func (p *Plan) leader(e *Entry, silent Silent) api.MemberID {
	succession := slices.Clone(e.Holders)
	for _, m := range p.members {
		succession = append(succession, m.ID)
	}
	for _, id := range succession {
		i, _ := slices.BinarySearchFunc(p.members, id, func(m api.Member, id api.MemberID) int { return cmp.Compare(m.ID, id) })
		if m := p.members[i]; !m.ReadOnly && !m.Retired && (id == p.self || !silent(id, e.SilenceLimit())) {
			return id
		}
	}
	return 0
}

// Reassign returns the ledger changes for the policies that this member leads. They replace
// the holders that have fallen silent, make those that have returned eligible again, and
// record the oracle's choice. size is asked how many bytes a policy covers.
func (p *Plan) Reassign(silent Silent, size func(*Entry) int64) map[string]string {
	entries, led := p.cloneEntries(), map[int]bool{}
	for i, e := range entries {
		if len(e.Copies)+len(e.On) > 0 && p.leader(e, silent) == p.self {
			led[i] = true
			e.recorded.lost = slices.DeleteFunc(slices.Clone(e.recorded.lost), func(id api.MemberID) bool {
				return id == p.self || !silent(id, e.SilenceLimit())
			})
		}
	}
	// A replacement may be silent too.
	for again := len(led) > 0; again; {
		assign(entries, p.members)
		again = false
		for i := range led {
			e := entries[i]
			for _, id := range e.Holders {
				if id != p.self && silent(id, e.SilenceLimit()) {
					e.recorded.lost, again = append(e.recorded.lost, id), true
				}
			}
		}
	}
	changes := map[string]string{}
	for i := range led {
		e, was := entries[i], p.Entries[i].recorded
		if !slices.Equal(e.Holders, was.holders) || !slices.Equal(e.recorded.lost, was.lost) {
			changes[holdersKey+e.ID.String()] = assignment{e.Holders, e.recorded.lost, size(e)}.encode()
		}
	}
	return changes
}

// cloneEntries returns entries that can be changed and assigned again.
func (p *Plan) cloneEntries() []*Entry {
	entries := make([]*Entry, len(p.Entries))
	for i, e := range p.Entries {
		entries[i] = new(*e)
	}
	return entries
}

// Assign returns the change to the ledger that gives a policy its holders, now that
// it is known how many bytes it covers.
func (p *Plan) Assign(id api.PolicyID, bytes int64) map[string]string {
	entries := p.cloneEntries()
	e := entries[slices.IndexFunc(entries, func(e *Entry) bool { return e.ID == id })]
	e.recorded.bytes = bytes
	assign(entries, p.members)
	return map[string]string{holdersKey + id.String(): assignment{e.Holders, e.recorded.lost, bytes}.encode()}
}
