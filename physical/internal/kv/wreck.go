package kv

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Wreck reads what is intact in a database's files, without Badger and without
// changing them. It is for one goroutine.
type Wreck struct {
	runs   []run
	losses []loss
	last   version // in the tables
}

// run is writes in the order of their keys, the latest of each key first.
type run []*segment

// segment is a block of a table file, or else the whole log.
type segment struct {
	path           string
	offset, length int
	lastKey        string
	writes         []versioned // only the log's stay in memory
}

// loss is a range of keys that may have had writes, up to a version, that are gone.
type loss struct {
	from, to string
	upTo     version
}

func lossOfAnything(upTo version) loss { return loss{"", headKey, upTo} }

// OpenWreck surveys the database in dir/db, which may be missing.
func OpenWreck(dir string) (*Wreck, error) {
	w := &Wreck{}
	dir = filepath.Join(dir, Folder)
	paths, err := filesIn(dir, ".sst")
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	listed, err := listedTables(dir)
	if err != nil && !IsDamage(err) {
		return nil, err
	}
	trusted := err == nil
	if !trusted && len(paths) == 0 || slices.ContainsFunc(listed, func(path string) bool { return !slices.Contains(paths, path) }) {
		w.losses, trusted = append(w.losses, lossOfAnything(unpinned)), false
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

// ReadPastFaults reads a file, with zeros for what the disk cannot give.
func ReadPastFaults(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	size, err := file.Seek(0, io.SeekEnd)
	data := make([]byte, size)
	const page = 4096
	for at := int64(0); at < size && err == nil; at += page {
		if _, err = file.ReadAt(data[at:min(size, at+page)], at); IsDamage(NameDamage(path, err)) {
			err = nil
		}
	}
	return data, errors.Join(err, file.Close())
}

func (w *Wreck) addTable(path string) error {
	data, err := ReadPastFaults(path)
	if err != nil {
		return err
	}
	index, blocks := tableIndex(data)
	upTo := unpinned
	if index != nil {
		upTo = version(index.MaxVersion())
		w.last = max(w.last, upTo)
	}
	var table run
	at, lastKey := 0, ""
	for start, end := range intactBlocks(index, blocks) {
		writes := decodeBlock(blocks[start:end])
		if len(writes) == 0 || writes[0].key < lastKey {
			continue
		}
		if start > at {
			w.losses = append(w.losses, loss{lastKey, writes[0].key, upTo})
		}
		for _, write := range writes {
			w.last = max(w.last, write.at)
		}
		at, lastKey = end, writes[len(writes)-1].key
		table = append(table, &segment{path: path, offset: start, length: end - start, lastKey: lastKey})
	}
	if at < len(blocks) || index == nil {
		w.losses = append(w.losses, loss{lastKey, headKey, upTo})
	}
	w.runs = append(w.runs, table)
	return nil
}

func (w *Wreck) addLogs(dir string) error {
	paths, err := filesIn(dir, ".mem")
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	logs := &logs{whole: map[version]bool{}}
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
	writes := slices.DeleteFunc(logs.writes, func(write versioned) bool { return write.at > last })
	if slices.SortFunc(writes, compareWrites); len(writes) > 0 {
		w.runs = append(w.runs, run{{lastKey: writes[len(writes)-1].key, writes: writes}})
	}
	return nil
}

func (s *segment) load() ([]versioned, error) {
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
		err = damagedValue(s.lastKey)
	}
	return writes, errors.Join(err, file.Close())
}

// source reads a run from a key on.
func (r run) source(from string) source {
	skip, _ := slices.BinarySearchFunc(r, from, func(s *segment, key string) int { return strings.Compare(s.lastKey, key) })
	r = r[skip:]
	var writes []versioned
	return func() (write versioned, ok bool, err error) {
		if len(writes) == 0 && len(r) > 0 {
			writes, err = r[0].load()
			skip, _ := slices.BinarySearchFunc(writes, from, func(write versioned, key string) int { return strings.Compare(write.key, key) })
			writes, r = writes[skip:], r[1:]
		}
		if ok = len(writes) > 0; ok {
			write, writes = writes[0], writes[1:]
		}
		return write, ok, err
	}
}

// scan visits the latest write of each key from one on, until visit refuses.
func (w *Wreck) scan(from string, visit func(versioned) bool) error {
	var sources []source
	for _, r := range w.runs {
		sources = append(sources, r.source(from))
	}
	return merge(sources, "", unpinned, visit)
}
