package transport

import (
	"bytes"
	"errors"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"

	"ficus/api"
)

// A delta is one Zstandard frame, whose dictionary is the blob's bases, end to end.

const (
	dictionaryID = 1
	deltaWindow  = 1 << 20 // holds the bases and the blob
	// After this many useless deltas in a row, only one blob in this many is tried. A file
	// that was replaced whole then costs the sender little more than a new one.
	deltaTries = 16
)

var (
	encoders = sync.Pool{New: func() any {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), // the options are sound
			zstd.WithWindowSize(deltaWindow), zstd.WithEncoderCRC(false))
		return e
	}}
	decoders = sync.Pool{New: func() any {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(deltaWindow)) // likewise
		return d
	}}
)

// encodeBases gives, for each blob, a count and that many hashes. It is empty if none has any.
func encodeBases(blobs []api.BlobID, of map[api.BlobID][]api.BlobID) (data []byte) {
	for _, blob := range blobs {
		data = append(data, byte(len(of[blob])))
		for _, base := range of[blob] {
			data = append(data, base.Hash[:]...)
		}
	}
	if len(data) == len(blobs) {
		return nil
	}
	return data
}

func decodeBases(blobs []api.BlobID, data []byte) (map[api.BlobID][]api.BlobID, error) {
	if len(data) == 0 {
		return nil, nil
	}
	of := map[api.BlobID][]api.BlobID{}
	for _, blob := range blobs {
		if len(data) == 0 || data[0] > api.MaxBases || len(data) <= int(data[0])*len(api.Hash{}) {
			return nil, malformed("list of bases")
		}
		bases := make([]api.BlobID, data[0])
		data = data[1:]
		for i := range bases {
			bases[i], data = api.BlobID{Hash: api.Hash(data), Level: blob.Level}, data[len(api.Hash{}):]
		}
		of[blob] = bases
	}
	if len(data) > 0 {
		return nil, malformed("list of bases")
	}
	return of, nil
}

// dictionary joins a blob's bases.
func dictionary(bases api.Bases, blob api.BlobID) (joined []byte, err error) {
	for _, id := range bases.Of[blob] {
		data, err := bases.Read(id)
		if err != nil {
			return nil, err
		}
		joined = append(joined, data...)
	}
	return joined, nil
}

// deltaEncoder makes the deltas that answer one request.
type deltaEncoder struct {
	bases  api.Bases
	misses int
	delta  bytes.Buffer
}

// diff returns nil if the blob is better sent whole. The delta is valid until the next call.
func (d *deltaEncoder) diff(blob api.BlobID, data []byte) []byte {
	if len(d.bases.Of[blob]) == 0 {
		return nil
	}
	if d.misses++; d.misses > deltaTries && d.misses%deltaTries != 0 {
		return nil
	}
	joined, err := dictionary(d.bases, blob)
	if err != nil {
		return nil
	}
	e := encoders.Get().(*zstd.Encoder)
	defer encoders.Put(e)
	d.delta.Reset()
	if err = e.ResetWithOptions(&d.delta, zstd.WithEncoderDictRaw(dictionaryID, joined)); err == nil {
		_, err = e.Write(data)
	}
	if errors.Join(err, e.Close()) != nil || d.delta.Len() > len(data)-len(data)/10 {
		return nil
	}
	d.misses = 0
	return d.delta.Bytes()
}

// applyDelta returns the bytes that a delta stands for, which are yet to be verified.
func applyDelta(dictionary, delta []byte) ([]byte, error) {
	d := decoders.Get().(*zstd.Decoder)
	defer decoders.Put(d)
	if err := d.ResetWithOptions(bytes.NewReader(delta), zstd.WithDecoderDictRaw(dictionaryID, dictionary)); err != nil {
		return nil, malformed("delta")
	}
	data, err := io.ReadAll(io.LimitReader(d, api.MaxBlob+1))
	if err != nil || len(data) > api.MaxBlob {
		return nil, malformed("delta")
	}
	return data, nil
}
