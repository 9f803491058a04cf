package badgerfile

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"iter"
	"os"
	"sort"

	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/badger/v4/y"
	"google.golang.org/protobuf/proto"

	"ficus/api"
)

// This file decodes Badger's table files. Its own check panics on the first bad
// block, and would map the whole database into resident memory.

// verifyTableFile checks a table's index and blocks, and returns its last version.
func verifyTableFile(path string) (Version, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return 0, NameDamage(path, err)
	}
	index, _ := tableIndex(data)
	if index == nil {
		return 0, fmt.Errorf("%w: the index of %s", api.ErrDamaged, path)
	}
	var place fb.BlockOffset
	for i := range index.OffsetsLength() {
		index.Offsets(&place, i)
		if _, ok := parseBlockAt(cutBlock(data, &place), &place); !ok {
			return 0, fmt.Errorf("%w: block %d of %s", api.ErrDamaged, i, path)
		}
	}
	return Version(index.MaxVersion()), nil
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
	maxBlock      = 512 << 10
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

// cutBlock returns the bytes of a block, or none if the table is too short.
func cutBlock(data []byte, place *fb.BlockOffset) []byte {
	if start, end := int(place.Offset()), int(place.Offset())+int(place.Len()); end <= len(data) {
		return data[start:end]
	}
	return nil
}

// block is one that has passed its checksum.
type block struct {
	entries, offsets []byte
	base             []byte // the first key, of which later ones leave out a prefix
}

func parseBlock(data []byte) (b block, ok bool) {
	body, sum := cutTrailer(data)
	if len(body) < 4 || !matches(body, sum) {
		return b, false
	}
	end := len(body) - 4
	size := end - 4*int(binary.BigEndian.Uint32(body[end:]))
	if size < 0 || size == end {
		return b, false
	}
	b = block{entries: body[:size], offsets: body[size:end]}
	b.base, _, ok = b.entry(0, nil)
	return b, ok
}

// parseBlockAt also refuses a sound block that belongs elsewhere.
func parseBlockAt(data []byte, place *fb.BlockOffset) (block, bool) {
	b, ok := parseBlock(data)
	return b, ok && bytes.Equal(b.base, place.KeyBytes())
}

func (b block) len() int { return len(b.offsets) / 4 }

// valueAt is where an entry's value starts: past the flags, and an expiry of zero.
const valueAt = 3

// entry appends a key with its version to buffer, and returns what follows it in the block.
func (b block) entry(i int, buffer []byte) (key, rest []byte, ok bool) {
	start, end := int(binary.NativeEndian.Uint32(b.offsets[4*i:])), len(b.entries)
	if i+1 < b.len() {
		end = int(binary.NativeEndian.Uint32(b.offsets[4*i+4:]))
	}
	if start+4 > end || end > len(b.entries) {
		return nil, nil, false
	}
	data := b.entries[start:end:end]
	shared, own := int(binary.NativeEndian.Uint16(data)), int(binary.NativeEndian.Uint16(data[2:]))
	if shared > len(b.base) || 4+own+valueAt > len(data) || shared+own <= 8 {
		return nil, nil, false
	}
	return append(append(buffer, b.base[:shared]...), data[4:4+own]...), data[4+own:], true
}

const usualKey = 128

func (b block) write(i int) (Write, bool) {
	key, rest, ok := b.entry(i, make([]byte, 0, usualKey))
	if !ok {
		return Write{}, false
	}
	return newWrite(key, rest[0], rest[valueAt:]), true
}

// search returns the first entry at or after a key with its version, or else one that is malformed.
func (b block) search(sought []byte) int {
	buffer := make([]byte, 0, usualKey)
	return sort.Search(b.len(), func(i int) bool {
		key, _, ok := b.entry(i, buffer)
		return !ok || y.CompareKeys(key, sought) >= 0
	})
}

// decodeBlock returns the entries of a block, or none if it is damaged.
func decodeBlock(data []byte) (writes []Write) {
	b, ok := parseBlock(data)
	for i := 0; ok && i < b.len(); i++ {
		writes = append(writes, Write{})
		writes[i], ok = b.write(i)
	}
	if !ok {
		return nil
	}
	return writes
}

// intactBlocks finds a table's blocks by its index or, if that is nil, by their checksums alone.
func intactBlocks(index *fb.TableIndex, data []byte) iter.Seq2[int, int] {
	return func(yield func(start, end int) bool) {
		if index == nil {
			for start, end := nextBlock(data, 0); end > 0 && yield(start, end); {
				start, end = nextBlock(data, end)
			}
			return
		}
		var place fb.BlockOffset
		for i := range index.OffsetsLength() {
			index.Offsets(&place, i)
			if _, ok := parseBlockAt(cutBlock(data, &place), &place); ok && !yield(int(place.Offset()), int(place.Offset()+place.Len())) {
				return
			}
		}
	}
}
