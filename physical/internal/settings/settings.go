// Package settings keeps the values that never leave this node.
package settings

import (
	"encoding/binary"
	"errors"

	"ficus/physical/internal/kv"
)

// Prefix starts the table key of every setting.
const Prefix = "x"

// Local is the settings in one table.
type Local struct {
	Table *kv.Table
}

// Setting returns a value, or nil if it is not set.
func (s *Local) Setting(key string) ([]byte, error) {
	value, _, err := s.Table.Get(Prefix + key)
	return value, err
}

// SetSetting stores a value durably, with all earlier changes. Nil removes it.
func (s *Local) SetSetting(key string, value []byte) error { return s.Put(Prefix+key, value) }

// QueueSetting is SetSetting without the wait for the disk.
func (s *Local) QueueSetting(key string, value []byte) error {
	return s.Queue(Prefix+key, value)
}

// Queue is QueueSetting for a raw table key, without the Prefix.
func (s *Local) Queue(key string, value []byte) error {
	tx := s.Table.Begin()
	if value == nil {
		tx.Delete(key)
	} else {
		tx.Set(key, value)
	}
	return tx.Commit()
}

// Put is SetSetting for a raw table key, without the Prefix.
func (s *Local) Put(key string, value []byte) error {
	if err := s.Queue(key, value); err != nil {
		return err
	}
	return s.Table.Sync()
}

// ReadRecord decodes a setting of a fixed size. One that was never set is zero.
func ReadRecord[T comparable](from *Local, key string) (record T, err error) {
	value, err := from.Setting(key)
	if len(value) > 0 {
		_, err = binary.Decode(value, binary.BigEndian, &record)
	}
	return record, err
}

// QueueRecord is QueueSetting for a value of a fixed size.
func QueueRecord[T comparable](to *Local, key string, record T) error {
	value, err := binary.Append(nil, binary.BigEndian, record)
	if err != nil {
		return err
	}
	return to.QueueSetting(key, value)
}

// Salvage copies the settings from the remains of a damaged table.
func (s *Local) Salvage(old *kv.Remains) error {
	return errors.Join(old.Each(Prefix, func(setting kv.Remnant) error { return s.Queue(setting.Key, setting.Value) }), s.Table.Sync())
}
