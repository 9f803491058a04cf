package strict

import (
	"slices"
	"time"

	"ficus/logical/strict/internal/table"
)

const (
	idleTime = time.Second
	// A delegation that another node wants is released after quietTime without use, if no file
	// is half written, and at the latest after maxTurn.
	quietTime, maxTurn = 4 * time.Millisecond, 300 * time.Millisecond
	// refreshAfter is the pause before a failed commit or call is retried.
	refreshAfter = 200 * time.Millisecond
)

// releaseLoop releases the delegations that are idle, or that another node wants.
func (f *folder) releaseLoop() {
	for f.ctx.Err() == nil {
		writing := f.halfWritten()
		f.mu.Lock()
		t, changed := f.session, f.changed
		all := receipt{t, t.written}
		going, idle, next := f.due(writing)
		f.mu.Unlock()
		var err error
		switch {
		case len(going) > 0:
			err = f.release(t, going)
		case idle:
			// Calls go on while the data is replicated, and may keep the delegation after all.
			err = f.commit(waitLimit{began: time.Now()}, all)
		default:
			var timer <-chan time.Time
			if next > 0 {
				timer = time.After(next)
			}
			select {
			case <-f.ctx.Done():
			case <-changed:
			case <-timer:
			}
		}
		if err != nil {
			f.log.Debug("cannot hand over yet", "error", err)
			time.Sleep(refreshAfter)
		}
	}
}

// due returns the delegations to release, whether an idle one awaits a commit, and when to
// look again, or zero. The caller holds f.mu.
func (f *folder) due(writing bool) (going []table.Serial, idle bool, next time.Duration) {
	t := f.session
	for _, h := range t.delegations {
		if entered := f.table.Delegation(t.id, h.Serial); entered != nil && h.active && h.wanted.IsZero() && f.table.Wanted(entered) {
			h.wanted = time.Now()
		}
		unused, look := time.Since(h.used), idleTime/8
		switch {
		case !h.active:
			h.closing = h.pins == 0
		case !h.wanted.IsZero():
			h.closing, look = h.closing || time.Since(h.wanted) >= maxTurn || h.pins == 0 && unused >= quietTime && !writing, quietTime/2
		case h.pins == 0 && unused >= idleTime:
			clean := t.committed >= h.written // changes under other delegations do not count
			h.closing, idle = h.closing || clean, idle || !clean
		}
		if h.closing && h.pins == 0 {
			going = append(going, h.Serial)
		}
		if next == 0 || look < next {
			next = look
		}
	}
	return going, idle, next
}

func (f *folder) release(t *session, going []table.Serial) error {
	if err := f.sealEmptied(t); err != nil {
		return err
	}
	if err := f.commitAndRelease(waitLimit{began: time.Now()}, t, going, nil); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	t.delegations = slices.DeleteFunc(t.delegations, func(h *delegation) bool { return slices.Contains(going, h.Serial) })
	return nil
}
