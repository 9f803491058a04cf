package kv

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"slices"

	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/pb"
	"google.golang.org/protobuf/proto"

	"ficus/api"
)

// This file reads Badger's table files. Its own check panics on the first bad
// block, and would map the whole database into resident memory.

// verifyTableFile checks a table's index and blocks, and returns its last version.
func verifyTableFile(path string) (version, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return 0, NameDamage(path, err)
	}
	index, _ := tableIndex(data)
	if index == nil {
		return 0, fmt.Errorf("%w: the index of %s", api.ErrDamaged, path)
	}
	var block fb.BlockOffset
	for i := range index.OffsetsLength() {
		index.Offsets(&block, i)
		start, end := int(block.Offset()), int(block.Offset())+int(block.Len())
		if end > len(data) || !matches(cutTrailer(data[start:end])) {
			return 0, fmt.Errorf("%w: block %d of %s", api.ErrDamaged, i, path)
		}
	}
	return version(index.MaxVersion()), nil
}

// tableIndex returns a table's index, or nil if that is damaged, and its blocks.
func tableIndex(data []byte) (index *fb.TableIndex, blocks []byte) {
	rest, sum := cutTrailer(data)
	if blocks, encoded := cutTrailer(rest); matches(encoded, sum) {
		return fb.GetRootAsTableIndex(encoded, 0), blocks
	}
	return nil, data
}

// cutTrailer splits off a last field that is followed by its length.
func cutTrailer(data []byte) (rest, field []byte) {
	end := len(data) - 4
	if end < 0 {
		return nil, nil
	}
	start := end - int(binary.BigEndian.Uint32(data[end:]))
	if start < 0 {
		return nil, nil
	}
	return data[:start], data[start:end]
}

func matches(data, encodedSum []byte) bool {
	var sum pb.Checksum
	return len(data) > 0 && proto.Unmarshal(encodedSum, &sum) == nil &&
		sum.Algo == pb.Checksum_CRC32C && sum.Sum == uint64(crc32.Checksum(data, castagnoli))
}

// A block is entries, their offsets, a count, a checksum, and the checksum's length.
const (
	maxBlock      = 2 * partSize
	maxEncodedSum = 6
)

// nextBlock finds the first intact block from an offset on, by its checksum alone.
// It returns an end of 0 if there is none.
func nextBlock(data []byte, from int) (start, end int) {
	for end = from + 4; end <= len(data); end++ {
		if length := binary.BigEndian.Uint32(data[end-4:]); length == 0 || length > maxEncodedSum {
			continue
		}
		body, sum := cutTrailer(data[from:end])
		if len(body) < 4 || sum[0] != 0x10 { // the tag of pb.Checksum.Sum
			continue
		}
		for start = max(0, len(body)-maxBlock); start < len(body)-4; start++ {
			// A block's first key shares nothing with another, and has a version.
			if body[start]|body[start+1] == 0 && binary.NativeEndian.Uint16(body[start+2:]) > 8 && matches(body[start:], sum) {
				return from + start, end
			}
		}
	}
	return 0, 0
}

// decodeBlock returns the entries of a block, or none if it is damaged.
func decodeBlock(block []byte) (writes []versioned) {
	body, sum := cutTrailer(block)
	if len(body) < 4 || !matches(body, sum) {
		return nil
	}
	count := int(binary.BigEndian.Uint32(body[len(body)-4:]))
	size := len(body) - 4 - 4*count
	var base []byte
	for i := 0; i < count && size >= 0; i++ {
		start, end := int(binary.NativeEndian.Uint32(body[size+4*i:])), size
		if i+1 < count {
			end = int(binary.NativeEndian.Uint32(body[size+4*i+4:]))
		}
		if start+4 > end || end > size {
			return nil
		}
		shared, metaAt := int(binary.NativeEndian.Uint16(body[start:])), start+4+int(binary.NativeEndian.Uint16(body[start+2:]))
		valueAt := metaAt + 3 // past the flags, and an expiry of zero
		if shared > len(base) || valueAt > end || shared+metaAt-start-4 <= 8 {
			return nil
		}
		key := slices.Concat(base[:shared], body[start+4:metaAt])
		if i == 0 {
			base = key
		}
		writes = append(writes, newVersioned(key, body[metaAt], body[valueAt:end]))
	}
	return writes
}
