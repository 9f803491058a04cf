package content

import (
	"ficus/api"
	"ficus/physical/internal/blob"
)

// Seal stores the file and returns its root. On failure the draft is intact.
func (d *Draft) Seal() (api.Ref, error) {
	if d.dirty {
		if err := d.flush(); err != nil {
			return api.Ref{}, err
		}
		d.arena.release()
		d.dirty = false
	}
	return d.base.root, nil
}

// flush builds the tree of the file as it is now, and makes that the base.
func (d *Draft) flush() error {
	var window buffer
	defer window.release()
	b := builder{blobs: d.base.blobs}
	for pos := int64(0); pos < d.size; {
		next, reused, err := d.reusableAt(pos, &b)
		if err == nil && !reused {
			next, err = d.extentAt(pos, &window)
		}
		if err == nil {
			err = b.push(next)
		}
		if err != nil {
			return err
		}
		pos += next.Size
	}
	root, err := b.finish()
	if err != nil {
		return err
	}
	d.base.root, d.changes, d.arena.data = root, d.changes[:0], d.arena.data[:0]
	return nil
}

// reusableAt finds the largest subtree of the base that building afresh from pos would give
// again. The minHole bytes after it must be unchanged too, since they affect where an extent
// ends. That also rules out the subtrees that were cut by the end of the file.
func (d *Draft) reusableAt(pos int64, b *builder) (blob.Entry, bool, error) {
	limit := d.cleanUntil(pos) - minHole
	if limit <= pos {
		return blob.Entry{}, false, nil
	}
	fits := func(n node) bool { return n.start == pos && n.end() <= limit && b.alignedFor(n.Level) }
	n, err := d.base.find(pos, fits)
	return n.Entry, err == nil && fits(n), err
}

// extentAt cuts the hole or chunk that starts at pos, and stores a chunk.
func (d *Draft) extentAt(pos int64, window *buffer) (blob.Entry, error) {
	var data []byte
	// A short look first spares a file of many small extents much copying.
	for _, reach := range [...]int64{4 * minHole, api.MaxBlob + minHole} {
		length := min(reach, d.size-pos)
		if data = d.buffered(pos); int64(len(data)) < length {
			data = window.sized(int(length))
			if _, err := d.ReadAt(data, pos); err != nil {
				return blob.Entry{}, err
			}
		}
		if data = data[:firstHole(data[:length])]; int64(len(data)) < reach {
			break
		}
	}
	if len(data) == 0 {
		end, err := d.endOfZeros(pos, window)
		return blob.Entry{Ref: api.Ref{Size: end - pos}}, err
	}
	size := int64(cutChunk(data))
	id, err := d.base.blobs.Put(0, data[:size])
	return blob.Entry{Ref: api.Ref{BlobID: id, Size: size}, Stored: size}, err
}

// endOfZeros finds the first byte from pos on that is not zero, stepping over holes.
func (d *Draft) endOfZeros(pos int64, window *buffer) (int64, error) {
	for pos < d.size {
		source, err := d.pieceAt(pos, noList)
		if err != nil {
			return 0, err
		}
		if !source.isZeros() {
			data := source.buffered
			if data == nil {
				data = window.sized(int(source.end - pos))
				if err := d.base.copyOut(source.node, data, pos); err != nil {
					return 0, err
				}
			}
			if n := leadingZeros(data); n < len(data) {
				return pos + int64(n), nil
			}
		}
		pos = source.end
	}
	return pos, nil
}

// builder gathers subtrees, from left to right, into a tree.
type builder struct {
	blobs Blobs
	open  [][]blob.Entry // by level, the entries that are in no list yet
}

// alignedFor reports whether a subtree of this level can come next.
func (b *builder) alignedFor(level api.Level) bool {
	for _, entries := range b.open[:min(int(level), len(b.open))] {
		if len(entries) > 0 {
			return false
		}
	}
	return true
}

func (b *builder) push(e blob.Entry) error {
	for len(b.open) <= int(e.Level) {
		b.open = append(b.open, nil)
	}
	if b.open[e.Level] = append(b.open[e.Level], e); endsList(b.open[e.Level]) {
		return b.closeList(e.Level)
	}
	return nil
}

func (b *builder) closeList(level api.Level) (err error) {
	entries := b.open[level]
	b.open[level] = entries[:0]
	list := blob.Total(entries)
	if list.BlobID, err = b.blobs.Put(level+1, blob.EncodeList(entries)); err != nil {
		return err
	}
	return b.push(list)
}

func (b *builder) finish() (api.Ref, error) {
	for level := 0; level < len(b.open); level++ {
		switch entries := b.open[level]; {
		case len(entries) == 1 && level == len(b.open)-1:
			return entries[0].Ref, nil
		case len(entries) > 0:
			if err := b.closeList(api.Level(level)); err != nil {
				return api.Ref{}, err
			}
		}
	}
	return api.Ref{}, nil
}
