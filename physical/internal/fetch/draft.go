package fetch

import (
	"context"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/content"
)

// Draft is a draft whose base need not be stored. A change to part of such a one
// fetches the rest first, so that a version is always whole where it was made.
type Draft struct {
	*content.Draft
	blobs *healingSession
	// parts are the base and, of a database, its sidecars: it is of use only whole.
	parts    []api.Ref
	database bool
}

// NewDraft looks whether the version is stored only if it is told to doubt that.
func (f *Fetcher) NewDraft(session *blob.Session, version *api.Content, mayBeAbsent bool) *Draft {
	b := &Draft{blobs: &healingSession{Session: session, fetcher: f}, database: version.Database}
	b.Draft = content.NewDraft(b.blobs, version.Data)
	if mayBeAbsent && !f.Stores(version.Refs()...) {
		b.blobs.remote = newRemoteReader(b.blobs, version.Data, f.FromPeers, f.Cache)
		b.parts = version.Refs()
	}
	return b
}

func (b *Draft) fetchAll() error {
	if b.blobs.remote == nil {
		return nil
	}
	err := b.blobs.fetcher.Obtain(context.Background(), b.blobs.Session, b.parts, b.blobs.fetcher.FromPeers, nil)
	if err == nil {
		b.dropRemote()
	}
	return err
}

func (b *Draft) dropRemote() {
	if b.blobs.remote != nil {
		b.blobs.remote.cancel()
		b.blobs.remote = nil
	}
}

func (b *Draft) ReadAt(p []byte, offset int64) (n int, err error) {
	if remote := b.blobs.remote; remote != nil && b.database {
		err = b.fetchAll()
	} else if remote != nil && offset >= 0 {
		err = remote.prepare(offset, int64(len(p)))
	}
	if err != nil {
		return 0, err
	}
	return b.Draft.ReadAt(p, offset)
}

func (b *Draft) WriteAt(p []byte, offset int64) (int, error) {
	if err := b.fetchAll(); err != nil {
		return 0, err
	}
	return b.Draft.WriteAt(p, offset)
}

func (b *Draft) Truncate(size int64) error {
	if size == 0 {
		b.dropRemote()
	}
	if err := b.fetchAll(); err != nil {
		return err
	}
	return b.Draft.Truncate(size)
}

func (b *Draft) Zero(offset, length int64) error {
	if err := b.fetchAll(); err != nil {
		return err
	}
	return b.Draft.Zero(offset, length)
}

// Sealed also says no if the bytes are not here for another file to share.
func (b *Draft) Sealed() (api.Ref, bool) {
	data, sealed := b.Draft.Sealed()
	return data, sealed && b.blobs.remote == nil
}

func (b *Draft) Close() {
	b.dropRemote()
	b.Draft.Close()
}
