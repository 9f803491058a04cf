package kv

import "sync/atomic"

// Snapshot is a fixed view of a table's durable state.
type Snapshot struct {
	disk   *diskTable
	at     version
	synced *tree
	closed atomic.Bool
}

// Snapshot returns a view of the last whole group that is durable.
func (t *Table) Snapshot() (*Snapshot, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return nil, errTableClosed
	}
	if t.disk != nil {
		t.disk.db.pin(t.at)
	}
	return &Snapshot{disk: t.disk, at: t.at, synced: t.synced}, nil
}

// Close lets compaction drop what only this snapshot could see.
func (s *Snapshot) Close() {
	if !s.closed.Swap(true) && s.disk != nil {
		s.disk.db.unpin(s.at)
	}
}

func (s *Snapshot) enter() error {
	if s.closed.Load() {
		return errTableClosed
	}
	return s.disk.db.enter(s.at)
}

// Get implements Reader.
func (s *Snapshot) Get(key string) (value []byte, found bool, err error) {
	if s.disk == nil {
		e, found := lookup(s.synced, key)
		return e.value, found, nil
	}
	if err := s.enter(); err != nil {
		return nil, false, err
	}
	defer s.disk.db.leave(s.at)
	return s.disk.get(s.at, key)
}

// Scan implements Reader.
func (s *Snapshot) Scan(prefix, from string, visit func(key string, value []byte) bool) error {
	if s.disk == nil {
		return newCursor(s.synced, prefix, from).over(scanNothing)(visit)
	}
	if err := s.enter(); err != nil {
		return err
	}
	defer s.disk.db.leave(s.at)
	return s.disk.scanner(s.at, prefix, from)(visit)
}
