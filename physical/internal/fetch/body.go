package fetch

import (
	"context"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/content"
)

// Body is a draft whose base need not be stored. A change to part of such a one
// fetches the rest first, so that a version is always whole where it was made.
type Body struct {
	*content.Draft
	blobs *healing
	// parts are the base and, of a database, its sidecars: it is of use only whole.
	parts    []api.Ref
	database bool
}

// NewBody looks whether the version is stored only if it is told to doubt that.
func (f *Fetcher) NewBody(session *blob.Session, version *api.Content, doubt bool) *Body {
	b := &Body{blobs: &healing{Session: session, fetcher: f}, database: version.Database}
	b.Draft = content.NewDraft(b.blobs, version.Data)
	if doubt && !f.Stores(version.Refs()...) {
		b.blobs.far = newFarReader(b.blobs, version.Data, f.FromPeers, f.Cache)
		b.parts = version.Refs()
	}
	return b
}

func (b *Body) makeWhole() error {
	if b.blobs.far == nil {
		return nil
	}
	err := b.blobs.fetcher.Obtain(context.Background(), b.blobs.Session, b.parts, b.blobs.fetcher.FromPeers, nil)
	if err == nil {
		b.dropFar()
	}
	return err
}

func (b *Body) dropFar() {
	if b.blobs.far != nil {
		b.blobs.far.cancel()
		b.blobs.far = nil
	}
}

func (b *Body) ReadAt(p []byte, offset int64) (n int, err error) {
	if far := b.blobs.far; far != nil && b.database {
		err = b.makeWhole()
	} else if far != nil && offset >= 0 {
		err = far.prepare(offset, int64(len(p)))
	}
	if err != nil {
		return 0, err
	}
	return b.Draft.ReadAt(p, offset)
}

func (b *Body) WriteAt(p []byte, offset int64) (int, error) {
	if err := b.makeWhole(); err != nil {
		return 0, err
	}
	return b.Draft.WriteAt(p, offset)
}

func (b *Body) Truncate(size int64) error {
	if size == 0 {
		b.dropFar()
	}
	if err := b.makeWhole(); err != nil {
		return err
	}
	return b.Draft.Truncate(size)
}

func (b *Body) Zero(offset, length int64) error {
	if err := b.makeWhole(); err != nil {
		return err
	}
	return b.Draft.Zero(offset, length)
}

// Sealed also says no if the bytes are not here for another file to share.
func (b *Body) Sealed() (api.Ref, bool) {
	data, sealed := b.Draft.Sealed()
	return data, sealed && b.blobs.far == nil
}

func (b *Body) Close() {
	b.dropFar()
	b.Draft.Close()
}
