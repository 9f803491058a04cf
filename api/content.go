package api

import "crypto/sha256"

// Hash is the SHA-256 of a blob.
type Hash [sha256.Size]byte

// Level is a blob's height in a content tree: 0 for a chunk of file bytes, and
// n for a list of Refs of level n-1.
type Level uint8

// BlobID names a stored blob.
type BlobID struct {
	Hash  Hash
	Level Level
}

// Ref stands for Size bytes of a file. With a zero Hash they are a hole, so the
// zero Ref is an empty file. Equal bytes always give equal Refs.
type Ref struct {
	BlobID
	Size int64
}

// IsHole reports whether r is all zeros and names no blob.
func (r Ref) IsHole() bool { return r.Hash == Hash{} }
