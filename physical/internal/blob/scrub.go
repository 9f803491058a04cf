package blob

import (
	"context"
	"errors"

	"ficus/api"
	"ficus/physical/internal/kv"
)

// scrubFloor is what a small blob counts for: finding and reading one costs about as much
// as hashing this many bytes.
const scrubFloor = 16 << 10

// Scrub checks the hashes of about budget bytes of blobs, in index order after the
// given id; the zero id is the start. What it finds damaged goes to Damaged.
func (s *Store) Scrub(ctx context.Context, after api.BlobID, budget int64) (last api.BlobID, done bool, err error) {
	last = after
	buf := buffers.Get().(*[api.MaxBlob]byte)
	defer buffers.Put(buf)
	err = s.scanIndex(ctx, indexPrefix, indexKey(after)+"\x00", func(id api.BlobID, value []byte) error {
		if _, err := s.get(id, buf[:0], true); err != nil && !kv.IsDamage(err) && !errors.Is(err, api.ErrAbsent) {
			return err
		}
		last = id
		at, _ := decodeLocation(value)
		if budget -= max(scrubFloor, int64(at.length)); budget <= 0 {
			return errStop
		}
		return nil
	})
	if errors.Is(err, errStop) {
		return last, false, nil
	}
	return last, err == nil, err
}
