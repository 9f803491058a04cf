package fetch

import (
	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/kv"
)

// Content is file bytes outside the tree: a version to read, or one to make.
// Whatever it holds is safe from sweeping until Close. It is for one goroutine.
type Content struct {
	fetcher *Fetcher
	session *blob.Session
	draft   *Draft
}

// Content opens the bytes of a version, or with the zero Ref an empty file.
func (f *Fetcher) Content(data api.Ref) *Content {
	session := f.blobs.Begin()
	session.Pin(data)
	return &Content{fetcher: f, session: session, draft: f.NewDraft(session, &api.Content{Data: data}, true)}
}

// ReadAt implements io.ReaderAt.
func (c *Content) ReadAt(p []byte, offset int64) (int, error) { return c.draft.ReadAt(p, offset) }

// Next finds the next region of a kind, as api.File.Next does.
func (c *Content) Next(offset int64, region api.Region) (int64, error) {
	return c.draft.Next(offset, region)
}

// WriteAt implements io.WriterAt.
func (c *Content) WriteAt(p []byte, offset int64) (n int, err error) {
	if err := c.fetcher.guard.Reserve(int64(len(p)), kv.Growth); err != nil {
		return 0, err
	}
	err = c.fetcher.guard.Retry(func() (err error) {
		n, err = c.draft.WriteAt(p, offset)
		return err
	})
	return n, err
}

// Seal gives the bytes a length, and stores them.
func (c *Content) Seal(size int64) (data api.Ref, err error) {
	err = c.fetcher.guard.Retry(func() (err error) {
		if err = c.draft.Truncate(size); err == nil {
			data, err = c.draft.Seal()
		}
		return err
	})
	return data, err
}

// Close lets the bytes be swept again.
func (c *Content) Close() {
	c.draft.Close()
	c.session.Close()
}
