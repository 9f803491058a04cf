package blob

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"

	"ficus/api"
)

const indexPrefix = "B"

// The first byte of an index value.
const (
	inlineValue byte = iota
	packedValue
	missedValue // it should be stored, and is not
)

const packedValueSize = 1 + 4*4

// location is where a blob's entry starts in a pack, and what it should hold.
type location struct {
	pack                     packID
	offset, length, checksum uint32
}

func (at location) entrySize() int64 { return packHeader + int64(at.length) }

func (at location) end() int64 { return int64(at.offset) + at.entrySize() }

func levelPrefix(level api.Level) string { return indexPrefix + string([]byte{byte(level)}) }

func indexKey(id api.BlobID) string {
	return indexPrefix + string([]byte{byte(id.Level)}) + string(id.Hash[:])
}

// compareIDs orders ids as the index does.
func compareIDs(a, b api.BlobID) int {
	return cmp.Or(cmp.Compare(a.Level, b.Level), bytes.Compare(a.Hash[:], b.Hash[:]))
}

func encodeInline(data []byte) []byte { return append([]byte{inlineValue}, data...) }

func decodeInline(value []byte) ([]byte, bool) { return bytes.CutPrefix(value, []byte{inlineValue}) }

func (at location) encode() []byte {
	value := append(make([]byte, 0, packedValueSize), packedValue)
	for _, field := range [...]uint32{uint32(at.pack), at.offset, at.length, at.checksum} {
		value = binary.BigEndian.AppendUint32(value, field)
	}
	return value
}

func decodeLocation(value []byte) (location, bool) {
	if len(value) != packedValueSize || value[0] != packedValue {
		return location{}, false
	}
	field := func(i int) uint32 { return binary.BigEndian.Uint32(value[1+4*i:]) }
	at := location{packID(field(0)), field(1), field(2), field(3)}
	return at, at.length > 0 && at.length <= api.MaxBlob
}

// errStop ends a scan of the index early, without failing it.
const errStop api.Error = "enough"

func (s *Store) scanIndex(ctx context.Context, prefix, from string, visit func(id api.BlobID, value []byte) error) error {
	var failure error
	err := s.table.Scan(prefix, from, func(key string, value []byte) bool {
		if len(key) != len(indexPrefix)+1+hashSize {
			failure = fmt.Errorf("%w: index key %q", api.ErrDamaged, key)
		} else if failure = ctx.Err(); failure == nil {
			id := api.BlobID{Level: api.Level(key[len(indexPrefix)])}
			copy(id.Hash[:], key[len(indexPrefix)+1:])
			failure = visit(id, value)
		}
		return failure == nil
	})
	return cmp.Or(err, failure)
}
