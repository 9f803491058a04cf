// Package cache keeps blobs that were read from other members, one file each,
// within a limit. Nothing depends on an entry: none is synced, each is checked
// against its hash when it is read, and a failure of the disk is only a miss.
package cache

import (
	"container/list"
	"encoding/hex"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"ficus/api"
	"ficus/physical/internal/blob"
)

// block is the unit in which a file takes room on a disk.
const block = 4096

// Cache drops what was used longest ago. It is safe for concurrent use, and a nil
// one holds nothing.
type Cache struct {
	dir string

	mu          sync.Mutex
	entries     map[api.Hash]*list.Element // nil until the folder has been read
	order       list.List                  // of entry, the latest used last
	size, limit int64
	closed      bool
}

// owner is the start of the hash of the content for which a blob was fetched.
type owner [8]byte

type entry struct {
	hash  api.Hash
	owner owner
	size  int64
}

// New returns the cache in dir, whose parent must exist. It does no I/O.
func New(dir string, limit int64) *Cache { return &Cache{dir: dir, limit: limit} }

func ownerOf(root api.Ref) owner { return owner(root.Hash[:]) }

func onDisk(bytes int64) int64 { return (bytes + block - 1) / block * block }

func (c *Cache) path(e entry) string {
	return filepath.Join(c.dir, hex.EncodeToString(e.hash[:])+"-"+hex.EncodeToString(e.owner[:]))
}

// lock also reads the folder, once. A file's time is when it was last used.
func (c *Cache) lock() {
	if c.mu.Lock(); c.entries != nil {
		return
	}
	c.entries = map[api.Hash]*list.Element{}
	names, _ := os.ReadDir(c.dir)
	var files []fs.FileInfo
	for _, name := range names {
		if info, err := name.Info(); err == nil {
			files = append(files, info)
		}
	}
	slices.SortFunc(files, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	for _, file := range files {
		raw, err := hex.DecodeString(strings.Replace(file.Name(), "-", "", 1))
		if err == nil && len(raw) == len(api.Hash{})+len(owner{}) && c.entries[api.Hash(raw)] == nil {
			c.add(entry{api.Hash(raw), owner(raw[len(api.Hash{}):]), onDisk(file.Size())})
		} else {
			_ = os.Remove(filepath.Join(c.dir, file.Name()))
		}
	}
	c.shrink(c.limit)
}

func (c *Cache) add(e entry) {
	c.entries[e.hash] = c.order.PushBack(e)
	c.size += e.size
}

func (c *Cache) remove(element *list.Element) {
	e := c.order.Remove(element).(entry)
	delete(c.entries, e.hash)
	c.size -= e.size
	_ = os.Remove(c.path(e))
}

func (c *Cache) shrink(size int64) {
	for c.size > size && c.order.Len() > 0 {
		c.remove(c.order.Front())
	}
}

// find returns a blob's file, and marks it as just used.
func (c *Cache) find(id api.BlobID) (path string, found bool) {
	if c == nil {
		return "", false
	}
	c.lock()
	defer c.mu.Unlock()
	element := c.entries[id.Hash]
	if element == nil {
		return "", false
	}
	c.order.MoveToBack(element)
	return c.path(element.Value.(entry)), true
}

// Has reports whether Get is likely to succeed.
func (c *Cache) Has(id api.BlobID) bool {
	_, found := c.find(id)
	return found
}

// Get returns a blob's checked bytes, or nil.
func (c *Cache) Get(id api.BlobID) []byte {
	path, found := c.find(id)
	if !found {
		return nil
	}
	if data, err := os.ReadFile(path); err == nil && blob.Check(id, data) == nil {
		_ = os.Chtimes(path, time.Time{}, time.Now())
		return data
	}
	c.lock()
	defer c.mu.Unlock()
	if element := c.entries[id.Hash]; element != nil {
		c.remove(element)
	}
	return nil
}

// Put adds a blob of the content root.
func (c *Cache) Put(root api.Ref, id api.BlobID, data []byte) {
	if c == nil {
		return
	}
	c.lock()
	defer c.mu.Unlock()
	e := entry{id.Hash, ownerOf(root), onDisk(int64(len(data)))}
	if c.closed || e.size > c.limit || c.entries[e.hash] != nil {
		return
	}
	if c.shrink(c.limit - e.size); c.size == 0 {
		_ = os.Mkdir(c.dir, 0o700)
	}
	if c.add(e); os.WriteFile(c.path(e), data, 0o600) != nil {
		c.remove(c.order.Back())
	}
}

// Holding returns a test for whether any blob is cached for a root.
func (c *Cache) Holding() func(root api.Ref) bool {
	owners := map[owner]bool{}
	if c != nil {
		c.lock()
		defer c.mu.Unlock()
		for _, element := range c.entries {
			owners[element.Value.(entry).owner] = true
		}
	}
	return func(root api.Ref) bool { return owners[ownerOf(root)] }
}

// Forget drops all that was put for some roots, and returns the bytes freed.
func (c *Cache) Forget(roots []api.Ref) (freed int64) {
	if c == nil {
		return 0
	}
	owners := map[owner]bool{}
	for _, root := range roots {
		owners[ownerOf(root)] = true
	}
	c.lock()
	defer c.mu.Unlock()
	before := c.size
	for _, element := range c.entries {
		if owners[element.Value.(entry).owner] {
			c.remove(element)
		}
	}
	return before - c.size
}

// SetLimit changes how many bytes of the disk the cache may take.
func (c *Cache) SetLimit(limit int64) {
	if c != nil {
		c.lock()
		defer c.mu.Unlock()
		c.limit = limit
		c.shrink(limit)
	}
}

// Shed frees at least the given bytes if it can, and returns how many it freed.
func (c *Cache) Shed(bytes int64) (freed int64) {
	if c == nil {
		return 0
	}
	c.lock()
	defer c.mu.Unlock()
	before := c.size
	c.shrink(before - bytes)
	return before - c.size
}

// Size returns the bytes that the cache takes on disk.
func (c *Cache) Size() int64 {
	if c == nil {
		return 0
	}
	c.lock()
	defer c.mu.Unlock()
	return c.size
}

// Close ends all writing.
func (c *Cache) Close() {
	if c != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.closed = true
	}
}
