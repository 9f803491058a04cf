package kv

import (
	"strings"

	"github.com/google/btree"
)

// entry is a key's value, or its removal.
type entry struct {
	key     string
	value   []byte
	deleted bool
	fresh   bool // no older layer has the key, so removing it needs no tombstone
}

// entryOverhead is about what an entry costs beyond its bytes, in memory or on disk.
const entryOverhead = 64

func (e entry) size() int64 { return int64(len(e.key) + len(e.value) + entryOverhead) }

// tree holds entries in memory. A nil tree is empty.
type tree = btree.BTreeG[entry]

// Trees share one empty free list, which spares each an allocation.
var noFreeList = btree.NewFreeListG[entry](0)

func newTree() *tree {
	return btree.NewWithFreeListG(16, func(a, b entry) bool { return a.key < b.key }, noFreeList)
}

func lookup(t *tree, key string) (entry, bool) {
	if t == nil {
		return entry{}, false
	}
	return t.Get(entry{key: key})
}

// cursor reads a range of a tree, a few entries at a time.
type cursor struct {
	tree   *tree // nil once the batch holds the last of the range
	prefix string
	next   string
	batch  []entry
}

const cursorBatch = 32

func newCursor(t *tree, prefix, from string) *cursor {
	c := &cursor{tree: t, prefix: prefix, next: max(prefix, from)}
	c.fill()
	return c
}

// detach isolates the cursor from later changes to its tree. A short range has been read
// already and needs no clone, which saves the tree's writer from copying nodes.
func (c *cursor) detach() *cursor {
	if c.tree != nil {
		c.tree = c.tree.Clone()
	}
	return c
}

func (c *cursor) fill() {
	source := c.tree
	if source == nil {
		return
	}
	c.tree = nil
	source.AscendGreaterOrEqual(entry{key: c.next}, func(e entry) bool {
		if !strings.HasPrefix(e.key, c.prefix) {
			return false
		}
		if len(c.batch) == cursorBatch {
			c.tree, c.next = source, e.key
			return false
		}
		c.batch = append(c.batch, e)
		return true
	})
}

func (c *cursor) pop() entry {
	first := c.batch[0]
	if c.batch = c.batch[1:]; len(c.batch) == 0 {
		c.fill()
	}
	return first
}

type (
	visitor = func(key string, value []byte) bool
	// scanner visits a range that is already chosen.
	scanner func(visitor) error
)

func scanNothing(visitor) error { return nil }

// over lays the cursor's entries over those of an older source.
func (c *cursor) over(older scanner) scanner {
	if len(c.batch) == 0 {
		return older
	}
	return func(visit visitor) error {
		more := true
		err := older(func(key string, value []byte) bool {
			for more && len(c.batch) > 0 && c.batch[0].key <= key {
				e := c.pop()
				more = e.deleted || visit(e.key, e.value)
				if e.key == key {
					return more
				}
			}
			more = more && visit(key, value)
			return more
		})
		for err == nil && more && len(c.batch) > 0 {
			e := c.pop()
			more = e.deleted || visit(e.key, e.value)
		}
		return err
	}
}
