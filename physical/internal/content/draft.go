package content

import (
	"fmt"
	"io"

	"ficus/api"
	"ficus/physical/internal/blob"
)

// Changes are flushed to the stored tree when they reach either limit.
const (
	spillBytes = 4 << 20
	spillSpans = 4096
)

// Draft is a file being read and changed: a stored tree, and changes in memory.
// The caller keeps the base from being swept. It is not safe for concurrent use.
type Draft struct {
	base    tree
	size    int64
	changes spans // they cover all that lies past the base
	arena   buffer
	dirty   bool
}

// NewDraft starts from the bytes of base. It does no I/O.
func NewDraft(blobs Blobs, base api.Ref) *Draft {
	return &Draft{base: tree{blobs: blobs, root: base}, size: base.Size}
}

// Close drops unsealed changes and returns the draft's buffers to their pools.
func (d *Draft) Close() {
	d.base.close()
	d.arena.release()
	d.changes, d.size = nil, d.base.root.Size
}

// Size returns the file's length.
func (d *Draft) Size() int64 { return d.size }

// Dirty reports whether the draft was changed since NewDraft or the last Seal.
func (d *Draft) Dirty() bool { return d.dirty }

// Sealed returns the file's root, if it has not changed since that was made.
func (d *Draft) Sealed() (api.Ref, bool) { return d.base.root, !d.dirty }

// Replace changes all the file's bytes for those of a stored tree.
func (d *Draft) Replace(data api.Ref) {
	d.base.root, d.size, d.dirty = data, data.Size, true
	d.changes, d.arena.data = nil, d.arena.data[:0]
}

// Stored estimates the bytes that are not in holes. It is exact after Seal, and
// reads at most the root list, once.
func (d *Draft) Stored() int64 {
	stored := StoredBytes(d.base.root)
	if !isExtent(d.base.root) {
		if entries, err := d.base.list(0, d.base.root); err == nil {
			stored = blob.Total(entries).Stored
		}
	}
	return min(d.size, stored+int64(len(d.arena.data)))
}

func checkRange(offset, length int64) error {
	switch {
	case offset < 0 || length < 0:
		return fmt.Errorf("%w: a negative offset or length", api.ErrInvalid)
	case length > api.MaxFileSize-offset:
		return fmt.Errorf("%w: a file holds at most %d bytes", api.ErrTooBig, int64(api.MaxFileSize))
	}
	return nil
}

// WriteAt implements io.WriterAt.
func (d *Draft) WriteAt(p []byte, offset int64) (n int, err error) {
	if err := checkRange(offset, int64(len(p))); err != nil {
		return 0, err
	}
	for n < len(p) {
		piece := p[n:min(len(p), n+spillBytes)]
		if err := d.write(piece, offset+int64(n)); err != nil {
			return n, err
		}
		n += len(piece)
	}
	return n, nil
}

func (d *Draft) write(p []byte, offset int64) error {
	if buffered := d.buffered(offset); len(buffered) >= len(p) {
		copy(buffered, p)
		d.dirty = true
		return nil
	}
	if err := d.makeRoom(len(p)); err != nil {
		return err
	}
	if offset > d.size {
		d.change(span{d.size, offset, zeros})
	}
	at := len(d.arena.data)
	d.arena.reserve(at + len(p))
	d.arena.data = append(d.arena.data, p...)
	d.change(span{offset, offset + int64(len(p)), int64(at)})
	return nil
}

func (d *Draft) makeRoom(bytes int) error {
	if len(d.arena.data)+bytes > spillBytes || len(d.changes) >= spillSpans {
		return d.flush()
	}
	return nil
}

func (d *Draft) change(s span) {
	d.changes, d.size, d.dirty = d.changes.put(s), max(d.size, s.end), true
}

// Truncate sets the file's length. New bytes are zeros.
func (d *Draft) Truncate(size int64) error {
	if err := checkRange(0, size); err != nil {
		return err
	}
	if size > d.size {
		d.change(span{d.size, size, zeros})
	} else if size < d.size {
		d.changes, d.size, d.dirty = d.changes.cut(size), size, true
	}
	if size == 0 {
		d.base.root, d.arena.data = api.Ref{}, d.arena.data[:0]
	}
	return nil
}

// Zero clears a range, as far as it lies inside the file.
func (d *Draft) Zero(offset, length int64) error {
	if offset < 0 || length < 0 {
		return checkRange(offset, length)
	}
	if length = min(length, d.size-offset); length <= 0 {
		return nil
	}
	if err := d.makeRoom(0); err != nil {
		return err
	}
	d.change(span{offset, offset + length, zeros})
	return nil
}

// buffered returns the bytes from pos on that lie together in memory, if any.
func (d *Draft) buffered(pos int64) []byte {
	i := d.changes.after(pos)
	if i == len(d.changes) || d.changes[i].start > pos || d.changes[i].at == zeros {
		return nil
	}
	s := d.changes[i].from(pos)
	return d.arena.data[s.at : s.at+s.end-pos]
}

// cleanUntil returns the end of the base's unchanged bytes from pos on. It is at
// most pos if that byte has changed.
func (d *Draft) cleanUntil(pos int64) int64 {
	if i := d.changes.after(pos); i < len(d.changes) {
		return d.changes[i].start
	}
	return d.size
}

// piece is a range of the file with one source: memory, zeros, or a stored node.
type piece struct {
	end      int64
	buffered []byte
	node     node
}

func (p piece) isZeros() bool { return p.buffered == nil && p.node.IsHole() }

func (d *Draft) pieceAt(pos int64, accept func(node) bool) (piece, error) {
	clean := d.cleanUntil(pos)
	if clean <= pos {
		return piece{end: d.changes[d.changes.after(pos)].end, buffered: d.buffered(pos)}, nil
	}
	n, err := d.base.find(pos, accept)
	return piece{end: min(clean, n.end()), node: n}, err
}

// ReadAt implements io.ReaderAt.
func (d *Draft) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 {
		return 0, checkRange(offset, 0)
	}
	for n < len(p) {
		pos := offset + int64(n)
		if pos >= d.size {
			return n, io.EOF
		}
		source, err := d.pieceAt(pos, noList)
		if err != nil {
			return n, err
		}
		part := p[n:][:min(int64(len(p)-n), source.end-pos)]
		if source.buffered != nil {
			copy(part, source.buffered)
		} else if err := d.base.copyOut(source.node, part, pos); err != nil {
			return n, err
		}
		n += len(part)
	}
	return n, nil
}

// Next is api.File.Next. Zeros that were written count as data until sealed.
func (d *Draft) Next(offset int64, region api.Region) (int64, error) {
	if offset < 0 || offset >= d.size {
		return 0, api.ErrNoData
	}
	solid := func(n node) bool { return n.Stored == n.Size }
	for pos := offset; pos < d.size; {
		source, err := d.pieceAt(pos, solid)
		if err != nil {
			return 0, err
		}
		if source.isZeros() == (region == api.RegionHole) {
			return pos, nil
		}
		pos = source.end
	}
	if region == api.RegionHole {
		return d.size, nil
	}
	return 0, api.ErrNoData
}
