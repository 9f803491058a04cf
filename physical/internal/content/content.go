// Package content represents a file's bytes as a canonical tree of hashed blobs: equal bytes
// give an equal api.Ref, however they were written. docs/internals/storage.md gives the rules
// that shape the tree.
package content

import (
	"bytes"
	"fmt"

	"ficus/api"
	"ficus/physical/internal/blob"
)

// Blobs stores chunks and lists. A *blob.Session is one.
type Blobs interface {
	Get(id api.BlobID, buf []byte) ([]byte, error)
	Has(id api.BlobID) (bool, error)
	Put(level api.Level, data []byte) (api.BlobID, error)
	PutVerified(id api.BlobID, data []byte) error
}

// StoredBytes estimates, without I/O, the bytes of ref that are not in holes.
func StoredBytes(ref api.Ref) int64 {
	if ref.IsHole() {
		return 0
	}
	return ref.Size
}

// Stored returns the bytes of ref that are not in holes. It reads at most one list.
func Stored(blobs Blobs, ref api.Ref) (int64, error) {
	if isExtent(ref) {
		return StoredBytes(ref), nil
	}
	entries, err := readList(blobs, ref)
	return blob.Total(entries).Stored, err
}

// Walk visits every blob of a tree, lists before their children, and no holes. A
// list that occurs again is skipped, so the cost follows the blobs, not the size.
func Walk(blobs Blobs, ref api.Ref, visit func(api.Ref) error) error {
	return walk(blobs, ref, visit, map[api.Ref]bool{})
}

func walk(blobs Blobs, ref api.Ref, visit func(api.Ref) error, seen map[api.Ref]bool) error {
	if ref.IsHole() || seen[ref] {
		return nil
	}
	if err := visit(ref); err != nil || ref.Level == 0 {
		return err
	}
	seen[ref] = true
	entries, err := readList(blobs, ref)
	for i := 0; err == nil && i < len(entries); i++ {
		err = walk(blobs, entries[i].Ref, visit, seen)
	}
	return err
}

// HasPrefix reports whether the bytes of whole begin with those of prefix. It does
// not read the subtrees that they share.
func HasPrefix(blobs Blobs, whole, prefix api.Ref) (bool, error) {
	if prefix.Size > whole.Size {
		return false, nil
	}
	long, short := &tree{blobs: blobs, root: whole}, &tree{blobs: blobs, root: prefix}
	defer long.close()
	defer short.close()
	for pos := int64(0); pos < prefix.Size; {
		end, err := matchAt(long, short, pos)
		if err != nil || end == pos {
			return false, err
		}
		pos = end
	}
	return true, nil
}

// matchAt returns the end of a range from pos in which two trees agree, or pos.
func matchAt(long, short *tree, pos int64) (int64, error) {
	var a, b node
	var err error
	for level := int(max(long.root.Level, short.root.Level)); level >= 0; level-- {
		lowEnough := func(n node) bool { return int(n.Level) <= level }
		if a, err = long.find(pos, lowEnough); err != nil {
			return 0, err
		}
		if b, err = short.find(pos, lowEnough); err != nil {
			return 0, err
		}
		if a.Ref == b.Ref && a.start == b.start {
			return a.end(), nil
		}
	}
	end := min(a.end(), b.end())
	if a.IsHole() && b.IsHole() {
		return end, nil
	}
	first, second := make([]byte, end-pos), make([]byte, end-pos)
	if err := long.copyOut(a, first, pos); err != nil {
		return 0, err
	}
	if err := short.copyOut(b, second, pos); err != nil || !bytes.Equal(first, second) {
		return pos, err
	}
	return end, nil
}

// isExtent reports whether ref is a chunk or a hole, and not a list.
func isExtent(ref api.Ref) bool { return ref.Level == 0 || ref.IsHole() }

func readList(blobs Blobs, ref api.Ref) ([]blob.Entry, error) {
	data, err := blobs.Get(ref.BlobID, nil)
	if err != nil {
		return nil, err
	}
	return decodeList(ref, data)
}

func decodeList(ref api.Ref, data []byte) ([]blob.Entry, error) {
	entries, err := blob.DecodeList(ref.Level, data)
	if err == nil {
		err = checkSize(ref, blob.Total(entries).Size)
	}
	if err != nil {
		return nil, err
	}
	return entries, nil
}

func checkSize(ref api.Ref, actual int64) error {
	if actual != ref.Size {
		return fmt.Errorf("%w: blob %x stands for %d bytes, not %d", api.ErrDamaged, ref.Hash, actual, ref.Size)
	}
	return nil
}
