package strict

import (
	"context"
	"maps"
	"time"

	"ficus/api"
	"ficus/api/transport/peerpb"
	"ficus/logical/strict/internal/table"
	"ficus/logical/strict/internal/table/tablepb"
)

// A node's lease begins when it asks a majority to confirm its table, provided that the
// confirmed table has it in the view and not suspected. So its lease has surely ended
// leaseTime after a suspicion is logged.
const (
	leaseTime  = 2500 * time.Millisecond
	renewEvery = 700 * time.Millisecond
	// clockMargin allows for clocks that run at different rates.
	clockMargin = 300 * time.Millisecond
	// A node that keeps another waiting is suspected, and must answer in the log.
	suspectAfter, suspectEvery = time.Second, 2 * time.Second
	viewTick                   = 100 * time.Millisecond
)

// viewState is what a node needs to stay in the view, and to expel silent nodes from it.
type viewState struct {
	renewed, asked, proposed time.Time
	// kernelCached says that the kernel may have cached something, and mustInvalidate that
	// this may be stale.
	mustInvalidate, kernelCached bool
	seen                         table.Index // all grants up to it are acknowledged
	leaving                      bool

	suspects      map[table.Session]suspect
	lastSuspected map[table.Session]time.Time
	acks          map[table.Session]table.Index
}

type suspect struct {
	at    table.Index
	since time.Time
}

// leased reports whether this node's lease is valid. It checks the wall clock too, because the
// monotonic one stops while a laptop sleeps. The caller holds f.mu.
func (f *folder) leased() bool {
	now, began := time.Now(), f.session.leased
	return !began.IsZero() && now.Sub(began) < leaseTime && now.Round(0).Sub(began) < leaseTime && f.ctx.Err() == nil
}

func (m machine) Confirmed(asked time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	t, lapsed := m.session, !m.leased()
	if p := m.table.Participant(t.id); p != nil && p.Suspected == 0 {
		t.leased, m.viewState.renewed = asked, asked
		m.viewState.mustInvalidate = m.viewState.mustInvalidate || lapsed && m.viewState.kernelCached
	}
	if t.sawCurrentTable = true; lapsed {
		m.broadcast()
	}
}

// viewLoop keeps this node in the view. It never waits for another node.
func (f *folder) viewLoop() {
	ticker := time.NewTicker(viewTick)
	defer ticker.Stop()
	for {
		f.mu.Lock()
		t, changed, entering := f.table, f.changed, f.session.sawCurrentTable && !f.session.entered && !f.viewState.leaving
		primaries := f.newPrimaries()
		invalidate := f.viewState.kernelCached && (f.viewState.mustInvalidate || len(primaries) > 0 || !f.leased())
		f.viewState.kernelCached, f.viewState.mustInvalidate = f.viewState.kernelCached && !invalidate, false
		f.mu.Unlock()
		if invalidate {
			f.notify(api.Change{Doubt: api.InvalidateStrict})
		}
		f.mu.Lock()
		f.acknowledge(t, primaries)
		f.renew()
		f.mu.Unlock()
		if entering {
			f.enter(t)
		}
		select {
		case <-f.ctx.Done():
			return
		case <-changed:
		case <-ticker.C:
		}
	}
}

// newPrimaries lists the other nodes with a grant that this one has yet to acknowledge.
func (f *folder) newPrimaries() map[api.MemberID]bool {
	var members map[api.MemberID]bool
	for i := range f.table.Delegations {
		if h := &f.table.Delegations[i]; h.Primary() && h.Granted > f.viewState.seen && h.Session != f.session.id {
			if members == nil {
				members = map[api.MemberID]bool{}
			}
			members[f.table.Participant(h.Session).Member] = true
		}
	}
	return members
}

// acknowledge tells new primaries directly that this node has seen their grants. A primary
// that misses the message asks again through the log.
func (f *folder) acknowledge(t *table.Table, primaries map[api.MemberID]bool) {
	f.viewState.seen = t.Index
	session := f.session.id
	for member := range primaries {
		go func() {
			ctx, cancel := context.WithTimeout(f.ctx, suspectAfter)
			defer cancel()
			_ = f.call(ctx, member, &peerpb.StrictCall{Session: uint64(session), Seen: uint64(t.Index)})
		}()
	}
}

// renew renews the lease, answers a suspicion of this node, and expels the nodes whose leases
// have ended. The caller holds f.mu.
func (f *folder) renew() {
	w, every := &f.viewState, renewEvery
	if !f.leased() || time.Since(w.renewed) > 2*renewEvery {
		every = 2 * viewTick
	}
	if time.Since(w.asked) >= every {
		w.asked = time.Now()
		f.quorum.Confirm()
	}
	f.resend()
	maps.DeleteFunc(w.suspects, func(s table.Session, _ suspect) bool { return f.table.Participant(s) == nil })
	maps.DeleteFunc(w.lastSuspected, func(_ table.Session, at time.Time) bool { return time.Since(at) >= suspectEvery })
	maps.DeleteFunc(w.acks, func(s table.Session, seen table.Index) bool {
		return seen <= f.table.Index && f.table.Participant(s) == nil
	})
	due := time.Since(w.proposed) >= 3*viewTick
	for _, p := range f.table.View {
		if w.suspects[p.Session].at != p.Suspected {
			w.suspects[p.Session] = suspect{p.Suspected, time.Now()}
			due = true
		}
		switch {
		case p.Suspected == 0 || !due || !f.session.entered:
		case p.Session == f.session.id:
			w.proposed = time.Now()
			f.propose(&tablepb.Command{Body: &tablepb.Command_Present{Present: uint64(w.seen)}})
		case time.Since(w.suspects[p.Session].since) >= leaseTime+clockMargin:
			w.proposed = time.Now()
			f.propose(&tablepb.Command{Body: &tablepb.Command_Expel{Expel: &tablepb.Expel{Session: uint64(p.Session), Suspected: uint64(p.Suspected)}}})
		}
	}
}

// suspect proposes that a session is silent. The caller holds f.mu.
func (f *folder) suspect(session table.Session) {
	p := f.table.Participant(session)
	if _, lately := f.viewState.lastSuspected[session]; !lately && p != nil && p.Suspected == 0 && session != f.session.id && f.leased() {
		f.viewState.lastSuspected[session] = time.Now()
		f.propose(&tablepb.Command{Body: &tablepb.Command_Suspect{Suspect: uint64(session)}})
	}
}

// enter asks to join the view, once this node has caught up.
func (f *folder) enter(t *table.Table) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.viewState.proposed) < 3*viewTick {
		return
	}
	f.viewState.proposed = time.Now()
	entrant := f.session
	go func() {
		if !f.checking.TryLock() {
			return
		}
		// Sealing exposes what an earlier session wrote as uncommitted updates.
		caughtUp, err := f.tracker.Shows(t.Accepted)
		if err == nil && caughtUp {
			err = f.replica.Seal()
		}
		f.checking.Unlock()
		f.merges.Add(1)
		f.mu.Lock()
		defer f.mu.Unlock()
		if err != nil || !caughtUp {
			f.pull(t.Source, true)
		} else if f.session == entrant && !entrant.entered {
			f.propose(&tablepb.Command{Body: &tablepb.Command_Enter{Enter: &tablepb.Enter{Member: uint64(f.self), Replaces: uint64(f.table.SessionOf(f.self))}}})
		}
	}()
}
