package kv

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/google/btree"

	"ficus/physical/internal/kv/badgerfile"
)

// reader keeps a view of what Badger has written. Badger's own reads cannot be
// trusted: they take a damaged block for the end of its table and report nothing, and
// a damaged index or Bloom filter makes them miss keys, or ends the process.
type reader struct {
	dir     string
	badger  *badger.DB
	cache   badgerfile.BlockCache
	current atomic.Pointer[view]
	// locked says that Badger panicked with a lock held, and can no longer be closed.
	locked atomic.Bool

	mu sync.Mutex // held to replace current
}

func newRecent() *btree.BTreeG[badgerfile.Write] {
	return btree.NewG(16, func(a, b badgerfile.Write) bool { return badgerfile.Compare(a, b) < 0 })
}

func openReader(dir string, from *badger.DB) (*reader, error) {
	r := &reader{dir: dir, badger: from}
	r.current.Store(&view{newRecent(), newTableSet(nil)})
	return r, r.refresh()
}

// add notes a transaction that Badger has committed.
func (r *reader) add(batch []record, at version) {
	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.current.Load()
	recent := old.recent.Clone()
	for _, write := range batch {
		recent.ReplaceOrInsert(badgerfile.Write{Key: string(write.key), Value: write.value, Deleted: write.value == nil, At: at})
	}
	r.current.Store(&view{recent, old.tableSet})
}

// read runs a call on the current view, and again if a compaction took its tables away.
func (r *reader) read(call func(*view) error) error {
	for {
		seen := r.current.Load()
		err := call(seen)
		if err == nil {
			return nil
		}
		if failed := r.refresh(); failed != nil || r.current.Load().tableSet == seen.tableSet {
			return cmp.Or(failed, err)
		}
	}
}

// refresh opens the tables that Badger has now, and closes those that it has dropped.
func (r *reader) refresh() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	var tried []badger.TableInfo
	for failed := error(nil); ; {
		var listed []badger.TableInfo
		// This reads the start of each index through its mapping.
		if err := guard(func() error { listed = r.badger.Tables(); return nil }); err != nil {
			r.locked.Store(true)
			return fmt.Errorf("read the index of a table in %s: %w", r.dir, err)
		}
		// Badger removes a table only once it has stopped listing it.
		if failed != nil && slices.EqualFunc(listed, tried, func(a, b badger.TableInfo) bool { return a.ID == b.ID }) {
			return failed
		}
		if tried, failed = listed, r.replaceTables(listed); failed == nil {
			return nil
		}
	}
}

func (r *reader) replaceTables(listed []badger.TableInfo) error {
	old := r.current.Load()
	unused := map[uint64]*badgerfile.Table{}
	for _, t := range old.files {
		unused[t.ID] = t
	}
	var files, opened []*badgerfile.Table
	for _, info := range listed {
		t := unused[info.ID]
		if delete(unused, info.ID); t == nil {
			var err error
			if t, err = badgerfile.OpenTable(r.dir, info, &r.cache); err != nil {
				return errors.Join(err, closeTables(opened))
			}
			opened = append(opened, t)
		}
		files = append(files, t)
	}
	if slices.Equal(files, old.files) {
		return nil
	}
	next := &view{old.recent, newTableSet(files)}
	if next.flushed > old.flushed {
		next.recent = newRecent()
		old.recent.Ascend(func(write badgerfile.Write) bool {
			if write.At > next.flushed {
				next.recent.ReplaceOrInsert(write)
			}
			return true
		})
	}
	r.current.Store(next)
	return closeTables(slices.Collect(maps.Values(unused)))
}

func (r *reader) close() error { return closeTables(r.current.Load().files) }

func closeTables(files []*badgerfile.Table) (err error) {
	for _, t := range files {
		err = errors.Join(err, t.Close())
	}
	return err
}
