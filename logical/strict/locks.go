package strict

import (
	"cmp"
	"errors"
	"time"

	"ficus/api"
	"ficus/logical/internal/locks"
	"ficus/logical/strict/internal/table"
	"ficus/logical/strict/internal/table/tablepb"
)

// closeGrace is how long a flock in the way is waited for. Its holder may have closed the
// file already, as the kernel tells of that only after the program has gone on.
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
		if f.locksOn(h.id) {
			return locker{f, h}
		}
	}
	return nil
}

func (f *folder) holdsLocks() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.locks) > 0
}

func (f *folder) locksOn(id api.ObjectID) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, held := range f.locks {
		if held.Object == id {
			return true
		}
	}
	return false
}

// obstacle needs the lock.
func (l locker) obstacle(lock api.Lock) (locks.Held, bool) {
	return l.table.Locks.Obstacle(locks.Held{Lock: lock, Object: l.file.id, Site: uint64(l.tenure.session)})
}

func (l locker) Obstacle(lock api.Lock) (api.Lock, bool, error) {
	if err := l.awaitLease(writing()); err != nil {
		return api.Lock{}, false, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	held, blocked := l.obstacle(lock)
	return held.Lock, blocked, nil
}

func (l locker) Lock(lock api.Lock, wait bool, cancel <-chan struct{}) error {
	began := time.Now()
	for {
		p := patience{began: time.Now()}
		if wait {
			p.cancel = cancel
		}
		hopeless := func() bool { return !wait && (!lock.Flock || time.Since(began) >= closeGrace) }
		err := l.await(p, func() (bool, error) {
			held, blocked := l.obstacle(lock)
			if blocked && (hopeless() || time.Since(began) >= suspectAfter) {
				l.suspect(table.Session(held.Site))
			}
			return l.leased() && (!blocked && !l.lost || hopeless()), nil
		})
		if err == nil {
			err = l.try(lock)
		}
		if !errors.Is(err, api.ErrLocked) && !errors.Is(err, errExpelled) || hopeless() {
			return err
		}
		time.Sleep(lull) // the table may be full
	}
}

func (l locker) try(lock api.Lock) error {
	p, held := writing(), locks.Held{Lock: lock, Object: l.file.id}
	// A downgrade lets readers in, as an unlock does.
	if l.locksOn(l.file.id) && !lock.Exclusive {
		if err := l.commitAll(p); err != nil {
			return err
		}
	}
	l.mu.Lock()
	t := l.tenure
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
	if err == nil && !l.file.nameless.Load() {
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
	// It may yet be granted, so put back what was held before.
	l.submit(&tablepb.Command{Body: &tablepb.Command_Unlock{Unlock: table.EncodeLock(held)}})
	for _, kept := range l.locks {
		if kept.Object == held.Object && kept.Owner == held.Owner {
			l.submit(&tablepb.Command{Body: &tablepb.Command_Lock{Lock: table.EncodeLock(kept)}})
		}
	}
	return err
}

func (l locker) Unlock(lock api.Lock) error {
	p, held := writing(), locks.Held{Lock: lock, Object: l.file.id}
	if !l.locksOn(l.file.id) {
		return nil
	}
	err := cmp.Or(l.file.void(), l.reseal(p), l.commitAll(p), l.file.void())
	l.mu.Lock()
	t, lost := l.tenure, l.lost
	l.locks = l.locks.Without(held)
	if l.lost = lost && len(l.locks) > 0; lost {
		l.stir()
		l.mu.Unlock()
		return err
	}
	c := l.submit(&tablepb.Command{Body: &tablepb.Command_Unlock{Unlock: table.EncodeLock(held)}})
	l.mu.Unlock()
	if err == nil {
		_ = l.outcome(p, t, c) // it is sent until it applies, or the lock ends with the lease
	}
	return err
}

// reseal counts a database as changed again. It becomes a version only once its locks
// show that no transaction is under way, which may be after this node gave up control.
func (l locker) reseal(p patience) error {
	if l.file.last.Load() == nil || l.file.nameless.Load() || !l.replica.IsDrafted(l.file.id) {
		return nil
	}
	_, err := l.change(p, l.claimOf(l.file.id), l.replica.Seal)
	return err
}
