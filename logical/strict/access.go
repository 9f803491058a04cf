package strict

import (
	"errors"
	"slices"
	"time"

	"ficus/api"
	"ficus/logical/strict/internal/table"
)

// This file has the two ways into a strict folder: change and read.

// errMoved says that the object is no longer in this strict folder.
var errMoved = errors.New("it has left the strict folder")

func (f *folder) awaitLease(p waitLimit) error {
	return f.await(p, func() (bool, error) { return f.leased(), nil })
}

// change runs do while this node is primary for the claims that plan returns, and shows all
// that other primaries did. Until then the plan may rest on stale data, so it is made again.
func (f *folder) change(p waitLimit, plan func() ([]table.Claim, error), do func() error) (receipt, error) {
	var held pins
	defer f.unpin(&held)
	for asked := false; !f.pin(&held, f.whole()); asked = true {
		if err := f.awaitLease(p); err != nil {
			return receipt{}, err
		}
		result, err := f.catchUp(p)
		if err != nil {
			return receipt{}, err
		}
		merges, claims := f.merges.Load(), []table.Claim{f.whole()}
		if !result.uncommitted {
			if claims, err = plan(); err != nil {
				return receipt{}, err
			}
		}
		if f.pin(&held, claims...) {
			if merges == f.merges.Load() {
				break
			}
			continue
		}
		// An entry that was replaced while this node waited may be replaced every time, so
		// claim the whole subtree.
		if asked && len(claims) > 1 {
			claims[0].Deep = true
		}
		if err := f.acquire(p, &held, table.Delegation{Claims: f.widen(claims)}); err != nil {
			return receipt{}, err
		}
	}
	f.mu.Lock()
	t := f.session
	f.mu.Unlock()
	err := do()
	f.mu.Lock()
	defer f.mu.Unlock()
	if !slices.Contains(t.delegations, held[len(held)-1]) {
		t = &session{over: true} // the session ended just as the call began
	}
	t.written++
	return receipt{t, t.written}, err
}

// write is change for a program, which must not go on after it has lost a lock.
func (f *folder) write(plan func() ([]table.Claim, error), do func() error) (receipt, error) {
	return f.change(defaultWait(), plan, func() error {
		f.mu.Lock()
		lost := f.lost
		f.mu.Unlock()
		if lost {
			return api.ErrLockLost
		}
		return do()
	})
}

// claimOf is the plan for changing one object.
func (f *folder) claimOf(id api.ObjectID) func() ([]table.Claim, error) {
	return func() ([]table.Claim, error) {
		s, err := f.positionOf(id)
		if err != nil {
			return nil, err
		}
		return []table.Claim{s.claim()}, nil
	}
}

func (f *folder) positionOf(id api.ObjectID) (position, error) {
	s, err := f.locate(id)
	if err == nil && s.folder != f {
		err = errors.Join(api.ErrStale, errMoved)
	}
	return s, err
}

func (f *folder) everything() ([]table.Claim, error) { return []table.Claim{f.whole()}, nil }

// adoptUncommitted commits the updates here that no primary committed.
func (f *folder) adoptUncommitted(p waitLimit) error {
	r, err := f.change(p, f.everything, func() error { return nil })
	if err != nil {
		return err
	}
	return f.commit(p, r)
}

// heldByOther reports whether another node is primary for the object at path or, if path is
// nil, for anything. The caller holds f.mu.
func (f *folder) heldByOther(t *table.Table, path table.Path) bool {
	for i := range t.Delegations {
		if h := &t.Delegations[i]; h.Primary() && h.Session != f.session.id && (path == nil || h.Overlaps(table.Claim{Path: path})) {
			return true
		}
	}
	return false
}

// cacheModeAt says whether another node is primary for an object, and how far its attributes
// may be cached. The caller holds f.mu.
func (f *folder) cacheModeAt(path table.Path) (foreign bool, mode api.CacheMode) {
	if f.leased() && !f.heldByOther(f.table, nil) {
		f.viewState.kernelCached = true
		return false, api.Strict
	}
	return f.heldByOther(f.table, path), api.Contested
}

// read runs do once the object shows every change that has returned on any node. If an update
// is merged meanwhile it runs do again, so do must undo its previous run.
func (f *folder) read(id api.ObjectID, do func() error) (api.CacheMode, error) {
	p := defaultWait()
	p.stale = !f.fresh()
	var held pins
	defer f.unpin(&held)
	for {
		result, mode, err := f.prepareRead(p, &held, id)
		if errors.Is(err, errMoved) || p.stale && errors.Is(err, api.ErrUnreachable) && !errors.Is(err, errTooSlow) {
			return api.Contested, do()
		} else if err != nil {
			return mode, err
		}
		if err := do(); result.merges == f.merges.Load() {
			return mode, err
		}
	}
}

func (f *folder) prepareRead(p waitLimit, held *pins, id api.ObjectID) (result comparison, mode api.CacheMode, err error) {
	for {
		if err := f.awaitLease(p); err != nil {
			return result, mode, err
		}
		if result = (comparison{merges: f.merges.Load()}); !f.controls(f.whole()) {
			if result, err = f.catchUp(p); err != nil {
				return result, mode, err
			}
		}
		s, err := f.positionOf(id)
		if err != nil {
			return result, mode, err
		}
		f.mu.Lock()
		foreign, mode := f.cacheModeAt(s.Path)
		// A primary from when the call began may have committed more and released since.
		if !foreign && result.table != nil && result.table != f.table && f.heldByOther(result.table, s.Path) {
			f.mu.Unlock()
			continue
		}
		for _, h := range f.session.delegations {
			if h.Shared && h.active {
				h.used = time.Now()
			}
		}
		f.mu.Unlock()
		switch {
		case result.uncommitted:
			f.unpin(held)
			err = f.adoptUncommitted(p)
		case foreign:
			// The kernel will ask about the rest of the path too.
			wanted := table.Delegation{Shared: true}
			for i := range s.Path {
				wanted.Claims = append(wanted.Claims, table.Claim{Path: s.Path[:i+1]})
			}
			err = f.acquire(p, held, wanted)
		default:
			return result, mode, nil
		}
		if err != nil {
			return result, mode, err
		}
	}
}
