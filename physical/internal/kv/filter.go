package kv

import (
	"hash/maphash"
	"math/bits"
	"sync/atomic"

	"ficus/physical/internal/kv/badgerfile"
)

// Bulk work mostly looks up keys that are not there, and each miss takes as long as reading
// ten keys in a scan. So once a table's misses have cost about as much as a scan, it scans its
// keys into a Bloom filter, and maintains that until it is full or the table is idle.

const (
	keysPerMiss = 8
	minMisses   = 256
	// keysPerWord gives about one false hit in 200 when the filter is full.
	keysPerWord = 4
	minCapacity = 1 << 18
)

// filter is a Bloom filter of a table's keys.
type filter struct {
	seed  maphash.Seed
	words []atomic.Uint64
	room  atomic.Int64
	// whole says that every key of the table has been added.
	whole atomic.Bool
}

func newFilter(keys int64) *filter {
	capacity := max(minCapacity, 3*keys)
	f := &filter{seed: maphash.MakeSeed(), words: make([]atomic.Uint64, capacity/keysPerWord)}
	f.room.Store(capacity)
	return f
}

// locate puts all of a key's bits in one word, so that it costs one cache miss.
func (f *filter) locate(hash uint64) (word *atomic.Uint64, mask uint64) {
	index, _ := bits.Mul64(hash, uint64(len(f.words)))
	for range 5 {
		mask, hash = mask|1<<(hash%64), hash>>6
	}
	return &f.words[index], mask
}

func (f *filter) add(hash uint64) {
	if word, mask := f.locate(hash); word.Load()&mask != mask {
		word.Or(mask)
		f.room.Add(-1)
	}
}

func (f *filter) addEntry(e entry) bool {
	if !e.deleted {
		f.add(maphash.String(f.seed, e.key))
	}
	return true
}

// excludes reports whether the table surely lacks a key.
func (f *filter) excludes(key string) bool {
	if f == nil || !f.whole.Load() {
		return false
	}
	word, mask := f.locate(maphash.String(f.seed, key))
	return word.Load()&mask != mask
}

// missed counts a lookup that the disk answered with nothing.
func (t *Table) missed() {
	if misses := t.disk.misses.Add(1); misses%minMisses != 0 {
		return
	}
	var keys int64
	for _, info := range t.disk.db.reader.current.Load().files {
		keys += int64(info.KeyCount)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if old := t.filter; t.disk.misses.Load() < keys/keysPerMiss || old != nil && (old.room.Load() > 0 || !old.whole.Load()) {
		return
	}
	at := t.at
	if t.disk.db.enter(at) != nil {
		return
	}
	// From here on Commit adds what it writes, and the scan has the rest.
	f := newFilter(keys + int64(t.active.Len()))
	t.filter = f
	t.disk.misses.Store(0)
	if t.active.Ascend(f.addEntry); t.frozen != nil {
		t.frozen.Ascend(f.addEntry)
	}
	go func() {
		defer t.disk.db.leave(at)
		// After a failure it stays unused, and reads report the cause.
		f.whole.Store(t.disk.addKeys(f, at) == nil)
	}()
}

func (d *diskTable) addKeys(f *filter, at version) error {
	return d.db.scan(d.keySpace, d.keySpace, at, func(write badgerfile.Write) bool {
		f.add(maphash.String(f.seed, write.Key[len(d.keySpace):]))
		return true
	})
}

// Rest frees the caches of a table that has become idle.
func (t *Table) Rest() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.filter = nil; t.disk != nil {
		t.disk.db.reader.cache.Clear()
	}
}
