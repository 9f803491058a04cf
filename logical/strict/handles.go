package strict

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"ficus/api"
)

// file is an api.File. Every file is wrapped, as its folder may become strict while it is
// open. In a strict folder it stays on the version that it opened until it writes or locks. It
// then moves to the latest, together with the others that share its kernel inode.
type file struct {
	layer  *Layer
	id     api.ObjectID
	access api.Access
	opened api.Generation
	// unlinked says that this node removed its last name, so no other node can see it.
	unlinked atomic.Bool
	// unflushed says that it was written since the last flush, and emptied that its last
	// change truncated it to zero.
	unflushed, emptied atomic.Bool
	last               atomic.Pointer[written]

	mu         sync.RWMutex
	under      api.File // nil after closeUnderlying, and once closed
	closed     bool
	generation api.Generation
	merges     uint64 // one more than Layer.merges when generation was last known to be the latest
}

// written is a file's last change.
type written struct {
	receipt
	folder *folder
}

func (l *Layer) wrap(under api.File, id api.ObjectID, generation api.Generation, access api.Access) *file {
	h := &file{layer: l, id: id, access: access, opened: generation, under: under, generation: generation}
	l.mu.Lock()
	defer l.mu.Unlock()
	if others := l.open[id]; len(others) > 0 {
		h.unlinked.Store(others[0].unlinked.Load())
	}
	l.open[id] = append(slices.Clip(l.open[id]), h)
	return h
}

func (l *Layer) handles(id api.ObjectID) []*file {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.open[id]
}

func (l *Layer) isUnlinked(id api.ObjectID) bool {
	return slices.ContainsFunc(l.handles(id), func(h *file) bool { return h.unlinked.Load() })
}

// writers lists the open files that were written in a folder.
func (f *folder) writers() (writers []*file) {
	f.Layer.mu.Lock()
	defer f.Layer.mu.Unlock()
	for _, handles := range f.open {
		for _, h := range handles {
			if last := h.last.Load(); last != nil && last.folder == f {
				writers = append(writers, h)
			}
		}
	}
	return writers
}

func (f *folder) halfWritten() bool {
	return slices.ContainsFunc(f.writers(), func(h *file) bool { return h.unflushed.Load() })
}

// sealEmptied seals the files that were truncated to zero. The replica takes that state for an
// intermediate one and hides it from peers until the last close, which may come after a
// commit.
func (f *folder) sealEmptied(t *session) (err error) {
	for _, h := range f.writers() {
		h.mu.RLock() // waits for a close that is under way
		if h.under != nil && h.emptied.Swap(false) {
			err = errors.Join(err, h.under.Sync())
			f.sealedLate(t)
		}
		h.mu.RUnlock()
	}
	return err
}

// sealedLate counts a change again, because a commit may have run before it was sealed.
func (f *folder) sealedLate(t *session) {
	f.mu.Lock()
	defer f.mu.Unlock()
	t.written++
}

// closeUnderlying closes the replica's handles of a file, because they defer a newer version.
func (l *Layer) closeUnderlying(id api.ObjectID) {
	for _, h := range l.handles(id) {
		h.mu.Lock()
		if h.under != nil && !h.unlinked.Load() {
			_ = h.under.Close() // the replica keeps what it could not seal
			h.under, h.merges = nil, 0
		}
		h.mu.Unlock()
	}
}

// follow is advance that also invalidates the kernel's pages.
func (h *file) follow() error {
	generation := func() api.Generation {
		h.mu.RLock()
		defer h.mu.RUnlock()
		return h.generation
	}
	before, err := generation(), h.advance()
	if generation() != before {
		h.layer.notify(api.Change{Object: h.id, Bytes: true})
	}
	return err
}

// advance moves the file to the latest version. It fails if another node has removed that.
func (h *file) advance() error {
	l := h.layer
	merges := l.merges.Load() + 1
	h.mu.RLock()
	current := h.merges == merges
	h.mu.RUnlock()
	if current {
		return nil
	}
	stat, err := l.replica.Stat(h.id)
	if errors.Is(err, api.ErrNotFound) || err == nil && stat.Links == 0 {
		return api.ErrStale
	}
	for _, other := range l.handles(h.id) {
		if err == nil && other.opened == h.opened {
			err = other.moveTo(stat.Generation, merges)
		}
	}
	return err
}

func (h *file) moveTo(generation api.Generation, merges uint64) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.closed && (h.under == nil || h.generation != generation) {
		next, err := h.layer.replica.Open(h.id, generation, h.access)
		if err != nil {
			return err
		}
		if h.under != nil {
			_ = h.under.Close() // the replica keeps what it could not seal
		}
		h.under, h.generation = next, generation
	}
	h.merges = merges
	return nil
}

// use runs a call on the replica's handle.
func (h *file) use(do func(api.File) error) error {
	for {
		h.mu.RLock()
		if h.under != nil || h.closed {
			break
		}
		h.mu.RUnlock()
		if err := h.follow(); err != nil {
			return err
		}
	}
	defer h.mu.RUnlock()
	if h.closed {
		return api.ErrClosed
	}
	return do(h.under)
}

// folder returns the strict folder that the file is in, or nil. An unlinked file is in none.
func (h *file) folder() (*folder, error) {
	if h.unlinked.Load() {
		return nil, nil
	}
	s, err := h.layer.locate(h.id)
	return s.folder, err
}

func (h *file) wrote(f *folder, r receipt) {
	h.last.Store(&written{r, f})
	h.unflushed.Store(true)
}

// checkLost fails if the session ended before the file's last write was committed. Further
// writes would land on another version, so they are refused.
func (h *file) checkLost() error {
	last := h.last.Load()
	if last == nil || last.folder.ctx.Err() != nil {
		return nil
	}
	last.folder.mu.Lock()
	defer last.folder.mu.Unlock()
	if last.lost() {
		return errExpelled
	}
	return nil
}
