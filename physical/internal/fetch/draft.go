package fetch

import (
	"context"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/content"
)

// Draft is a content.Draft whose base need not be stored here. A partial change fetches the
// whole base first, so that the node that makes a version always has all its bytes.
type Draft struct {
	*content.Draft
	blobs *healingSession
	// parts are the base and, for a database, its sidecars. A database is fetched whole even to read.
	parts    []api.Ref
	database bool
	rollback *rollback // nil unless ReadRolledBack was called
}

// NewDraft starts a draft from a version. Unless mayBeAbsent, it assumes that the bytes are stored.
func (f *Fetcher) NewDraft(session *blob.Session, version *api.Content, mayBeAbsent bool) *Draft {
	d := &Draft{blobs: &healingSession{Session: session, fetcher: f}, database: version.Database}
	d.Draft = content.NewDraft(d.blobs, version.Data)
	if mayBeAbsent && !f.Stores(version.Refs()...) {
		d.blobs.remote = newRemoteReader(d.blobs, version.Data, f.FromPeers, f.Cache)
		d.parts = version.Refs()
	}
	return d
}

func (d *Draft) fetchAll() error {
	if d.blobs.remote == nil {
		return nil
	}
	err := d.blobs.fetcher.Obtain(context.Background(), d.blobs.Session, d.parts, d.blobs.fetcher.FromPeers, nil)
	if err == nil {
		d.dropRemote()
	}
	return err
}

func (d *Draft) dropRemote() {
	if d.blobs.remote != nil {
		d.blobs.remote.cancel()
		d.blobs.remote = nil
	}
}

func (d *Draft) ReadAt(p []byte, offset int64) (n int, err error) {
	if remote := d.blobs.remote; remote != nil && d.database {
		err = d.fetchAll()
	} else if remote != nil && offset >= 0 {
		err = remote.prepare(offset, int64(len(p)))
	}
	if err != nil {
		return 0, err
	} else if d.rollback != nil {
		return d.rollback.readAt(d.Draft, p, offset)
	}
	return d.Draft.ReadAt(p, offset)
}

func (d *Draft) WriteAt(p []byte, offset int64) (int, error) {
	if err := d.fetchAll(); err != nil {
		return 0, err
	}
	return d.Draft.WriteAt(p, offset)
}

func (d *Draft) Truncate(size int64) error {
	if size == 0 {
		d.dropRemote()
	}
	if err := d.fetchAll(); err != nil {
		return err
	}
	return d.Draft.Truncate(size)
}

func (d *Draft) Zero(offset, length int64) error {
	if err := d.fetchAll(); err != nil {
		return err
	}
	return d.Draft.Zero(offset, length)
}

// Sealed is content.Draft.Sealed, but reports false if the bytes are not stored as they read.
func (d *Draft) Sealed() (api.Ref, bool) {
	data, sealed := d.Draft.Sealed()
	return data, sealed && d.blobs.remote == nil && d.rollback == nil
}

func (d *Draft) Close() {
	d.dropRemote()
	d.Draft.Close()
	if d.rollback != nil {
		d.rollback.journal.Close()
	}
}
