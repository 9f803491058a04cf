package transport

import (
	"encoding/binary"
	"fmt"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"ficus/api"
)

const (
	blobIDSize   = len(api.Hash{}) + 1
	blobOverhead = 2 * binary.MaxVarintLen32
)

var errTooManyBlobs = fmt.Errorf("the request is %w: it names more than %d blobs", api.ErrTooBig, api.MaxFetch)

func encodeBlobIDs(blobs []api.BlobID) []byte {
	data := make([]byte, 0, blobIDSize*len(blobs))
	for _, blob := range blobs {
		data = append(append(data, blob.Hash[:]...), byte(blob.Level))
	}
	return data
}

func decodeBlobIDs(data []byte) ([]api.BlobID, error) {
	if len(data) > api.MaxFetch*blobIDSize {
		return nil, errTooManyBlobs
	}
	if len(data)%blobIDSize != 0 {
		return nil, malformed("list of blobs")
	}
	blobs := make([]api.BlobID, 0, len(data)/blobIDSize)
	for id := range slices.Chunk(data, blobIDSize) {
		blobs = append(blobs, api.BlobID{Hash: api.Hash(id), Level: api.Level(id[blobIDSize-1])})
	}
	return blobs, nil
}

// batcher packs the blobs that answer one request into few messages.
type batcher struct {
	index map[api.BlobID]int
	asked int
	deltaEncoder
	batch *[]byte
	limit int
	send  func(*[]byte) error
}

func newBatcher(asked []api.BlobID, send func(*[]byte) error) *batcher {
	index := make(map[api.BlobID]int, len(asked))
	for i, blob := range asked {
		index[blob] = i
	}
	return &batcher{index: index, asked: len(asked), limit: parcelSize, send: send}
}

func (b *batcher) add(blob api.BlobID, data []byte) error {
	index, asked := b.index[blob]
	if !asked {
		return fmt.Errorf("%w blob: it was not asked for", api.ErrInvalid)
	}
	if delta := b.diff(blob, data); delta != nil {
		index, data = index+b.asked, delta
	}
	if b.batch != nil && len(*b.batch)+blobOverhead+len(data) > b.limit {
		if err := b.flush(); err != nil {
			return err
		}
	}
	if b.batch == nil {
		b.batch = buffers.Get(min(parcelSize, len(b.index)*(blobOverhead+api.MaxBlob)))
		*b.batch = (*b.batch)[:0]
	}
	*b.batch = protowire.AppendBytes(protowire.AppendVarint(*b.batch, uint64(index)), data)
	return nil
}

func (b *batcher) flush() error {
	batch := b.batch
	if batch == nil {
		return nil
	}
	b.batch = nil
	return b.send(batch)
}

// unbatcher unpacks a batcher's messages, and accepts no more blobs than were asked for.
type unbatcher struct {
	asked   []api.BlobID
	count   int
	receive func(api.BlobID, []byte) error
	// delta is nil unless bases were offered.
	delta func(api.BlobID, []byte) error
}

func (u *unbatcher) read(batch []byte) error {
	for first := true; first || len(batch) > 0; first = false {
		index, indexSize := protowire.ConsumeVarint(batch)
		receive := u.receive
		if u.delta != nil && index >= uint64(len(u.asked)) {
			index, receive = index-uint64(len(u.asked)), u.delta
		}
		if indexSize < 0 || index >= uint64(len(u.asked)) || u.count == len(u.asked) {
			return malformed("batch of blobs")
		}
		data, size := protowire.ConsumeBytes(batch[indexSize:])
		if size < 0 || len(data) > api.MaxBlob {
			return malformed("blob")
		}
		u.count++
		if err := receive(u.asked[index], data[:len(data):len(data)]); err != nil {
			return err
		}
		batch = batch[indexSize+size:]
	}
	return nil
}
