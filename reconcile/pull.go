package reconcile

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/physical"
)

// pull is the state of one PullFrom. It merges one snapshot, and further ones for as long as
// large files are still arriving.
type pull struct {
	*Replicator
	from    api.MemberID
	peer    api.Peer
	intake  *physical.Intake
	meter   meter
	outcome api.Outcome

	asked   map[api.Ref]bool // large content already asked of this peer
	running int              // transfers in the background
	done    chan error
	full    atomic.Bool // something did not fit
}

// PullFrom merges all that a peer has and this replica lacks. When it returns without error,
// that is durable and visible, except for what the Outcome lists.
func (r *Replicator) PullFrom(ctx context.Context, from api.Member, peer api.Peer, progress func(api.Progress)) (api.Outcome, error) {
	if err := r.recover(); err != nil {
		return api.Outcome{}, err
	}
	p := &pull{
		Replicator: r, from: from.ID, peer: peer, intake: r.replica.Intake(), meter: meter{show: progress},
		asked: map[api.Ref]bool{}, done: make(chan error),
	}
	defer p.intake.Close()
	defer poke(r.fetchScheduler.wake) // the peer may have what a fetch job could not find
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	err := p.round(ctx)
	// Small changes go on arriving while a huge file does.
	for err == nil && p.running > 0 {
		if err = p.await(); err == nil && p.running > 0 {
			err = p.round(ctx)
		}
	}
	for cancel(); p.running > 0; p.running-- {
		if late := <-p.done; !errors.Is(late, context.Canceled) {
			err = errors.Join(err, late)
		}
	}
	if publishErr := p.publish(); err == nil {
		err = publishErr
	}
	if err == nil {
		err = r.replica.Sync()
	}
	if r.options.Shown != nil {
		r.options.Shown()
	}
	status := r.replica.Status()
	p.outcome.Bytes, p.outcome.Missing, p.outcome.Held, p.outcome.NoRoom = p.meter.total.Bytes, len(status.Missing), status.InUse, status.NoRoom
	return p.outcome, err
}

// round merges one snapshot, with as much of its content as arrives within Options.Patience.
func (p *pull) round(ctx context.Context) error {
	in, err := p.receive(ctx, p.from, p.peer, &p.meter)
	if err != nil {
		return err
	}
	wanted, err := p.checkSnapshot(in)
	if err != nil {
		return errors.Join(err, in.stage.Clear())
	}
	// Only the merged tree says what must be stored and what may be delayed.
	selective := p.OnDemand() || p.Plan().Delays()
	if selective {
		wanted = fetchList{}
	}

	fetchErr := p.fetch(ctx, wanted)
	if fetchErr != nil && !errors.Is(fetchErr, api.ErrDamaged) {
		return errors.Join(fetchErr, in.keep())
	}
	merge := in.note.merge()
	merge.Fetched = fetchErr == nil && !p.intake.Lacked() && !p.full.Load() && !selective
	merge.Stepped = func() { p.meter.add(api.Progress{}) } // keeps a waiting caller from timing out
	stop := p.heartbeat(func() { p.meter.add(api.Progress{}) })
	changed, err := p.replica.Merge(in.stage, merge)
	stop()
	p.outcome.Objects += changed
	p.outcome.Total = p.outcome.Total || in.note.total
	if err != nil {
		return err
	}
	news, err := p.takeReports(in.reports)
	p.outcome.Reports += news
	if err := errors.Join(err, fetchErr); err != nil {
		return err
	}
	status := p.replica.Status()
	urgent := slices.DeleteFunc(slices.Clone(status.Missing), func(c api.Content) bool { _, deferred := status.FetchRules[c.Stamp]; return deferred })
	if err := p.fetch(ctx, fetchListOf(urgent)); err != nil {
		return err
	}
	if err := p.publish(); err != nil {
		return err
	}
	return p.inherit(ctx, in.handover)
}

// fetch gets the small files, and as much of the large ones as Patience allows.
// The rest of those goes on in the background.
func (p *pull) fetch(ctx context.Context, wanted fetchList) error {
	var large []api.Ref
	total := wanted.smallBytes
	for _, ref := range wanted.large {
		if !p.asked[ref] {
			large, p.asked[ref], total = append(large, ref), true, total+min(ref.Size, 1<<40)
		}
	}
	if total == 0 {
		return nil
	}
	p.meter.add(api.Progress{TotalBytes: total})
	gather := func(roots []api.Ref) error {
		p.fetchScheduler.pulling.Add(1)
		defer p.fetchScheduler.pulling.Add(-1)
		return p.gather(ctx, roots)
	}
	if p.options.Patience == 0 || len(large) == 0 {
		if err := wanted.eachSmall(gather); err != nil {
			return err
		}
		return gather(large)
	}
	p.running++
	go func() { p.done <- gather(large) }()
	if err := wanted.eachSmall(gather); err != nil {
		return err
	}
	return p.await()
}

// gather fetches content, and ignores a full disk. Failing would block the rest of the merge,
// including removals that could make room. The Outcome lists what did not fit.
func (p *pull) gather(ctx context.Context, roots []api.Ref) error {
	err := p.intake.Gather(ctx, p.peer, roots, func(bytes int64) { p.meter.add(api.Progress{Bytes: bytes}) })
	if errors.Is(err, api.ErrNoSpace) {
		p.full.Store(true)
		return nil
	}
	return err
}

// await waits until no transfer is running, but no longer than Patience.
func (p *pull) await() error {
	timer := time.NewTimer(p.options.Patience)
	defer timer.Stop()
	for p.running > 0 {
		select {
		case <-timer.C:
			return nil
		case err := <-p.done:
			if p.running--; err != nil {
				return err
			}
		}
	}
	return nil
}

// publish shows the files whose bytes have come since they were merged.
func (p *pull) publish() error {
	before := p.replica.Status()
	if len(before.Missing)+len(before.InUse) == 0 {
		return nil
	}
	err := p.replica.Publish()

	if len(p.replica.Status().Missing) < len(before.Missing) {
		p.signal()
	}
	return err
}

// recover finishes a merge that a crash or a full disk cut short.
func (r *Replicator) recover() error {
	return r.replica.Recover(func(note []byte) (physical.Merge, error) {
		decoded, err := decodeNote(note)
		return decoded.merge(), err
	})
}

// meter adds up the progress of a pull.
type meter struct {
	mu    sync.Mutex
	total api.Progress
	show  func(api.Progress)
}

func (m *meter) add(more api.Progress) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.total.Objects += more.Objects
	m.total.TotalObjects += more.TotalObjects
	m.total.Bytes += more.Bytes
	m.total.TotalBytes += more.TotalBytes
	if m.show != nil {
		m.show(m.total)
	}
}
