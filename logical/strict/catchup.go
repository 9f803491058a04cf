package strict

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"ficus/api"
	"ficus/logical/strict/internal/table"
	"ficus/vv"
)

// This file brings the replica in line with the table. It waits until every accepted update is
// shown, and detects uncommitted updates: those that arrived by ordinary reconciliation, and
// that no primary is going to commit.

const (
	// askAllAfter is how long only the source of the latest updates is pulled from.
	askAllAfter = 700 * time.Millisecond
	// measureAfter delays the check for a full disk, so that a new pull can find room that was
	// freed since the last one.
	measureAfter = 2 * askAllAfter
)

// comparison is the result of comparing the replica with a table.
type comparison struct {
	table       *table.Table
	merges      uint64
	uncommitted bool
}

// pull starts pulls from one member, or from all. The caller holds f.mu.
func (f *folder) pull(source api.MemberID, all bool) {
	for _, m := range f.replica.Members() {
		if m.ID == f.self || m.Retired || f.pulling[m.ID] || !all && m.ID != source {
			continue
		}
		f.pulling[m.ID] = true
		go func() {
			_ = f.options.Network.Pull(f.ctx, m.ID, all) // the waiter retries
			f.mu.Lock()
			f.broadcast()
			f.mu.Unlock()
			time.Sleep(pollEvery)
			f.mu.Lock()
			defer f.mu.Unlock()
			delete(f.pulling, m.ID)
		}()
	}
}

// makeDurable returns once some updates are durable here, with their bytes.
func (f *folder) makeDurable(ctx context.Context, from api.MemberID, updates vv.Vector) error {
	for pulls := 0; ; pulls++ {
		if stored, err := f.tracker.Stores(updates); err != nil {
			return err
		} else if stored {
			return f.replica.Sync()
		}
		if pulls == 2 {
			return cmp.Or(f.tracker.CheckRoom(updates), fmt.Errorf("%w: a voter did not get all the bytes", api.ErrAbsent))
		}
		if err := f.options.Network.Pull(ctx, from, pulls > 0); err != nil {
			return err
		}
	}
}

// catchUp returns once the folder shows all that was accepted before the call.
func (f *folder) catchUp(p waitLimit) (comparison, error) {
	f.mu.Lock()
	target, last := f.table, f.compared
	f.mu.Unlock()
	if last.table == target && last.merges == f.merges.Load() {
		return last, nil
	}
	for began := time.Now(); ; {
		if result, caughtUp, err := f.compare(target); caughtUp || err != nil {
			return result, err
		}
		if time.Since(began) > measureAfter {
			if err := f.tracker.CheckRoom(target.Accepted); err != nil {
				return comparison{}, err
			}
		}
		f.mu.Lock()
		f.pull(target.Source, time.Since(began) > askAllAfter)
		err := f.pause(p)
		f.mu.Unlock()
		if err != nil {
			return comparison{}, err
		}
	}
}

func (f *folder) compare(target *table.Table) (result comparison, caughtUp bool, err error) {
	f.checking.Lock()
	defer f.checking.Unlock()
	result = comparison{table: target, merges: f.merges.Load()}
	if caughtUp, err = f.tracker.Shows(target.Accepted); !caughtUp || err != nil {
		return result, false, err
	}
	alignErr := f.tracker.AlignSiblings(target, f.primaryFor(false))
	unaccepted, err := f.tracker.Unaccepted(target.Accepted)
	if err := errors.Join(alignErr, err); err != nil {
		return result, false, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for author, updates := range unaccepted {
		session := f.table.SessionOf(author)
		primary := slices.ContainsFunc(f.table.Delegations, func(h table.Delegation) bool { return h.Session == session && h.Primary() })
		result.uncommitted = result.uncommitted || !primary && !f.table.Accepted.Covers(updates)
	}
	f.compared = result
	return result, true, nil
}
