package core

import (
	"ficus/api"
	"ficus/physical/internal/fetch"
	"ficus/physical/internal/kv"
)

// Clone implements api.File.
func (h *handle) Clone(source api.File, limit int64) (size int64, err error) {
	from, ours := source.(*handle)
	if !ours || from.replica != h.replica {
		return 0, nil
	}
	// Pin the source's bytes, as it may be changed as soon as it is unlocked.
	session := h.replica.Blobs.Begin()
	defer session.Close()
	from.lock()
	data, sealed := from.draft.Sealed()
	session.Pin(data)
	from.mu.Unlock()
	if !sealed || data.Size == 0 || data.Size > limit {
		return 0, nil
	}
	err = h.modify(0, kv.Growth, func() error {
		if h.draft.Size() == 0 {
			h.session.Pin(data)
			h.draft.Replace(data)
			size = data.Size
		}
		return nil
	})
	return size, err
}

// Freeze returns the bytes of a replica's open file as they are now, whatever is written to it
// later. It returns nil if it cannot, as for a file that is not stored here.
func Freeze(file api.File) (frozen *fetch.Content, size int64) {
	h, ours := file.(*handle)
	if !ours {
		return nil, 0
	}
	h.lock()
	defer h.mu.Unlock()
	if !h.emptied {
		_ = h.sealLocked() // on failure, Sealed reports false
	}
	if data, sealed := h.draft.Sealed(); sealed {
		return h.replica.Fetcher.Content(data), data.Size
	}
	return nil, 0
}
