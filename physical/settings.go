package physical

import "ficus/physical/internal/kv"

const settingPrefix = "x"

// settings are values that never leave this node.
type settings struct {
	table *kv.Table
}

// Setting returns a value, or nil if it is not set.
func (s *settings) Setting(key string) ([]byte, error) {
	value, _, err := s.table.Get(settingPrefix + key)
	return value, err
}

// SetSetting stores a value durably, with all earlier changes. Nil removes it.
func (s *settings) SetSetting(key string, value []byte) error { return s.put(settingPrefix+key, value) }

// QueueSetting is SetSetting without the wait for the disk.
func (s *settings) QueueSetting(key string, value []byte) error {
	return s.queue(settingPrefix+key, value)
}

func (s *settings) queue(key string, value []byte) error {
	tx := s.table.Begin()
	if value == nil {
		tx.Delete(key)
	} else {
		tx.Set(key, value)
	}
	return tx.Commit()
}

func (s *settings) put(key string, value []byte) error {
	if err := s.queue(key, value); err != nil {
		return err
	}
	return s.table.Sync()
}
