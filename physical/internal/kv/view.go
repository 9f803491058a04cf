package kv

import (
	"slices"
	"strings"

	"github.com/dgraph-io/badger/v4/y"
	"github.com/google/btree"

	"ficus/physical/internal/kv/badgerfile"
)

// view is all of the database at one moment. It never changes.
type view struct {
	// recent has the writes that are in no table yet.
	recent *btree.BTreeG[badgerfile.Write]
	*tableSet
}

// tableSet is the table files at one moment.
type tableSet struct {
	files []*badgerfile.Table
	// levels has the later writes first. Each level-0 table is a level of its own.
	levels  []badgerfile.Level
	flushed version
}

// newTableSet needs the files sorted by level, and then by id.
func newTableSet(files []*badgerfile.Table) *tableSet {
	s := &tableSet{files: files}
	for i, t := range files {
		switch s.flushed = max(s.flushed, version(t.MaxVersion)); {
		case t.Level == 0:
			s.levels = slices.Insert(s.levels, 0, badgerfile.Level{t})
		case i > 0 && t.Level == files[i-1].Level:
			s.levels[len(s.levels)-1] = append(s.levels[len(s.levels)-1], t)
		default:
			s.levels = append(s.levels, badgerfile.Level{t})
		}
	}
	for _, l := range s.levels {
		slices.SortFunc(l, func(a, b *badgerfile.Table) int { return y.CompareKeys(a.Left, b.Left) })
	}
	return s
}

// get returns the latest write of a key up to a version. Its version is 0 if there is none.
func (v *view) get(key string, at version) (latest badgerfile.Write, err error) {
	v.recent.AscendGreaterOrEqual(badgerfile.Write{Key: key, At: at}, func(write badgerfile.Write) bool {
		if write.Key == key {
			latest = write
		}
		return false
	})
	if latest.At > 0 {
		return latest, nil
	}
	sought := y.KeyWithTs([]byte(key), uint64(at))
	hash := y.Hash(y.ParseKey(sought))
	for _, l := range v.levels {
		if l = l.From(sought); len(l) == 0 || version(l[0].MaxVersion) <= latest.At || !l[0].MayContain(hash) {
			continue
		}
		write, ok, err := l.Source(sought)()
		if err != nil {
			return badgerfile.Write{}, err
		}
		if ok && write.Key == key && write.At > latest.At {
			latest = write
		}
	}
	return latest, nil
}

// scan is badgerfile.Merge, over the keys with a prefix from one on.
func (v *view) scan(prefix, from string, at version, visit func(badgerfile.Write) bool) error {
	sought := y.KeyWithTs([]byte(from), uint64(at))
	sources := append(make([]badgerfile.Source, 0, 1+len(v.levels)), v.recentFrom(prefix, badgerfile.Write{Key: from, At: at}))
	for _, l := range v.levels {
		if l = l.From(sought); len(l) > 0 {
			sources = append(sources, l.Source(sought))
		}
	}
	return badgerfile.Merge(sources, prefix, at, visit)
}

func (v *view) recentFrom(prefix string, next badgerfile.Write) badgerfile.Source {
	var batch []badgerfile.Write
	read, more := 0, true
	return func() (badgerfile.Write, bool, error) {
		if read == len(batch) && more {
			batch, read, more = batch[:0], 0, false
			v.recent.AscendGreaterOrEqual(next, func(write badgerfile.Write) bool {
				if !strings.HasPrefix(write.Key, prefix) {
					return false
				}
				if next, more = write, len(batch) == cursorBatch; !more {
					batch = append(batch, write)
				}
				return !more
			})
		}
		if read == len(batch) {
			return badgerfile.Write{}, false, nil
		}
		read++
		return batch[read-1], true, nil
	}
}
