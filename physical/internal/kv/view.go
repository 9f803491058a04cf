package kv

import (
	"slices"
	"sort"
	"strings"

	"github.com/dgraph-io/badger/v4/y"
	"github.com/google/btree"
)

// view is all of the database at one moment. It never changes.
type view struct {
	// recent has the writes that are in no table yet.
	recent *btree.BTreeG[versioned]
	*tableSet
}

// tableSet is the table files at one moment.
type tableSet struct {
	files []*tableFile
	// levels has the later writes first. Each level-0 table is a level of its own.
	levels  []level
	flushed version
}

// level is tables in the order of their keys, which do not overlap.
type level []*tableFile

// newTableSet needs the files sorted by level, and then by id.
func newTableSet(files []*tableFile) *tableSet {
	s := &tableSet{files: files}
	for i, t := range files {
		switch s.flushed = max(s.flushed, version(t.MaxVersion)); {
		case t.Level == 0:
			s.levels = slices.Insert(s.levels, 0, level{t})
		case i > 0 && t.Level == files[i-1].Level:
			s.levels[len(s.levels)-1] = append(s.levels[len(s.levels)-1], t)
		default:
			s.levels = append(s.levels, level{t})
		}
	}
	for _, l := range s.levels {
		slices.SortFunc(l, func(a, b *tableFile) int { return y.CompareKeys(a.Left, b.Left) })
	}
	return s
}

// from drops the tables that end before a key with its version.
func (l level) from(key []byte) level {
	return l[sort.Search(len(l), func(i int) bool { return y.CompareKeys(l[i].Right, key) >= 0 }):]
}

// source reads from a key with its version on.
func (l level) source(key []byte) source {
	var cursor tableCursor
	return func() (write versioned, ok bool, err error) {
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

// get returns the latest write of a key up to a version. Its version is 0 if there is none.
func (v *view) get(key string, at version) (latest versioned, err error) {
	v.recent.AscendGreaterOrEqual(versioned{entry{key: key}, at}, func(write versioned) bool {
		if write.key == key {
			latest = write
		}
		return false
	})
	if latest.at > 0 {
		return latest, nil
	}
	sought := y.KeyWithTs([]byte(key), uint64(at))
	hash := y.Hash(y.ParseKey(sought))
	for _, l := range v.levels {
		if l = l.from(sought); len(l) == 0 || version(l[0].MaxVersion) <= latest.at || len(l[0].bloom) > 0 && !l[0].bloom.MayContain(hash) {
			continue
		}
		write, ok, err := l.source(sought)()
		if err != nil {
			return versioned{}, err
		}
		if ok && write.key == key && write.at > latest.at {
			latest = write
		}
	}
	return latest, nil
}

// scan is merge, over the keys with a prefix from one on.
func (v *view) scan(prefix, from string, at version, visit func(versioned) bool) error {
	sought := y.KeyWithTs([]byte(from), uint64(at))
	sources := append(make([]source, 0, 1+len(v.levels)), v.recentFrom(prefix, versioned{entry{key: from}, at}))
	for _, l := range v.levels {
		if l = l.from(sought); len(l) > 0 {
			sources = append(sources, l.source(sought))
		}
	}
	return merge(sources, prefix, at, visit)
}

func (v *view) recentFrom(prefix string, next versioned) source {
	var batch []versioned
	read, more := 0, true
	return func() (versioned, bool, error) {
		if read == len(batch) && more {
			batch, read, more = batch[:0], 0, false
			v.recent.AscendGreaterOrEqual(next, func(write versioned) bool {
				if !strings.HasPrefix(write.key, prefix) {
					return false
				}
				if next, more = write, len(batch) == cursorBatch; !more {
					batch = append(batch, write)
				}
				return !more
			})
		}
		if read == len(batch) {
			return versioned{}, false, nil
		}
		read++
		return batch[read-1], true, nil
	}
}
