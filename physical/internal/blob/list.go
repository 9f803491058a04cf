package blob

import (
	"encoding/binary"
	"fmt"

	"ficus/api"
)

// MaxEntries is the most entries in a list.
const MaxEntries = 256

const (
	hashSize  = len(api.Hash{})
	entrySize = hashSize + 8 + 8
)

// Entry is a list's reference to a blob one level down. Only lists of level 1
// hold holes.
type Entry struct {
	api.Ref
	Stored int64 // how many of its bytes are not in holes
}

// EncodeList returns the bytes of a list blob.
func EncodeList(entries []Entry) []byte {
	data := make([]byte, 0, len(entries)*entrySize)
	for _, e := range entries {
		data = append(data, e.Hash[:]...)
		data = binary.BigEndian.AppendUint64(data, uint64(e.Size))
		data = binary.BigEndian.AppendUint64(data, uint64(e.Stored))
	}
	return data
}

// DecodeList parses a list of the given level, which may come from a peer.
func DecodeList(level api.Level, data []byte) ([]Entry, error) {
	count := len(data) / entrySize
	if level == 0 || level > api.MaxLevel || count == 0 || count > MaxEntries || len(data)%entrySize != 0 {
		return nil, fmt.Errorf("%w: a list of %d bytes at level %d", api.ErrDamaged, len(data), level)
	}
	entries := make([]Entry, count)
	var total int64
	for i := range entries {
		e, encoded := &entries[i], data[i*entrySize:]
		e.BlobID = api.BlobID{Hash: api.Hash(encoded), Level: level - 1}
		e.Size = int64(binary.BigEndian.Uint64(encoded[hashSize:]))
		e.Stored = int64(binary.BigEndian.Uint64(encoded[hashSize+8:]))
		if e.Size <= 0 || e.Size > api.MaxFileSize-total || !e.plausible() {
			return nil, fmt.Errorf("%w: entry %d of a list at level %d has impossible sizes", api.ErrDamaged, i, level)
		}
		total += e.Size
	}
	return entries, nil
}

// Total adds up entries into the one that stands for their list, with no id.
func Total(entries []Entry) Entry {
	var total Entry
	for _, e := range entries {
		total.Size += e.Size
		total.Stored += e.Stored
	}
	return total
}

func (e Entry) plausible() bool {
	switch {
	case e.IsHole():
		return e.Level == 0 && e.Stored == 0
	case e.Level == 0:
		return e.Size <= api.MaxBlob && e.Stored == e.Size
	}
	return e.Stored >= 0 && e.Stored <= e.Size
}
