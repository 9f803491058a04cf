package content

import (
	"context"
	"sync"

	"ficus/api"
)

// maxSteps bounds the search for a blob's bases among the many extents of a sparse file.
const maxSteps = 16 * api.MaxBases

// Bases follows the trees that are being fetched, and offers for each blob those that
// lie at the same offsets in an earlier version. It is safe for concurrent use.
type Bases struct {
	blobs Blobs

	mu     sync.Mutex
	wanted map[api.BlobID]placement
}

// placement is where a blob lies in its file, and the earlier version of that file.
type placement struct {
	ref   api.Ref
	start int64
	base  *tree
}

// NewBases does no I/O.
func NewBases(blobs Blobs) *Bases { return &Bases{blobs: blobs, wanted: map[api.BlobID]placement{}} }

// Add says that root may be an edit of base.
func (b *Bases) Add(root, base api.Ref) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !root.IsHole() && !base.IsHole() {
		b.wanted[root.BlobID] = placement{ref: root, base: &tree{blobs: b.blobs, root: base}}
	}
}

// Offer returns a fetch that passes the bases along.
func (b *Bases) Offer(fetch Fetch) Fetch {
	read := func(id api.BlobID) ([]byte, error) { return b.blobs.Get(id, nil) }
	return func(ctx context.Context, ids []api.BlobID, receive func(api.BlobID, []byte) error) error {
		return fetch(api.WithBases(ctx, api.Bases{Of: b.of(ids), Read: read}), ids, func(id api.BlobID, data []byte) error {
			err := receive(id, data)
			if err == nil {
				b.descend(id, data)
			}
			return err
		})
	}
}

func (b *Bases) of(ids []api.BlobID) map[api.BlobID][]api.BlobID {
	b.mu.Lock()
	defer b.mu.Unlock()
	of := map[api.BlobID][]api.BlobID{}
	for _, id := range ids {
		if s, found := b.wanted[id]; found {
			of[id] = s.overlapping()
		}
	}
	return of
}

// overlapping returns the blobs of the earlier version at the same offsets. It skips what
// cannot be read: the blob then simply comes whole.
func (s placement) overlapping() (bases []api.BlobID) {
	pos, end := s.start, min(s.start+s.ref.Size, s.base.root.Size)
	for step := 0; pos < end && step < maxSteps && len(bases) < api.MaxBases; step++ {
		n, err := s.base.find(pos, func(n node) bool { return n.Level <= s.ref.Level })
		if err != nil {
			break
		}
		if pos = n.end(); !n.IsHole() && n.Level == s.ref.Level {
			bases = append(bases, n.BlobID)
		}
	}
	return bases
}

// descend finds the bases for the missing children of a list that has just arrived.
func (b *Bases) descend(id api.BlobID, data []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	s, found := b.wanted[id]
	if delete(b.wanted, id); !found || id.Level == 0 {
		return
	}
	children, _ := decodeList(s.ref, data) // the fetch itself reports any error
	for _, child := range children {
		if !child.IsHole() && s.start < s.base.root.Size {
			if stored, _ := b.blobs.Has(child.BlobID); !stored {
				b.wanted[child.BlobID] = placement{child.Ref, s.start, s.base}
			}
		}
		s.start += child.Size
	}
}
