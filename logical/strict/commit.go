package strict

import (
	"context"
	"errors"
	"slices"
	"time"

	"ficus/api"
	"ficus/api/transport/peerpb"
	"ficus/logical/strict/internal/table"
	"ficus/logical/strict/internal/table/tablepb"
	"ficus/vv"
)

// commit returns once a change is durable on a majority of the voters, and accepted in the table.
func (f *folder) commit(p waitLimit, r receipt) error {
	f.mu.Lock()
	accepted := r.accepted()
	f.mu.Unlock()
	if accepted {
		return nil
	}
	return f.commitAndRelease(p, r.session, nil, r.accepted)
}

// commitAll is commit for all that has been changed here.
func (f *folder) commitAll(p waitLimit) error {
	f.mu.Lock()
	all := receipt{f.session, f.session.written}
	f.mu.Unlock()
	return f.commit(p, all)
}

// sync is commitAll that also commits what an earlier session of this node left uncommitted.
func (f *folder) sync(id api.ObjectID) error {
	p := defaultWait()
	if err := f.commitAll(p); err != nil {
		return err
	}
	var held pins
	defer f.unpin(&held)
	if _, _, err := f.prepareRead(p, &held, id); !errors.Is(err, errMoved) {
		return err
	}
	return nil
}

// commitAndRelease commits a session's changes and releases some delegations. It does nothing
// if enough says that another call did the work while this one waited for its turn.
func (f *folder) commitAndRelease(p waitLimit, t *session, release []table.Serial, enough func() bool) error {
	if err := f.takeTurn(p, f.committing); err != nil {
		return err
	}
	defer func() { <-f.committing }()
	f.mu.Lock()
	written, clean, over, done := t.written, t.written == t.committed, t.over, enough != nil && enough()
	f.mu.Unlock()
	if done {
		return nil
	} else if over {
		return errExpelled
	}
	commit := &tablepb.Commit{}
	for _, serial := range release {
		commit.Release = append(commit.Release, uint64(serial))
	}
	if !clean {
		updates, err := f.changes()
		shown, shownErr := f.tracker.ShownSiblings(f.primaryFor(true))
		if err = errors.Join(err, shownErr); err == nil && len(updates) > 0 {
			err = f.replicate(p, updates)
		}
		if err != nil {
			return err
		}
		commit.Accepted, commit.Shown = updates.Diff(nil), vv.EncodeStamps(shown)
	}
	f.mu.Lock()
	if t.over {
		f.mu.Unlock()
		return errExpelled
	}
	c := f.submit(&tablepb.Command{Body: &tablepb.Command_Commit{Commit: commit}})
	f.mu.Unlock()
	if err := f.outcome(p, t, c); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	t.committed = written
	return nil
}

// changes returns the vector entries that a commit must add to Accepted. A node that is
// primary for the whole folder commits all that it shows, including uncommitted updates of
// others.
func (f *folder) changes() (updates vv.Vector, err error) {
	if err := f.replica.Seal(); err != nil {
		return nil, err
	}
	accepted := f.snapshot().Accepted
	if f.controls(f.whole()) {
		updates, err = f.tracker.ShownUpdates()
	} else {
		f.checking.Lock()
		var unaccepted map[api.MemberID]vv.Vector
		unaccepted, err = f.tracker.Unaccepted(accepted)
		updates = unaccepted[f.self]
		f.checking.Unlock()
	}
	return slices.DeleteFunc(slices.Clone(updates), accepted.Has), err
}

// replicate returns once a majority of the voters durably hold some updates.
func (f *folder) replicate(p waitLimit, updates vv.Vector) error {
	ctx, cancel := context.WithCancel(f.ctx)
	voters, holders, full := f.quorum.Status().Voters, 0, 0
	var failure error
	for _, voter := range voters {
		go func() {
			err := f.storeOn(ctx, voter, updates)
			f.mu.Lock()
			defer f.mu.Unlock()
			switch {
			case err == nil:
				holders++
			case voter == f.self:
				failure = err
			case errors.Is(err, api.ErrNoSpace):
				if full++; len(voters)-full <= len(voters)/2 {
					failure = err
				}
			}
			f.broadcast()
		}()
	}
	// Pulls that are under way get time to finish, or the slowest voter would never get anything.
	defer func() { time.AfterFunc(leaseTime, cancel) }()
	return f.await(p, func() (bool, error) { return holders > len(voters)/2, failure })
}

func (f *folder) storeOn(ctx context.Context, voter api.MemberID, updates vv.Vector) error {
	if voter == f.self {
		return f.replica.Sync()
	}
	for {
		err := f.call(ctx, voter, &peerpb.StrictCall{Secure: updates.Diff(nil)})
		if err == nil || ctx.Err() != nil || errors.Is(err, api.ErrNoSpace) {
			return err
		}
		time.Sleep(refreshAfter)
	}
}

// commitShown is commitAll that includes the updates merged while this node was primary.
func (f *folder) commitShown() error {
	merges := f.merges.Load()
	f.mu.Lock()
	if t := f.session; t.merges != merges {
		t.merges, t.written = merges, t.written+1
	}
	f.mu.Unlock()
	return f.commitAll(defaultWait())
}
