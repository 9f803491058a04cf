package api

import "context"

// MaxBases is how many stored blobs a fetch may offer for each that it asks for.
const MaxBases = 4

// Bases tells a fetch which stored blobs those that it asks for may resemble, so that
// a peer can send a delta. It is only a hint, and what is received is the same without it.
type Bases struct {
	// Of lists blobs of the same level.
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
