package locks

import (
	"slices"
	"sync"
	"time"

	"ficus/api"
)

// The kernel reports a file's last close only after close has returned. So a conflicting lock
// may really be released already, and is given a moment to go.
const (
	flockGrace = 20 * time.Millisecond
	fcntlGrace = 2 * time.Millisecond
)

// Table holds the locks of one mount. The zero Table is ready.
type Table struct {
	mu      sync.Mutex
	held    map[api.ObjectID]Set
	waiting map[*Held]struct{}
	changed chan struct{}
}

// On returns the locks on a file.
func (t *Table) On(id api.ObjectID) Set {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.held[id]
}

func (t *Table) put(id api.ObjectID, set Set) {
	if t.held == nil {
		t.held = map[api.ObjectID]Set{}
	}
	if t.held[id] = set; len(set) == 0 {
		delete(t.held, id)
	}
	if t.changed != nil {
		close(t.changed)
		t.changed = nil
	}
}

// Note records a lock that was granted elsewhere.
func (t *Table) Note(h Held) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.put(h.Object, t.held[h.Object].With(h))
}

// Unlock releases a range.
func (t *Table) Unlock(h Held) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.put(h.Object, t.held[h.Object].Without(h))
}

// Lock takes a lock, or fails with api.ErrLocked unless it may wait.
func (t *Table) Lock(h Held, wait bool, cancel <-chan struct{}) error {
	return t.whenFree(h, wait, cancel, func() { t.put(h.Object, t.held[h.Object].With(h)) })
}

// Await waits like Lock, but does not take the lock.
func (t *Table) Await(h Held, wait bool, cancel <-chan struct{}) error {
	return t.whenFree(h, wait, cancel, func() {})
}

// Drop releases some of a file's locks, and returns them.
func (t *Table) Drop(id api.ObjectID, goes func(Held) bool) (gone Set) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if gone = slices.DeleteFunc(slices.Clone(t.held[id]), func(h Held) bool { return !goes(h) }); len(gone) > 0 {
		t.put(id, slices.DeleteFunc(slices.Clone(t.held[id]), goes))
	}
	return gone
}

func (t *Table) whenFree(h Held, wait bool, cancel <-chan struct{}, take func()) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer func() { delete(t.waiting, &h) }()
	var givingUp <-chan time.Time
	for {
		if _, blocked := t.held[h.Object].Conflict(h); !blocked {
			take()
			return nil
		}
		switch {
		case !wait && givingUp == nil && h.Flock:
			givingUp = time.After(flockGrace)
		case !wait && givingUp == nil:
			givingUp = time.After(fcntlGrace)
		case wait && !h.Flock:
			if t.deadlocks(h) {
				return api.ErrDeadlock
			}
			if t.waiting == nil {
				t.waiting = map[*Held]struct{}{}
			}
			t.waiting[&h] = struct{}{}
		}
		if err := t.await(cancel, givingUp, wait); err != nil {
			return err
		}
	}
}

// await waits for a change to the table, with t.mu released.
func (t *Table) await(cancel <-chan struct{}, givingUp <-chan time.Time, interruptible bool) error {
	if t.changed == nil {
		t.changed = make(chan struct{})
	}
	if !interruptible {
		cancel = nil
	}
	changed := t.changed
	t.mu.Unlock()
	defer t.mu.Lock()
	select {
	case <-changed:
		return nil
	case <-cancel:
		return api.ErrCanceled
	case <-givingUp:
		return api.ErrLocked
	}
}

// deadlocks follows who waits for whom, as the kernel does for fcntl locks.
func (t *Table) deadlocks(wanted Held) bool {
	var seen []api.LockOwner
	for next := &wanted; next != nil; {
		conflict, blocked := t.held[next.Object].Conflict(*next)
		if !blocked || slices.Contains(seen, conflict.Owner) {
			return false
		} else if conflict.Owner == wanted.Owner {
			return true
		}
		seen, next = append(seen, conflict.Owner), nil
		for waiter := range t.waiting {
			if waiter.Owner == conflict.Owner {
				next = waiter
			}
		}
	}
	return false
}
