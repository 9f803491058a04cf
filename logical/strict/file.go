package strict

import (
	"cmp"
	"slices"

	"ficus/api"
)

// This file has the calls on an open file.

func (h *file) change(do func(api.File) error) error {
	f, err := h.folder()
	if err != nil {
		return err
	} else if f == nil {
		return h.use(do)
	}
	done, err := f.write(f.claimOf(h.id), func() error {
		if err := h.checkLost(); err != nil {
			return err
		} else if err := h.follow(); err != nil {
			return err
		}
		return h.use(do)
	})
	if err == nil {
		h.wrote(f, done)
	}
	return err
}

func (h *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = h.use(func(under api.File) (err error) {
		n, err = under.ReadAt(p, offset)
		return err
	})
	return n, err
}

func (h *file) Next(offset int64, region api.Region) (found int64, err error) {
	err = h.use(func(under api.File) (err error) {
		found, err = under.Next(offset, region)
		return err
	})
	return found, err
}

func (h *file) WriteAt(p []byte, offset int64) (n int, err error) {
	err = h.change(func(under api.File) (err error) {
		h.emptied.Store(false)
		n, err = under.WriteAt(p, offset)
		return err
	})
	return n, err
}

func (h *file) Truncate(size int64) error {
	return h.change(func(under api.File) error {
		h.emptied.Store(size == 0)
		return under.Truncate(size)
	})
}

func (h *file) Zero(offset, length int64) error {
	return h.change(func(under api.File) error { return under.Zero(offset, length) })
}

func (h *file) Clone(source api.File, limit int64) (size int64, err error) {
	from, ours := source.(*file)
	if !ours {
		return 0, nil
	}
	from.mu.RLock()
	source = from.under
	from.mu.RUnlock()
	if source == nil {
		return 0, nil
	}
	err = h.change(func(under api.File) (err error) {
		size, err = under.Clone(source, limit)
		return err
	})
	return size, err
}

func (h *file) described(stat api.Stat, err error) (api.Stat, error) {
	if f, _ := h.folder(); f != nil { // a failure shows at the next change
		stat.Care = f.cacheMode()
	}
	return stat, err
}

func (h *file) Stat() (stat api.Stat, err error) {
	err = h.use(func(under api.File) (err error) {
		stat, err = under.Stat()
		return err
	})
	return h.described(stat, err)
}

func (h *file) SetAttr(change api.AttrChange) (stat api.Stat, err error) {
	if change == (api.AttrChange{}) {
		return h.Stat()
	}
	writing := h.unflushed.Load()
	err = h.change(func(under api.File) (err error) {
		stat, err = under.SetAttr(change)
		return err
	})
	h.unflushed.Store(writing)
	return h.described(stat, err)
}

// seal runs a call that seals the file, and fails if the writes have been lost.
func (h *file) seal(seal func(api.File) error) (*written, error) {
	h.mu.RLock()
	var err error
	if h.under != nil {
		err = seal(h.under)
	}
	h.mu.RUnlock()
	h.unflushed.Store(false)
	last := h.last.Load()
	if last != nil && last.folder.ctx.Err() != nil && last.folder != h.layer.folders()[last.folder.id] {
		last = nil // it is no longer strict
	}
	return last, cmp.Or(err, h.checkLost())
}

// Flush waits for a majority if the next reader relies on it: with fresh reads, and under an
// exclusive lock, whose release the kernel may not wait for.
func (h *file) Flush() error {
	last, err := h.seal(api.File.Flush)
	if err != nil || last == nil || h.unlinked.Load() || !last.folder.fresh() && !last.folder.holdsLock(exclusive) {
		return err
	}
	if h.emptied.Load() {
		return nil // after `> file`, a shell closes one descriptor before it writes to another
	}
	return cmp.Or(last.folder.commitAll(defaultWait()), h.checkLost())
}

func (h *file) Sync() error {
	last, err := h.seal(api.File.Sync)
	if last != nil && h.emptied.Swap(false) {
		last.folder.sealedLate(last.session)
	}
	f, folderErr := h.folder()
	if err != nil || f == nil {
		return cmp.Or(err, folderErr)
	}
	return cmp.Or(f.sync(h.id), h.checkLost())
}

func (h *file) Close() error {
	l := h.layer
	h.mu.Lock()
	var err error
	if h.closed {
		err = api.ErrClosed
	} else if h.under != nil {
		err = h.under.Close()
		if last := h.last.Load(); last != nil && h.emptied.Load() {
			last.folder.sealedLate(last.session)
		}
	}
	h.under, h.closed = nil, true
	h.mu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open[h.id] = slices.DeleteFunc(slices.Clone(l.open[h.id]), func(other *file) bool { return other == h }); len(l.open[h.id]) == 0 {
		delete(l.open, h.id)
	}
	return err
}
