package fetch

import (
	"bytes"
	"context"
	"maps"

	"ficus/api"
	"ficus/physical/internal/cache"
	"ficus/physical/internal/content"
	"ficus/physical/internal/kv"
)

const (
	// maxAhead bounds what is fetched ahead of one reader, and so its memory.
	maxAhead = 8 << 20
	// requestBytes is about how much one call asks for.
	requestBytes = 1 << 20
	// maxSkip is how far a read may lie from the last one and still count as sequential, since
	// the kernel's requests overtake each other.
	maxSkip = 1 << 20
)

// remoteReader reads content that is not stored, and fetches ahead of a sequential
// reader. It is for one goroutine.
type remoteReader struct {
	fetcher *Fetcher
	root    api.Ref
	fetch   Func
	cache   *cache.Cache // nil for none
	outline *content.Outline
	// local says whether a chunk is here already.
	local func(api.BlobID) bool

	ctx    context.Context
	cancel context.CancelFunc

	requests   map[api.BlobID]*request
	next       int64 // where the last read ended
	sequential int64 // bytes that were read in sequence
	planned    int64 // where the chunks that were asked for end
}

// request is one call for blobs. Its results may be read once done is closed.
type request struct {
	end  int64
	done chan struct{}
	got  map[api.BlobID][]byte
	err  error
}

func newRemoteReader(blobs *healingSession, root api.Ref, fetch Func, cached *cache.Cache) *remoteReader {
	fetcher := blobs.fetcher
	f := &remoteReader{fetcher: fetcher, root: root, fetch: fetch, cache: cached, outline: content.NewOutline(blobs, root), requests: map[api.BlobID]*request{}}
	f.local = func(id api.BlobID) bool { return cached.Has(id) || fetcher.Stores(api.Ref{BlobID: id}) }
	f.ctx, f.cancel = context.WithCancel(context.Background())
	return f
}

// prepare requests the chunks of a read. It also reads ahead by twice the bytes that have been
// read in sequence.
func (f *remoteReader) prepare(offset, length int64) error {
	if offset < f.next-maxSkip || offset > f.next+maxSkip {
		f.sequential, f.planned = 0, offset
		clear(f.requests)
	}
	needed, ahead := min(offset+length, f.root.Size), min(2*f.sequential, maxAhead)
	f.next, f.sequential, f.planned = needed, f.sequential+length, max(f.planned, offset)
	maps.DeleteFunc(f.requests, func(_ api.BlobID, old *request) bool { return old.end < offset-maxSkip })
	if f.planned >= needed+ahead-min(ahead/2, requestBytes) {
		return nil
	}
	var ids []api.BlobID
	var size int64
	defer func() { f.launch(ids) }()
	for f.planned < min(needed+ahead, f.root.Size) {
		chunk, end, err := f.outline.At(f.planned)
		if err != nil && f.planned < needed {
			return err
		} else if err != nil {
			f.sequential = 0 // the read that needs it will say why
			break
		}
		if f.planned = end; !chunk.IsHole() && f.requests[chunk.BlobID] == nil && !f.local(chunk.BlobID) {
			f.requests[chunk.BlobID] = &request{} // a marker until launch, as a chunk may repeat
			ids, size = append(ids, chunk.BlobID), size+chunk.Size
		}
		if size >= requestBytes {
			f.launch(ids)
			ids, size = nil, 0
		}
	}
	return nil
}

func (f *remoteReader) launch(ids []api.BlobID) {
	if len(ids) == 0 {
		return
	}
	call := &request{end: f.planned, done: make(chan struct{}), got: map[api.BlobID][]byte{}}
	for _, id := range ids {
		f.requests[id] = call
	}
	go func() {
		defer close(call.done)
		call.err = f.fetch(f.ctx, ids, verified(func(id api.BlobID, data []byte) error {
			if call.got[id] = bytes.Clone(data); f.cache != nil && f.fetcher.guard.Table.Room(int64(len(data)), kv.Growth) == nil {
				f.cache.Put(f.root, id, data)
			}
			return nil
		}))
	}()
}

func (f *remoteReader) get(id api.BlobID, buf []byte) ([]byte, error) {
	if f.requests[id] == nil {
		if data := f.cache.Get(id); data != nil {
			return append(buf[:0], data...), nil
		}
		f.launch([]api.BlobID{id})
	}
	call := f.requests[id]
	<-call.done
	if data := call.got[id]; data != nil {
		return append(buf[:0], data...), nil
	}
	// The next read asks afresh.
	clear(f.requests)
	f.sequential, f.planned = 0, 0
	return nil, f.fetcher.absentError(call.err)
}

// ContentFrom opens a version that is read only through fetch, bypassing the store and the
// cache. With a nil fetch it is read only from the store.
func (f *Fetcher) ContentFrom(data api.Ref, fetch Func) *Content {
	c := f.Content(data)
	c.draft.dropRemote()
	blobs := c.draft.blobs
	if blobs.exclusive = true; fetch != nil {
		blobs.remote = newRemoteReader(blobs, data, fetch, nil)
		blobs.remote.local = func(api.BlobID) bool { return false }
	}
	return c
}
