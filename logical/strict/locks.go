package strict

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"ficus/api"
	"ficus/logical/internal/locks"
	"ficus/logical/strict/internal/table"
	"ficus/logical/strict/internal/table/tablepb"
)

// closeGrace is how long a conflicting flock is waited for. Its holder may have closed the
// file already, as the kernel reports that only after close has returned.
const closeGrace = 300 * time.Millisecond

// locker is an api.StrictFile.
type locker struct {
	*folder
	file *file
}

// Strict is for api.StrictOf. A file that has lost its name keeps its locks.
func (h *file) Strict() api.StrictFile {
	if s, _ := h.layer.locate(h.id); s.folder != nil { // a failure shows at the next change
		return locker{s.folder, h}
	}
	for _, f := range h.layer.folders() {
		if f.holdsLock(h.locked) {
			return locker{f, h}
		}
	}
	return nil
}

// holdsLock reports whether a program here has a lock that matches.
func (f *folder) holdsLock(matches func(locks.Held) bool) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.ContainsFunc(f.locks, matches)
}

func exclusive(held locks.Held) bool { return held.Exclusive }

func (h *file) locked(held locks.Held) bool { return held.Object == h.id }

// commitBeforeUnlock commits before an exclusive lock on the file is given up, or made shared.
func (l locker) commitBeforeUnlock(p waitLimit) error {
	if !l.holdsLock(func(held locks.Held) bool { return l.file.locked(held) && held.Exclusive }) {
		return nil
	}
	if l.file.emptied.Load() {
		return l.file.Sync()
	}
	return cmp.Or(l.file.checkLost(), l.reseal(p), l.commitAll(p), l.file.checkLost())
}

// conflict is called with the folder's mu held.
func (l locker) conflict(lock api.Lock) (locks.Held, bool) {
	return l.table.Locks.Conflict(locks.Held{Lock: lock, Object: l.file.id, Site: uint64(l.session.id)})
}

func (l locker) Obstacle(lock api.Lock) (api.Lock, bool, error) {
	if err := l.awaitLease(defaultWait()); err != nil {
		return api.Lock{}, false, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	held, blocked := l.conflict(lock)
	return held.Lock, blocked, nil
}

func (l locker) Lock(lock api.Lock, wait bool, cancel <-chan struct{}) error {
	began := time.Now()
	for {
		p := waitLimit{began: time.Now()}
		if wait {
			p.cancel = cancel
		}
		hopeless := func() bool { return !wait && (!lock.Flock || time.Since(began) >= closeGrace) }
		err := l.await(p, func() (bool, error) {
			if l.lost {
				return false, api.ErrLockLost
			}
			held, blocked := l.conflict(lock)
			if blocked && (hopeless() || time.Since(began) >= suspectAfter) {
				l.suspect(table.Session(held.Site))
			}
			return l.leased() && (!blocked || hopeless()), nil
		})
		if err == nil {
			err = l.try(lock)
		}
		if !errors.Is(err, api.ErrLocked) && !errors.Is(err, errExpelled) || hopeless() {
			return err
		}
		time.Sleep(quietTime) // the table may be full
	}
}

func (l locker) try(lock api.Lock) error {
	p, held := defaultWait(), locks.Held{Lock: lock, Object: l.file.id}
	if !lock.Exclusive {
		if err := l.commitBeforeUnlock(p); err != nil {
			return err
		}
	}
	l.mu.Lock()
	t := l.session
	if l.lost || !t.entered {
		l.mu.Unlock()
		return api.ErrLocked
	}
	c := l.submit(&tablepb.Command{Body: &tablepb.Command_Lock{Lock: table.EncodeLock(held)}})
	l.mu.Unlock()
	err := l.outcome(p, t, c)
	if err == nil && c.refused {
		return api.ErrLocked
	}
	if err == nil && !l.file.unlinked.Load() {
		// A lock on a file that was removed is still a lock.
		if _, err = l.read(l.file.id, l.file.advance); errors.Is(err, api.ErrStale) {
			err = nil
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case t.over:
		return errExpelled
	case err == nil:
		l.locks = l.locks.With(held)
		return nil
	}
	// The lock may yet be granted, so restore what was held before.
	l.submit(&tablepb.Command{Body: &tablepb.Command_Unlock{Unlock: table.EncodeLock(held)}})
	for _, kept := range l.locks {
		if kept.Object == held.Object && kept.Owner == held.Owner {
			l.submit(&tablepb.Command{Body: &tablepb.Command_Lock{Lock: table.EncodeLock(kept)}})
		}
	}
	return err
}

func (l locker) Unlock(lock api.Lock) error {
	p, held := defaultWait(), locks.Held{Lock: lock, Object: l.file.id}
	if !l.holdsLock(l.file.locked) {
		return nil
	}
	err := l.commitBeforeUnlock(p)
	l.mu.Lock()
	t, lost := l.session, l.lost
	l.locks = l.locks.Without(held)
	if l.lost = lost && len(l.locks) > 0; lost {
		l.broadcast()
		l.mu.Unlock()
		return err
	}
	c := l.submit(&tablepb.Command{Body: &tablepb.Command_Unlock{Unlock: table.EncodeLock(held)}})
	l.mu.Unlock()
	if err == nil {
		_ = l.outcome(p, t, c) // it is resent until it applies, or the lock ends with the lease
	}
	return err
}

// reseal seals an SQLite database under a new delegation. A database is sealed only once its
// locks show that no transaction is under way, which may be after the delegation was released.
func (l locker) reseal(p waitLimit) error {
	if l.file.last.Load() == nil || l.file.unlinked.Load() || !l.replica.IsDrafted(l.file.id) {
		return nil
	}
	_, err := l.change(p, l.claimOf(l.file.id), l.replica.Seal)
	return err
}
