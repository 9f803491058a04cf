package kv

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"ficus/physical/internal/kv/badgerfile"
)

// Wreck is a damaged database, opened for salvage without Badger and without changing
// its files. It is not safe for concurrent use.
type Wreck struct{ files *badgerfile.Salvage }

// OpenWreck opens the database in dir/db, which may be missing.
func OpenWreck(dir string) (*Wreck, error) {
	files, err := badgerfile.OpenSalvage(filepath.Join(dir, Folder))
	return &Wreck{files}, err
}

// Remains is what can be salvaged of one table.
type Remains struct {
	damaged *badgerfile.Salvage
	keys    keySpaces
	redo    *tree
	torn    bool // a group was half applied, and its redo file is damaged
}

// Remnant is a salvaged value that passed its checksum.
type Remnant struct {
	Key   string
	Value []byte
	// Stale says that a later write of the key may be among what is lost.
	Stale bool
}

// Table is DB.Table for a damaged database.
func (w *Wreck) Table(name, dir string) (*Remains, error) {
	r := &Remains{damaged: w.files, keys: keySpacesOf(name)}
	data, err := badgerfile.ReadPastFaults(filepath.Join(dir, RedoFile))
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	}
	group, whole := decodeRedo(data)
	if r.torn = !whole; whole {
		r.redo = group
	}
	return r, err
}

func (r *Remains) stale(storedKey string, at version) bool {
	return r.torn || r.damaged.MayBeStale(storedKey, at)
}

// Whole reports whether nothing can be lost among the keys with a prefix.
func (r *Remains) Whole(prefix string) bool {
	return !r.torn && !r.damaged.MayLack(r.keys.keySpace+prefix)
}

// Get returns a key's remnant, whose Value is nil if there is none.
func (r *Remains) Get(key string) (Remnant, error) {
	found := Remnant{Key: key, Stale: r.stale(r.keys.keySpace+key, 0)}
	err := r.Each(key, func(remnant Remnant) error {
		if remnant.Key == key {
			found = remnant
		}
		return errEnough
	})
	if errors.Is(err, errEnough) {
		err = nil
	}
	return found, err
}

var errEnough = errors.New("enough")

// Each visits the remnants with a prefix, in order, until visit fails.
func (r *Remains) Each(prefix string, visit func(Remnant) error) error {
	var failed error
	stale := map[string]bool{} // of the one key on its way through the redo file
	stored := func(visit visitor) error {
		return r.damaged.Scan(r.keys.keySpace+prefix, func(write badgerfile.Write) bool {
			key, ours := strings.CutPrefix(write.Key, r.keys.keySpace)
			if !ours || !strings.HasPrefix(key, prefix) {
				return false
			}
			var value []byte
			if value, failed = r.assemble(key, write); value == nil {
				return failed == nil
			}
			_, redone := lookup(r.redo, key)
			clear(stale)
			stale[key] = !redone && r.stale(write.Key, write.At)
			return visit(key, value)
		})
	}
	err := newCursor(r.redo, prefix, "").over(stored)(func(key string, value []byte) bool {
		if failed == nil {
			failed = visit(Remnant{key, value, stale[key]})
		}
		return failed == nil
	})
	return errors.Join(err, failed)
}

// assemble returns a write's value, or nil if it is a removal or does not verify.
func (r *Remains) assemble(key string, write badgerfile.Write) ([]byte, error) {
	if write.Deleted || len(write.Value) < valueHeader {
		return nil, nil
	}
	value := slices.Clip(write.Value[valueHeader:])
	for part := 1; part <= int(write.Value[valueHeader-1]); part++ {
		err := r.damaged.Scan(string(r.keys.partKey(key, part)), func(further badgerfile.Write) bool {
			value = append(value, further.Value...)
			return false
		})
		if err != nil {
			return nil, err
		}
	}
	if checksum([]byte(write.Key), value) != binary.BigEndian.Uint32(write.Value) {
		return nil, nil
	}
	return value, nil
}
