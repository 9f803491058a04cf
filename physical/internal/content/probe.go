package content

import (
	"bytes"
	"context"
	"slices"

	"ficus/api"
	"ficus/physical/internal/blob"
)

// Probe fetches whole trees, checks them and stores nothing. It returns a test for the
// roots that came complete.
func Probe(ctx context.Context, roots []api.Ref, fetch Fetch) (whole func(api.BlobID) bool, err error) {
	s := sink{wanted: map[api.BlobID]bool{}, got: map[api.BlobID]bool{}}
	for _, root := range roots {
		s.wanted[root.BlobID] = true
	}
	return func(id api.BlobID) bool { return s.got[id] }, Gather(ctx, s, roots, fetch, nil)
}

// sink remembers only lists and roots. Gather needs no other method of it.
type sink struct {
	Blobs
	wanted, got map[api.BlobID]bool
}

func (s sink) Has(id api.BlobID) (bool, error) { return s.got[id], nil }

func (s sink) PutVerified(id api.BlobID, data []byte) error {
	if err := blob.Check(id, data); err != nil {
		return err
	}
	if id.Level > 0 || s.wanted[id] {
		s.got[id] = true
	}
	return nil
}

// Lacking adds up the bytes of a tree that are not stored. It fetches the lists that it
// needs for that, and stores none. What the peer cannot give counts in full.
func Lacking(ctx context.Context, blobs Blobs, root api.Ref, fetch Fetch) (lacking int64, err error) {
	// A chunk that recurs counts once, or a disk image of equal blocks would never fit.
	seen := map[api.BlobID]bool{}
	lists := map[api.BlobID]blob.Entry{}
	note := func(e blob.Entry) error {
		if e.IsHole() || seen[e.BlobID] {
			return nil
		}
		if len(seen) < maxLacking {
			seen[e.BlobID] = true
		}
		stored, err := blobs.Has(e.BlobID)
		if !stored && e.Level == 0 {
			lacking += e.Size
		} else if !stored {
			lists[e.BlobID] = e
		}
		return err
	}
	for err = note(blob.Entry{Ref: root, Stored: root.Size}); err == nil && len(lists) > 0; {
		asked := map[api.BlobID]blob.Entry{}
		var ids []api.BlobID
		for id, e := range lists {
			if len(ids) == api.MaxFetch {
				break
			}
			asked[id], ids = e, append(ids, id)
			delete(lists, id)
		}
		slices.SortFunc(ids, func(a, b api.BlobID) int { return bytes.Compare(a.Hash[:], b.Hash[:]) })
		err = fetch(ctx, ids, func(id api.BlobID, data []byte) error {
			e, found := asked[id]
			if err := blob.Check(id, data); err != nil || !found {
				return err
			}
			delete(asked, id)
			children, err := decodeList(e.Ref, data)
			for i := 0; err == nil && i < len(children); i++ {
				err = note(children[i])
			}
			return err
		})
		for _, e := range asked {
			lacking += e.Stored
		}
	}
	return lacking, err
}
