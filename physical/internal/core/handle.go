package core

import (
	"errors"
	"sync/atomic"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// handle is an api.File.
type handle struct {
	*openFile
	access api.Access
	closed atomic.Bool
}

// lock takes the file's lock, and applies any pending remote append to its draft.
func (f *openFile) lock() {
	f.mu.Lock()
	if extended := f.extension.Swap(nil); extended != nil {
		f.draft.Close()
		f.draft = f.replica.Fetcher.NewDraft(f.session, &api.Content{Data: *extended}, true)
	}
}

// ReadAt implements api.File.
func (h *handle) ReadAt(p []byte, offset int64) (int, error) {
	h.lock()
	defer h.mu.Unlock()
	if h.closed.Load() {
		return 0, api.ErrClosed
	}
	return h.draft.ReadAt(p, offset)
}

// Next implements api.File.
func (h *handle) Next(offset int64, region api.Region) (int64, error) {
	h.lock()
	defer h.mu.Unlock()
	return h.draft.Next(offset, region)
}

// modify runs a change to the draft. The change must be repeatable: it is retried if the disk is full.
func (h *handle) modify(bytes int64, need kv.Need, change func() error) error {
	r := h.replica
	if h.access != api.ReadWrite {
		return api.ErrDenied
	}
	if err := r.Guard.Reserve(bytes, need); err != nil {
		return err
	}
	h.lock()
	defer h.mu.Unlock()
	if h.closed.Load() || r.closing.Load() {
		return api.ErrClosed
	}
	err := r.Guard.Retry(change)
	if !h.draft.Dirty() {
		return err
	}
	now := r.Now()
	h.size.Store(h.draft.Size())
	h.stored.Store(h.draft.Stored())
	h.mtime.Store(int64(now))
	h.ctime.Store(int64(now))
	h.emptied = h.draft.Size() == 0
	if !h.dirty.Swap(true) {
		h.dirtySince = now
		r.mu.Lock()
		r.markActive()
		r.mu.Unlock()
	}
	return err
}

// WriteAt implements api.File.
func (h *handle) WriteAt(p []byte, offset int64) (n int, err error) {
	err = h.modify(int64(len(p)), kv.Growth, func() (err error) {
		if offset == api.AtEnd {
			offset = h.draft.Size()
		}
		n, err = h.draft.WriteAt(p, offset)
		return err
	})
	return n, err
}

// Truncate implements api.File.
func (h *handle) Truncate(size int64) error {
	return h.modify(0, kv.Relief, func() error { return h.draft.Truncate(size) })
}

// Zero implements api.File.
func (h *handle) Zero(offset, length int64) error {
	return h.modify(0, kv.Relief, func() error { return h.draft.Zero(offset, length) })
}

// row returns the file's row, and reports whether it still describes this generation.
func (f *openFile) row(tx *view.Tx) (*rowstore.Row, bool) {
	row := tx.Row(f.handle.ID)
	return row, !f.unlinked && row.Generation == f.handle.Generation && row.Content() != nil
}

// detachedStat describes a generation that has no name any more.
func (f *openFile) detachedStat() api.Stat {
	stat := f.stat
	stat.Links = 0
	f.overlay(&stat, true)
	return stat
}

// Stat implements api.File.
func (h *handle) Stat() (stat api.Stat, err error) {
	err = h.replica.View(func(tx *view.Tx) error {
		if row, current := h.row(tx); current {
			stat = h.replica.stat(tx, row)
		} else {
			stat = h.detachedStat()
		}
		return nil
	})
	return stat, err
}

// SetAttr implements api.File.
func (h *handle) SetAttr(change api.AttrChange) (stat api.Stat, err error) {
	r := h.replica
	err = r.locked(kv.Relief, func() error {
		var current, visible bool
		err := r.viewLocked(func(tx *view.Tx) error {
			row, same := h.row(tx)
			current, visible = same, row.Visible()
			return nil
		})
		if err != nil {
			return err
		} else if current {
			stat, err = r.setAttr(h.object, change, tree.FromKernel)
			return err
		}
		assign(&h.stat.Mode, change.Mode)
		assign(&h.stat.Owner, change.Owner)
		assign(&h.stat.Group, change.Group)
		assign(&h.stat.Atime, change.Atime)
		if assign(&h.stat.Mtime, change.Mtime); change.Mtime != nil {
			h.mtime.Store(int64(*change.Mtime))
		}
		h.stat.Ctime = r.Now()
		stat = h.detachedStat()
		if h.unlinked || !visible {
			return nil
		}
		// Attributes are separate records, so the change applies to the newer content too.
		change.Mtime = nil
		return r.updateLocked(SourceOptions(tree.FromCommand), func(tx *tree.Tx) error { return fsops.SetAttr(tx, tx.Row(h.object), change) })
	})
	return stat, err
}

func assign[T api.Mode | api.Principal | api.Time](to, from *T) {
	if from != nil {
		*to = *from
	}
}

// Flush implements api.File. It does not seal an emptied file: a shell closes one descriptor
// between truncating and writing, so the empty state waits for Close.
func (h *handle) Flush() error {
	h.lock()
	defer h.mu.Unlock()
	if h.emptied {
		return nil
	}
	return h.sealLocked()
}

// Sync implements api.File.
func (h *handle) Sync() error {
	if err := h.seal(); err != nil {
		return err
	}
	h.synced.Store(true)
	return h.replica.Guard.Retry(h.replica.Table.Sync)
}

// Close implements api.File.
func (h *handle) Close() error {
	if h.closed.Swap(true) {
		return api.ErrClosed
	}
	var err error
	if h.access == api.ReadWrite {
		err = h.seal()
	}
	h.release(h.access == api.ReadWrite)
	h.replica.mu.Lock()
	defer h.replica.mu.Unlock()
	if h.access == api.ReadWrite {
		h.replica.announce()
	}
	if errors.Is(err, api.ErrClosed) && !h.dirty.Load() {
		return nil
	}
	return err
}
