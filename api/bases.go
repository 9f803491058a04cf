package api

import "context"

// MaxBases is how many stored blobs a fetch may offer for each that it asks for.
const MaxBases = 4

// Bases names stored blobs that may resemble the ones being fetched, so that a peer can send a
// delta. It is only a hint: the bytes received are the same without it.
type Bases struct {
	// Of maps each wanted blob to its bases, which are of the same level.
	Of   map[BlobID][]BlobID
	Read func(BlobID) ([]byte, error)
}

type basesKey struct{}

// WithBases passes the hint through the layers that route and pace a fetch.
func WithBases(ctx context.Context, bases Bases) context.Context {
	return context.WithValue(ctx, basesKey{}, bases)
}

// BasesOf returns the hint of a fetch, which may be empty.
func BasesOf(ctx context.Context) Bases {
	bases, _ := ctx.Value(basesKey{}).(Bases)
	return bases
}
