package content

import (
	"ficus/api"
	"ficus/physical/internal/blob"
)

// node is a subtree at its place in a file.
type node struct {
	blob.Entry
	start int64
}

func (n node) end() int64 { return n.start + n.Size }

// tree reads a stored tree. It remembers one list at each depth, and one chunk.
type tree struct {
	blobs Blobs
	root  api.Ref
	path  []loadedList

	chunkRef api.Ref
	chunk    []byte
	buffer   buffer
}

type loadedList struct {
	ref     api.Ref
	entries []blob.Entry
}

func (t *tree) close() {
	t.chunkRef, t.chunk = api.Ref{}, nil
	t.buffer.release()
}

func (t *tree) list(depth int, ref api.Ref) ([]blob.Entry, error) {
	if depth == len(t.path) {
		t.path = append(t.path, loadedList{})
	}
	if t.path[depth].ref != ref {
		entries, err := readList(t.blobs, ref)
		if err != nil {
			return nil, err
		}
		t.path[depth] = loadedList{ref, entries}
	}
	return t.path[depth].entries, nil
}

// find descends toward the byte at pos, which the tree must have, and returns the
// first node that accept takes, or else the extent. A root list has a Stored of 0.
func (t *tree) find(pos int64, accept func(node) bool) (node, error) {
	n := node{Entry: blob.Entry{Ref: t.root}}
	if isExtent(t.root) {
		n.Stored = StoredBytes(t.root)
		if !n.IsHole() && n.Size > api.MaxBlob {
			return node{}, checkSize(n.Ref, api.MaxBlob)
		}
	}
	for depth := 0; !isExtent(n.Ref) && !accept(n); depth++ {
		entries, err := t.list(depth, n.Ref)
		if err != nil {
			return node{}, err
		}
		i := 0
		for ; n.start+entries[i].Size <= pos; i++ {
			n.start += entries[i].Size
		}
		n.Entry = entries[i]
	}
	return n, nil
}

func noList(node) bool { return false }

func (t *tree) readChunk(ref api.Ref, buf []byte) ([]byte, error) {
	data, err := t.blobs.Get(ref.BlobID, buf)
	if err != nil {
		return nil, err
	}
	return data, checkSize(ref, int64(len(data)))
}

// copyOut fills p with the bytes at pos, which all lie in the extent n.
func (t *tree) copyOut(n node, p []byte, pos int64) error {
	switch {
	case n.IsHole():
		clear(p)
		return nil
	case n.Ref == t.chunkRef:
	case int64(len(p)) == n.Size:
		data, err := t.readChunk(n.Ref, p[:0:len(p)])
		if err == nil && &data[0] != &p[0] {
			copy(p, data)
		}
		return err
	default:
		t.chunkRef = api.Ref{}
		data, err := t.readChunk(n.Ref, t.buffer.sized(int(n.Size))[:0])
		if err != nil {
			return err
		}
		t.chunkRef, t.chunk = n.Ref, data
	}
	copy(p, t.chunk[pos-n.start:])
	return nil
}
