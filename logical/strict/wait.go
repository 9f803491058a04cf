package strict

import (
	"fmt"
	"time"

	"ficus/api"
)

const (
	// Without a lease, a call fails this long after a majority was last heard, which is enough
	// for an election. A read that may be stale gives up sooner, as a write may still follow
	// it.
	writeTimeout, readTimeout = 4400 * time.Millisecond, 3400 * time.Millisecond
	// partitionedTimeout is how long a write waits on a node that has been cut off for long.
	partitionedTimeout = 1500 * time.Millisecond
	// leasedTimeout bounds a call that waits for other nodes' work or data.
	leasedTimeout = time.Minute
	pollEvery     = 50 * time.Millisecond
)

var (
	errCutOff  = fmt.Errorf("a majority of the strict folder's voters is %w", api.ErrUnreachable)
	errTooSlow = fmt.Errorf("the strict folder's primary, or its latest data, is %w", api.ErrUnreachable)
)

// waitLimit says how long one call waits.
type waitLimit struct {
	began time.Time
	// stale says that the call is a read, and can do without a majority.
	stale  bool
	limit  time.Duration // zero for none
	cancel <-chan struct{}
}

func defaultWait() waitLimit { return waitLimit{began: time.Now(), limit: leasedTimeout} }

// checkTimeout fails if a call has waited too long. The caller holds f.mu.
func (f *folder) checkTimeout(p waitLimit) error {
	switch {
	case f.ctx.Err() != nil || f.quorum == nil:
		return errCutOff
	case p.limit > 0 && time.Since(p.began) > p.limit:
		return errTooSlow
	case f.leased():
		return nil
	case p.stale && time.Since(f.viewState.renewed) > readTimeout:
		return errCutOff
	}
	// A node that hears a leader is about to get a lease, so it waits longer.
	lastHeard := f.viewState.renewed
	if heard := f.quorum.Heard(); heard.After(lastHeard) && lastHeard.Before(p.began) {
		if lastHeard = heard; heard.After(p.began) {
			lastHeard = p.began
		}
	}
	deadline := lastHeard.Add(writeTimeout)
	if deadline.Before(p.began) {
		deadline = p.began.Add(partitionedTimeout)
	}
	if time.Now().After(deadline) {
		return errCutOff
	}
	return nil
}

// await calls done under f.mu until it returns true or an error.
func (f *folder) await(p waitLimit, done func() (bool, error)) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for {
		if is, err := done(); is || err != nil {
			return err
		}
		if err := f.pause(p); err != nil {
			return err
		}
	}
}

// pause releases f.mu until something may have changed.
func (f *folder) pause(p waitLimit) error {
	if err := f.checkTimeout(p); err != nil {
		return err
	}
	changed := f.changed
	f.mu.Unlock()
	defer f.mu.Lock()
	select {
	case <-p.cancel:
		return api.ErrCanceled
	case <-changed:
	case <-time.After(pollEvery):
	}
	return nil
}

// takeTurn locks a channel that is used as a mutex. The caller unlocks by receiving from it.
func (f *folder) takeTurn(p waitLimit, turn chan<- struct{}) error {
	for {
		select {
		case turn <- struct{}{}:
			return nil
		case <-time.After(pollEvery):
		}
		f.mu.Lock()
		err := f.checkTimeout(p)
		f.mu.Unlock()
		if err != nil {
			return err
		}
	}
}
