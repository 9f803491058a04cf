package kv

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
)

// Remains is what can be salvaged of one table.
type Remains struct {
	damaged *Wreck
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
	r := &Remains{damaged: w, keys: keySpacesOf(name)}
	data, err := ReadPastFaults(filepath.Join(dir, RedoFile))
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
	return r.torn || slices.ContainsFunc(r.damaged.losses, func(l loss) bool { return l.from <= storedKey && storedKey <= l.to && at < l.upTo })
}

// Whole reports whether nothing can be lost among the keys with a prefix.
func (r *Remains) Whole(prefix string) bool {
	first := r.keys.keySpace + prefix
	return !r.torn && !slices.ContainsFunc(r.damaged.losses, func(l loss) bool {
		return first <= l.to && (l.from <= first || strings.HasPrefix(l.from, first))
	})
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
		return r.damaged.scan(r.keys.keySpace+prefix, func(write versioned) bool {
			key, ours := strings.CutPrefix(write.key, r.keys.keySpace)
			if !ours || !strings.HasPrefix(key, prefix) {
				return false
			}
			var value []byte
			if value, failed = r.assemble(key, write); value == nil {
				return failed == nil
			}
			_, redone := lookup(r.redo, key)
			clear(stale)
			stale[key] = !redone && r.stale(write.key, write.at)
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
func (r *Remains) assemble(key string, write versioned) ([]byte, error) {
	if write.deleted || len(write.value) < valueHeader {
		return nil, nil
	}
	value := slices.Clip(write.value[valueHeader:])
	for part := 1; part <= int(write.value[valueHeader-1]); part++ {
		err := r.damaged.scan(string(r.keys.partKey(key, part)), func(further versioned) bool {
			value = append(value, further.value...)
			return false
		})
		if err != nil {
			return nil, err
		}
	}
	if checksum([]byte(write.key), value) != binary.BigEndian.Uint32(write.value) {
		return nil, nil
	}
	return value, nil
}
