package badgerfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"ficus/api"
)

// Salvage reads what is intact in a damaged database. It is not safe for concurrent use.
type Salvage struct {
	runs   []run
	losses []loss
	last   Version // in the tables
}

// run is writes in the order of their keys, the latest of each key first.
type run []*segment

// segment is a block of a table file, or else the whole log.
type segment struct {
	path           string
	offset, length int
	lastKey        string
	writes         []Write // only the log's stay in memory
}

// loss is a range of keys whose writes up to a version may have been destroyed.
type loss struct {
	from, to string
	upTo     Version
}

func lossOfAnything(upTo Version) loss { return loss{"", HeadKey, upTo} }

// OpenSalvage finds the intact blocks and log entries in dir, which may be missing.
func OpenSalvage(dir string) (*Salvage, error) {
	w := &Salvage{}

	paths, err := FilesIn(dir, ".sst")
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	listed, err := listedTables(dir)
	if err != nil && !errors.Is(err, api.ErrDamaged) {
		return nil, err
	}
	trusted := err == nil
	if !trusted && len(paths) == 0 || slices.ContainsFunc(listed, func(path string) bool { return !slices.Contains(paths, path) }) {
		w.losses, trusted = append(w.losses, lossOfAnything(Latest)), false
	}
	if !trusted {
		listed = paths
	}
	for _, path := range listed {
		if err := w.addTable(path); err != nil {
			return nil, err
		}
	}
	flushed := w.last
	for _, path := range paths {
		if slices.Contains(listed, path) {
			continue
		}
		// Other unlisted tables are left over from a compaction, and may hold deleted keys.
		if last, err := verifyTableFile(path); err == nil && last > flushed {
			if err := w.addTable(path); err != nil {
				return nil, err
			}
		}
	}
	return w, w.addLogs(dir)
}

func (w *Salvage) addTable(path string) error {
	data, err := ReadPastFaults(path)
	if err != nil {
		return err
	}
	index, blocks := tableIndex(data)
	upTo := Latest
	if index != nil {
		upTo = Version(index.MaxVersion())
		w.last = max(w.last, upTo)
	}
	var table run
	at, lastKey := 0, ""
	for start, end := range intactBlocks(index, blocks) {
		writes := decodeBlock(blocks[start:end])
		if len(writes) == 0 || writes[0].Key < lastKey {
			continue
		}
		if start > at {
			w.losses = append(w.losses, loss{lastKey, writes[0].Key, upTo})
		}
		for _, write := range writes {
			w.last = max(w.last, write.At)
		}
		at, lastKey = end, writes[len(writes)-1].Key
		table = append(table, &segment{path: path, offset: start, length: end - start, lastKey: lastKey})
	}
	if at < len(blocks) || index == nil {
		w.losses = append(w.losses, loss{lastKey, HeadKey, upTo})
	}
	w.runs = append(w.runs, table)
	return nil
}

func (w *Salvage) addLogs(dir string) error {
	paths, err := FilesIn(dir, ".mem")
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	logs := &Logs{whole: map[Version]bool{}}
	for _, path := range paths {
		data, err := ReadPastFaults(path)
		if err != nil {
			return err
		}
		logs.parse(data)
	}
	// A torn last transaction is left out, as Badger would leave it.
	last := max(logs.reach(w.last), logs.seen-min(logs.seen, 1))
	if logs.ended > last && last > logs.reach(w.last) {
		last = logs.ended
	}
	broken := last
	for broken > w.last && logs.whole[broken] {
		broken--
	}
	if broken > w.last {
		w.losses = append(w.losses, lossOfAnything(broken))
	}
	writes := slices.DeleteFunc(logs.writes, func(write Write) bool { return write.At > last })
	if slices.SortFunc(writes, Compare); len(writes) > 0 {
		w.runs = append(w.runs, run{{lastKey: writes[len(writes)-1].Key, writes: writes}})
	}
	return nil
}

func (s *segment) load() ([]Write, error) {
	if s.writes != nil {
		return s.writes, nil
	}
	file, err := os.Open(s.path)
	if err != nil {
		return nil, err
	}
	block := make([]byte, s.length)
	_, err = file.ReadAt(block, int64(s.offset))
	writes := decodeBlock(block)
	if err == nil && len(writes) == 0 {
		err = fmt.Errorf("%w: the block at byte %d of %s", api.ErrDamaged, s.offset, s.path)
	}
	return writes, errors.Join(err, file.Close())
}

// source reads a run from a key on.
func (r run) source(from string) Source {
	skip, _ := slices.BinarySearchFunc(r, from, func(s *segment, key string) int { return strings.Compare(s.lastKey, key) })
	r = r[skip:]
	var writes []Write
	return func() (write Write, ok bool, err error) {
		if len(writes) == 0 && len(r) > 0 {
			writes, err = r[0].load()
			skip, _ := slices.BinarySearchFunc(writes, from, func(write Write, key string) int { return strings.Compare(write.Key, key) })
			writes, r = writes[skip:], r[1:]
		}
		if ok = len(writes) > 0; ok {
			write, writes = writes[0], writes[1:]
		}
		return write, ok, err
	}
}

// Scan visits the latest write of each key from one on, until visit refuses.
func (w *Salvage) Scan(from string, visit func(Write) bool) error {
	var sources []Source
	for _, r := range w.runs {
		sources = append(sources, r.source(from))
	}
	return Merge(sources, "", Latest, visit)
}

// MayBeStale reports whether a write of key after the given version may be lost.
func (w *Salvage) MayBeStale(key string, at Version) bool {
	return slices.ContainsFunc(w.losses, func(l loss) bool { return l.from <= key && key <= l.to && at < l.upTo })
}

// MayLack reports whether a write of any key with a prefix may be lost.
func (w *Salvage) MayLack(prefix string) bool {
	return slices.ContainsFunc(w.losses, func(l loss) bool {
		return prefix <= l.to && (l.from <= prefix || strings.HasPrefix(l.from, prefix))
	})
}
