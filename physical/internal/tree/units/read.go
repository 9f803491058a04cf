package units

import (
	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/physical/internal/tree/view"
)

// storedOrCached also finds what a program has just read on an on-demand replica. It never fetches.
type storedOrCached struct {
	content.Blobs
	cached func(api.BlobID) []byte
}

func (s storedOrCached) Get(id api.BlobID, buf []byte) ([]byte, error) {
	data, err := s.Blobs.Get(id, buf)
	if err != nil && s.cached != nil {
		if cached := s.cached(id); cached != nil {
			return append(buf[:0], cached...), nil
		}
	}
	return data, err
}

func openContent(tx *view.Tx, data api.Ref) *content.Draft {
	return content.NewDraft(storedOrCached{tx.Blobs(), tx.Tree.Cached}, data)
}

// readPart returns up to limit bytes of a file, and reports whether they are all here.
func readPart(tx *view.Tx, data api.Ref, offset, limit int64) ([]byte, bool) {
	draft := openContent(tx, data)
	defer draft.Close()
	part := make([]byte, min(data.Size-offset, limit))
	n, _ := draft.ReadAt(part, offset)
	return part, n == len(part)
}
