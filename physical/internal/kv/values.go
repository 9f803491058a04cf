package kv

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/dgraph-io/badger/v4"

	"ficus/api"
)

const (
	// A stored value starts with a checksum and a count of further parts.
	valueHeader = 5
	// partSize keeps values out of Badger's value log, which can lose them silently.
	partSize = 256 << 10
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
	txn := d.db.badger.NewTransactionAt(uint64(unpinned), false)
	defer txn.Discard()
	return d.db.read(func() error {
		it := txn.NewIterator(badger.IteratorOptions{Prefix: []byte(d.partSpace)})
		defer it.Close()
		for it.Rewind(); it.Valid(); it.Next() {
			key := it.Item().Key()
			d.parts[string(key[len(d.partSpace):len(key)-1])] = int(key[len(key)-1])
		}
		return nil
	})
}

// read runs a call that reads Badger, and fails it if it may have met damage.
func (db *DB) read(call func() error) error {
	err := guard(call)
	if damage := db.trusted(); damage != nil {
		return damage
	}
	return err
}

func (d *diskTable) decode(txn *badger.Txn, item *badger.Item, key string) ([]byte, error) {
	stored, err := item.ValueCopy(nil)
	if err != nil || len(stored) < valueHeader {
		return nil, damagedValue(key)
	}
	value := stored[valueHeader:]
	for part := 1; part <= int(stored[valueHeader-1]); part++ {
		further, err := txn.Get(d.partKey(key, part))
		if err == nil {
			err = further.Value(func(data []byte) error {
				value = append(value, data...)
				return nil
			})
		}
		if err != nil {
			return nil, damagedValue(key)
		}
	}
	if checksum(item.Key(), value) != binary.BigEndian.Uint32(stored) {
		return nil, damagedValue(key)
	}
	return value, nil
}

func damagedValue(key string) error {
	return fmt.Errorf("%w: the database's value for key %q", api.ErrDamaged, key)
}

func (d *diskTable) get(at version, key string) (value []byte, found bool, err error) {
	txn := d.db.badger.NewTransactionAt(uint64(at), false)
	defer txn.Discard()
	err = d.db.read(func() error {
		item, err := txn.Get(d.storedKey(key))
		if errors.Is(err, badger.ErrKeyNotFound) {
			return nil
		}
		if err == nil {
			found = true
			value, err = d.decode(txn, item, key)
		}
		return err
	})
	if err != nil {
		return nil, false, err
	}
	return value, found, nil
}

func (d *diskTable) scanner(at version, prefix, from string) scanner {
	return func(visit visitor) error {
		txn := d.db.badger.NewTransactionAt(uint64(at), false)
		defer txn.Discard()
		it := txn.NewIterator(badger.IteratorOptions{Prefix: d.storedKey(prefix)})
		defer it.Close()
		advance := func() { it.Seek(d.storedKey(max(prefix, from))) }
		for next := it.Next; ; advance = next {
			var key string
			var value []byte
			err := d.db.read(func() (err error) {
				if advance(); it.Valid() {
					key = string(it.Item().Key()[len(d.keySpace):])
					value, err = d.decode(txn, it.Item(), key)
				}
				return err
			})
			if err != nil || !it.Valid() || !visit(key, value) {
				return err
			}
		}
	}
}
