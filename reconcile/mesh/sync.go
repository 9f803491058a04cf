package mesh

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"ficus/api"
	"ficus/api/transport"
	"ficus/volume"
	"ficus/vv"
)

const (
	// cloneWait is how long Sync looks for a clone of this node.
	cloneWait = 500 * time.Millisecond
	// maxRedials is how many times Sync reconnects when a link is cut.
	maxRedials = 2
)

// SyncResult says how the exchange with one member went.
type SyncResult struct {
	Member         api.Member
	Pulled, Pushed api.Outcome
	Err            error
}

// syncJob is Sync's work with one member.
type syncJob struct {
	SyncResult
	peer     *peer
	sessions []*session
	offered  vv.Vector // the knowledge here when the last push began
}

// Sync dials now, and exchanges both ways all that was written before the call:
// with one member, or with every peer if with is 0. What goes wrong with a peer,
// being offline included, is in its result. Progress may be nil.
func (m *Mesh) Sync(ctx context.Context, id api.VolumeID, with api.MemberID, progress func(api.Progress)) ([]SyncResult, error) {
	s, err := m.volume(id)
	if err != nil {
		return nil, err
	}
	jobs, err := s.syncJobs(with)
	if err != nil {
		return nil, err
	}
	if work, leave, err := s.enter(ctx); err != nil {
		for _, e := range jobs {
			e.Err = err
		}
	} else {
		defer leave()
		if err := s.replica.Seal(); err != nil {
			return nil, err
		}
		s.runSyncJobs(work, jobs, &meter{show: progress})
	}
	var results []SyncResult
	for _, e := range jobs {
		// It is normal that no clone of this node answers.
		if e.peer.id != s.self || len(e.sessions) > 0 || with == s.self {
			results = append(results, e.SyncResult)
		}
	}
	return results, ctx.Err()
}

func (s *volumeState) syncJobs(with api.MemberID) ([]*syncJob, error) {
	s.refresh()
	var jobs []*syncJob
	for _, p := range s.everyone() {
		if with == 0 || with == p.id {
			jobs = append(jobs, &syncJob{SyncResult: SyncResult{Member: s.describe(p)}, peer: p})
		}
	}
	if with == 0 || len(jobs) > 0 {
		return jobs, nil
	}
	if member, _ := volume.Lookup(s.replica, with); member.Retired {
		return nil, fmt.Errorf("%q is %w", member.Name, api.ErrRetired)
	}
	return nil, fmt.Errorf("%w member %s: the volume has no such peer", api.ErrInvalid, with)
}

func (s *volumeState) runSyncJobs(ctx context.Context, jobs []*syncJob, gauge *meter) {
	each(jobs, func(e *syncJob) {
		stop := s.watch(e.peer, gauge.part())
		s.reachAndExchange(ctx, e, gauge)
		s.resume(ctx, e, gauge)
		e.Pulled = stop()
	})
	// A second exchange passes on what came from other peers, and what the merges wrote. It
	// also returns a fresh report, from which the sender learns that its work is safe.
	known := s.replica.Knowledge()
	gained := slices.ContainsFunc(jobs, func(e *syncJob) bool { return e.Pulled.Bytes > 0 })
	each(jobs, func(e *syncJob) {
		if e.Err == nil && (gained || !e.offered.Covers(known)) {
			stop := s.watch(e.peer, gauge.part())
			s.exchange(ctx, e, gauge)
			s.resume(ctx, e, gauge)
			e.Pulled = addOutcome(e.Pulled, stop())
		}
	})
}

// resume repeats an exchange whose link was cut.
func (s *volumeState) resume(ctx context.Context, e *syncJob, gauge *meter) {
	for redials := 0; redials < maxRedials && errors.Is(e.Err, transport.ErrCut) && ctx.Err() == nil; redials++ {
		s.reachAndExchange(ctx, e, gauge)
	}
}

func (s *volumeState) reachAndExchange(ctx context.Context, e *syncJob, gauge *meter) {
	if e.sessions, e.Err = s.reachNow(ctx, e.peer); e.Err == nil {
		s.exchange(ctx, e, gauge)
	}
}

func each(jobs []*syncJob, do func(*syncJob)) {
	var all sync.WaitGroup
	for _, e := range jobs {
		all.Go(func() { do(e) })
	}
	all.Wait()
}

// reachNow ignores the backoff, but spends little time on a clone of this node, which probably
// does not exist.
func (s *volumeState) reachNow(ctx context.Context, p *peer) ([]*session, error) {
	if p.id == s.self && len(s.linksTo(p.key)) == 0 {
		s.mu.Lock()
		hopeless := p.silent && p.contact.Last.IsZero()
		s.mu.Unlock()
		if hopeless {
			return nil, fmt.Errorf("%w: no other copy of this node is known", api.ErrUnreachable)
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, cloneWait)
		defer cancel()
	}
	return s.reach(ctx, p, 0)
}

// exchange pushes first, so that the pull brings back a report of what was pushed.
func (s *volumeState) exchange(ctx context.Context, e *syncJob, gauge *meter) {
	e.offered = s.replica.Knowledge()
	for _, linked := range e.sessions {
		pushed, err := s.push(ctx, linked, withDeferred, gauge.part())
		e.Pushed = addOutcome(e.Pushed, pushed)
		if !errors.Is(err, api.ErrUnreachable) && !transport.IsRefusal(err) {
			err = cmp.Or(s.pull(ctx, linked, withSeal), err)
		}
		e.Err = cmp.Or(e.Err, err)
	}
}
