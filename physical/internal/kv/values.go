package kv

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"ficus/api"
	"ficus/physical/internal/kv/badgerfile"
)

const (
	// A stored value starts with a checksum and a count of further parts.
	valueHeader = 5
	// partSize, 256 KiB, keeps values out of Badger's value log, which can lose them silently.
	partSize = badgerfile.MaxValue - valueHeader
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(storedKey, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(storedKey, castagnoli), castagnoli, value)
}

func furtherParts(value []byte) int { return max(len(value)-1, 0) / partSize }

// keySpaces are the prefixes of a table's keys, and of the further parts of its long values.
type keySpaces struct{ keySpace, partSpace string }

func keySpacesOf(name string) keySpaces {
	const partFlag = 0x80
	return keySpaces{string([]byte{byte(len(name))}) + name, string([]byte{byte(len(name)) | partFlag}) + name}
}

func (k keySpaces) storedKey(key string) []byte { return []byte(k.keySpace + key) }

func (k keySpaces) partKey(key string, part int) []byte {
	return append([]byte(k.partSpace+key), byte(part))
}

// encode turns a group into batches that each fit one Badger transaction.
func (d *diskTable) encode(group *tree) [][]record {
	var batches [][]record
	var room, slots int64
	add := func(key, value []byte) {
		size := int64(len(key) + len(value) + entryOverhead)
		if size > room || slots == 0 {
			batches = append(batches, nil)
			room, slots = d.db.badger.MaxBatchSize()-2*entryOverhead, d.db.badger.MaxBatchCount()-3
		}
		last := &batches[len(batches)-1]
		*last = append(*last, record{key, value})
		room -= size
		slots--
	}
	group.Ascend(func(e entry) bool {
		key, parts := d.storedKey(e.key), furtherParts(e.value)
		var stored []byte
		if !e.deleted {
			first := e.value[:min(len(e.value), partSize)]
			stored = binary.BigEndian.AppendUint32(make([]byte, 0, valueHeader+len(first)), checksum(key, e.value))
			stored = append(append(stored, byte(parts)), first...)
		}
		add(key, stored)
		for part := 1; part <= parts; part++ {
			add(d.partKey(e.key, part), e.value[part*partSize:min(len(e.value), (part+1)*partSize)])
		}
		for part := parts + 1; part <= d.parts[e.key]; part++ {
			add(d.partKey(e.key, part), nil)
		}
		return true
	})
	return batches
}

func (d *diskTable) noteParts(e entry) bool {
	if parts := furtherParts(e.value); parts > 0 {
		d.parts[e.key] = parts
	} else {
		delete(d.parts, e.key)
	}
	return true
}

// countParts finds the long values, so that a write need not read what it replaces.
func (d *diskTable) countParts() error {
	return d.db.scan(d.partSpace, d.partSpace, unpinned, func(write badgerfile.Write) bool {
		last := len(write.Key) - 1
		d.parts[write.Key[len(d.partSpace):last]] = int(write.Key[last])
		return true
	})
}

// get returns the latest write of a stored key up to a version, unless that is a removal.
func (db *DB) get(key string, at version) (write badgerfile.Write, found bool, err error) {
	err = db.read(func(v *view) (err error) {
		write, err = v.get(key, at)
		return err
	})
	return write, err == nil && write.At > 0 && !write.Deleted, err
}

// scan visits the stored keys that exist at a version. It visits all, or fails.
func (db *DB) scan(prefix, from string, at version, visit func(badgerfile.Write) bool) error {
	last := ""
	return db.read(func(v *view) error {
		if last != "" {
			from = last + "\x00"
		}
		return v.scan(prefix, from, at, func(write badgerfile.Write) bool {
			last = write.Key
			return write.Deleted || visit(write)
		})
	})
}

func (d *diskTable) decode(write badgerfile.Write, at version) ([]byte, error) {
	key := write.Key[len(d.keySpace):]
	if len(write.Value) < valueHeader {
		return nil, damagedValue(key)
	}
	value := bytes.Clone(write.Value[valueHeader:])
	for part := 1; part <= int(write.Value[valueHeader-1]); part++ {
		further, found, err := d.db.get(string(d.partKey(key, part)), at)
		if !found {
			return nil, cmp.Or(err, damagedValue(key))
		}
		value = append(value, further.Value...)
	}
	if checksum([]byte(write.Key), value) != binary.BigEndian.Uint32(write.Value) {
		return nil, damagedValue(key)
	}
	return value, nil
}

func damagedValue(key string) error {
	return fmt.Errorf("%w: the database's value for key %q", api.ErrDamaged, key)
}

func (d *diskTable) get(at version, key string) (value []byte, found bool, err error) {
	write, found, err := d.db.get(d.keySpace+key, at)
	if found {
		value, err = d.decode(write, at)
	}
	return value, found && err == nil, err
}

func (d *diskTable) scanner(at version, prefix, from string) scanner {
	return func(visit visitor) error {
		var failed error
		err := d.db.scan(d.keySpace+prefix, d.keySpace+max(prefix, from), at, func(write badgerfile.Write) bool {
			var value []byte
			value, failed = d.decode(write, at)
			return failed == nil && visit(write.Key[len(d.keySpace):], value)
		})
		return cmp.Or(err, failed)
	}
}
