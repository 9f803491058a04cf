package strict

import (
	"maps"
	"slices"
	"time"

	"ficus/api"
	"ficus/logical/strict/internal/table"
	"ficus/logical/strict/internal/table/tablepb"
)

// contendedFor is how long after another node's request a subtree is not claimed whole.
const contendedFor = 10 * time.Second

// delegation is one that this node has asked for. The folder's mu guards it.
type delegation struct {
	table.Delegation
	// active says that the view has acknowledged it, and that this node has caught up.
	active bool
	// closing says that it takes no new call.
	closing      bool
	pins         int
	used, wanted time.Time
	// written is the session's count of changes when it was last used.
	written uint64
}

// pins are the delegations that one call relies on.
type pins []*delegation

func (f *folder) unpin(held *pins) {
	if len(*held) == 0 {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, h := range *held {
		h.pins--
		h.used, h.written = time.Now(), f.session.written
	}
	*held = nil
}

// covering finds a delegation that makes this node primary for a claim. One that the caller
// has pinned counts even if it is closing, so that each grant serves at least one call. The
// caller holds f.mu.
func (f *folder) covering(claim table.Claim, pinned pins) *delegation {
	for _, h := range f.session.delegations {
		if h.active && !h.Shared && (!h.closing || slices.Contains(pinned, h)) && slices.ContainsFunc(h.Claims, func(c table.Claim) bool { return c.Covers(claim) }) {
			return h
		}
	}
	return nil
}

func (f *folder) controls(claim table.Claim) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.covering(claim, f.session.delegations) != nil
}

// pin adds to held the delegations that cover all the claims, or does nothing and reports false.
func (f *folder) pin(held *pins, claims ...table.Claim) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.leased() || slices.ContainsFunc(claims, func(c table.Claim) bool { return f.covering(c, *held) == nil }) {
		return false
	}
	for _, claim := range claims {
		h := f.covering(claim, *held)
		h.pins++
		*held = append(*held, h)
	}
	return true
}

// noteContention records what other nodes are asking for. The caller holds f.mu.
func (f *folder) noteContention() {
	if f.table.Index%64 == 0 {
		maps.DeleteFunc(f.contended, func(_ api.ObjectID, at time.Time) bool { return time.Since(at) > contendedFor })
	}
	for i := range f.table.Delegations {
		if h := &f.table.Delegations[i]; h.Session != f.session.id {
			for _, claim := range h.Claims {
				for _, id := range claim.Path {
					f.contended[id] = time.Now()
				}
			}
		}
	}
}

// widen extends each claim to the largest subtree that no other node has lately asked for,
// which saves round trips for the changes that follow.
func (f *folder) widen(claims []table.Claim) (wide []table.Claim) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, claim := range claims {
		if i := slices.IndexFunc(claim.Path, func(id api.ObjectID) bool { return time.Since(f.contended[id]) > contendedFor }); i >= 0 && !f.options.Shallow {
			claim = table.Claim{Path: claim.Path[:i+1], Deep: true}
		}
		if !slices.ContainsFunc(wide, func(c table.Claim) bool { return c.Covers(claim) }) {
			wide = append(wide, claim)
		}
	}
	return wide
}

// acquire replaces held by a new delegation, and returns when that is active. Nothing is
// pinned while it waits, so nodes cannot deadlock.
func (f *folder) acquire(p waitLimit, held *pins, wanted table.Delegation) error {
	f.unpin(held)
	if err := f.takeTurn(p, f.asking); err != nil {
		return err
	}
	defer func() { <-f.asking }()
	if !wanted.Shared && f.pin(held, wanted.Claims...) {
		return nil // another call has asked meanwhile
	}
	f.mu.Lock()
	t, h := f.session, &delegation{Delegation: wanted, pins: 1}
	if !t.entered {
		f.mu.Unlock()
		return nil // the caller waits for the next session, and asks again
	}
	h.Serial = table.Serial(f.submit(&tablepb.Command{Body: &tablepb.Command_Acquire{Acquire: h.Encode()}}).GetSerial())
	t.delegations, *held = append(t.delegations, h), pins{h}
	f.mu.Unlock()
	asked := time.Now()
	err := f.await(p, func() (bool, error) {
		awaited, known := f.awaited(t.id, h.Serial)
		for _, session := range awaited {
			if time.Since(asked) >= suspectAfter {
				f.suspect(session)
			}
		}
		return t.over || known && len(awaited) == 0, nil
	})
	if err == nil {
		_, err = f.catchUp(p)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	h.active, h.used = err == nil && !t.over, time.Now()
	f.broadcast()
	return err
}

// awaited lists the sessions that must release something, or acknowledge a grant, before a
// delegation may be used. The caller holds f.mu.
func (f *folder) awaited(session table.Session, serial table.Serial) (sessions []table.Session, known bool) {
	h := f.table.Delegation(session, serial)
	if h == nil {
		return nil, false
	} else if !h.Primary() {
		return f.table.Blockers(h), true
	}
	for _, p := range f.table.View {
		if p.Session != session && max(p.Seen, f.viewState.acks[p.Session]) < h.Granted {
			sessions = append(sessions, p.Session)
		}
	}
	return sessions, true
}
