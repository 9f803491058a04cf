package content

import "ficus/api"

// Outline finds a tree's chunks without reading any.
type Outline struct{ lists tree }

// NewOutline does no I/O.
func NewOutline(blobs Blobs, root api.Ref) *Outline {
	return &Outline{tree{blobs: blobs, root: root}}
}

// At returns the chunk or hole that has the byte at pos, and where it ends.
func (o *Outline) At(pos int64) (extent api.Ref, end int64, err error) {
	n, err := o.lists.find(pos, noList)
	return n.Ref, n.end(), err
}
