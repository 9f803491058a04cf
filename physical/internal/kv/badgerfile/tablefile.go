package badgerfile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sort"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"

	"ficus/api"
)

// Table reads one of Badger's tables. Its index and Bloom filter are verified once
// and kept in memory, and each block is verified as it is read.
type Table struct {
	badger.TableInfo
	file  *os.File
	index *fb.TableIndex
	bloom y.Filter
	cache *BlockCache
}

// OpenTable opens a table that Badger lists, and verifies its index.
func OpenTable(dir string, info badger.TableInfo, cache *BlockCache) (*Table, error) {
	path := table.NewFilename(info.ID, dir)
	file, err := os.Open(path)
	if err != nil {
		return nil, NameDamage(path, err)
	}
	size, err := file.Seek(0, io.SeekEnd)
	// The index is followed by its length, a checksum, and the checksum's length.
	tail := make([]byte, min(size, int64(info.IndexSz+4+maxEncodedSum+4)))
	if err == nil {
		_, err = file.ReadAt(tail, size-int64(len(tail)))
	}
	index, _ := tableIndex(tail)
	if err == nil && (index == nil || index.MaxVersion() != info.MaxVersion || index.KeyCount() != info.KeyCount) {
		err = fmt.Errorf("%w: the index of %s", api.ErrDamaged, path)
	}
	if err != nil {
		return nil, errors.Join(NameDamage(path, err), file.Close())
	}
	return &Table{info, file, index, index.BloomFilterBytes(), cache}, nil
}

// Path names the table's file.
func (t *Table) Path() string { return t.file.Name() }

// Close closes the file.
func (t *Table) Close() error { return t.file.Close() }

// MayContain consults the table's Bloom filter, given the y.Hash of a key.
func (t *Table) MayContain(hash uint32) bool { return len(t.bloom) == 0 || t.bloom.MayContain(hash) }

func (t *Table) readBlock(number int) (block, error) {
	var place fb.BlockOffset
	t.index.Offsets(&place, number)
	data := make([]byte, place.Len())
	if _, err := t.file.ReadAt(data, int64(place.Offset())); err != nil {
		return block{}, NameDamage(t.file.Name(), err)
	}
	b, ok := parseBlockAt(data, &place)
	if !ok {
		return b, t.damaged(number)
	}
	return b, nil
}

func (t *Table) damaged(number int) error {
	return fmt.Errorf("%w: block %d of %s", api.ErrDamaged, number, t.file.Name())
}

// blockFor returns the last block that starts at or before a key with its version.
func (t *Table) blockFor(key []byte) int {
	var place fb.BlockOffset
	return max(0, sort.Search(t.index.OffsetsLength(), func(i int) bool {
		t.index.Offsets(&place, i)
		return y.CompareKeys(place.KeyBytes(), key) > 0
	})-1)
}

// tableCursor reads a table in order.
type tableCursor struct {
	table         *Table
	number, entry int
	block         block
}

// seek finds the first write at or after a key with its version.
func (t *Table) seek(key []byte) (c tableCursor, err error) {
	c = tableCursor{table: t, number: t.blockFor(key)}
	if c.block, err = t.cache.read(t, c.number); err == nil {
		c.entry = c.block.search(key)
	}
	return c, err
}

// next reports the end only after the last entry of the last block that the index lists.
func (c *tableCursor) next() (write Write, ok bool, err error) {
	if c.entry == c.block.len() {
		if c.number+1 == c.table.index.OffsetsLength() {
			return write, false, nil
		}
		c.number, c.entry = c.number+1, 0
		if c.block, err = c.table.readBlock(c.number); err != nil {
			return write, false, err
		}
	}
	if write, ok = c.block.write(c.entry); !ok {
		return write, false, c.table.damaged(c.number)
	}
	c.entry++
	return write, true, nil
}

const (
	cachedBlocks   = 1024
	maxCachedBlock = 8 << 10
)

// BlockCache keeps verified blocks at which lookups began. Each has one slot that it can take.
type BlockCache [cachedBlocks]atomic.Pointer[cachedBlock]

type cachedBlock struct {
	table  uint64
	number int
	block
}

func (c *BlockCache) read(t *Table, number int) (block, error) {
	const spread = 633 // so that the first blocks of tables do not meet
	slot := &c[(t.ID*spread+uint64(number))%cachedBlocks]
	if cached := slot.Load(); cached != nil && cached.table == t.ID && cached.number == number {
		return cached.block, nil
	}
	b, err := t.readBlock(number)
	if err == nil && len(b.entries) <= maxCachedBlock {
		slot.Store(&cachedBlock{t.ID, number, b})
	}
	return b, err
}

// Clear empties the cache.
func (c *BlockCache) Clear() {
	for i := range c {
		c[i].Store(nil)
	}
}

// Level is tables that do not overlap, in the order of their keys.
type Level []*Table

// From drops the tables that end before a key with its version.
func (l Level) From(key []byte) Level {
	return l[sort.Search(len(l), func(i int) bool { return y.CompareKeys(l[i].Right, key) >= 0 }):]
}

// Source reads from a key with its version on.
func (l Level) Source(key []byte) Source {
	var cursor tableCursor
	return func() (write Write, ok bool, err error) {
		for ; len(l) > 0; l = l[1:] {
			if cursor.table != l[0] {
				if cursor, err = l[0].seek(key); err != nil {
					break
				}
			}
			if write, ok, err = cursor.next(); ok || err != nil {
				break
			}
		}
		return write, ok, err
	}
}
