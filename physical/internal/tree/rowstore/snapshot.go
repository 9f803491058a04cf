package rowstore

import (
	"fmt"
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/vv"
)

// Snapshot is a replica's durable records at one moment. It needs no lock.
type Snapshot struct {
	ReplicaState
	KV *kv.Snapshot
}

// Snapshot reads what the table last made durable.
func (t *Store) Snapshot() (*Snapshot, error) {
	from, err := t.Table.Snapshot()
	if err != nil {
		return nil, err
	}
	s := &Snapshot{KV: from}
	if s.ReplicaState, err = ReadState(from); err != nil {
		from.Close()
		return nil, err
	}
	return s, nil
}

// Close releases the snapshot.
func (s *Snapshot) Close() { s.KV.Close() }

// ChangedSince lists, in order, the objects with a version that known lacks, or
// with placeholders.
func (s *Snapshot) ChangedSince(known vv.Vector) ([]api.ObjectID, error) {
	return ChangedSince(s.KV, s.Knowledge().With(placeholderHead), known)
}

// ChangedSince lists changed objects from the live table, not a snapshot. It needs no lock.
func (t *Store) ChangedSince(knowledge, known vv.Vector) ([]api.ObjectID, error) {
	return ChangedSince(t.Table, knowledge, known)
}

// ChangedSince lists, in order, the objects with a version that known lacks, by any writer in
// knowledge.
func ChangedSince(from kv.Reader, knowledge, known vv.Vector) ([]api.ObjectID, error) {
	var ids []api.ObjectID
	for _, head := range knowledge {
		if known.Has(head) {
			continue
		}
		first := StampKey(vv.Stamp{Writer: head.Writer, Counter: known.Get(head.Writer) + 1}, api.ObjectID{})
		err := from.Scan(first[:1+8], first, func(key string, _ []byte) bool {
			ids = append(ids, ParseID(key[1+IDLength:]))
			return true
		})
		if err != nil {
			return nil, err
		}
	}
	slices.SortFunc(ids, api.ObjectID.Compare)
	return slices.Compact(ids), nil
}

// Object returns what is known of an object, which may be nothing.
func (s *Snapshot) Object(id api.ObjectID) (api.Object, error) {
	value, found, err := s.KV.Get(RowPrefix + IDKey(id))
	if err != nil || !found {
		return api.Object{ID: id}, err
	}
	row, err := DecodeRow(value)
	return row.Known, err
}

// Rows visits every row in id order. It fails if it finds more or fewer objects than the
// counters say, because a peer would take a missing row for one that was collected.
func (s *Snapshot) Rows(visit func(*Row) error) error {
	var failed error
	var objects int64
	err := s.KV.Scan(RowPrefix, "", func(_ string, value []byte) bool {
		var row *Row
		if row, failed = DecodeRow(value); failed == nil {
			objects += BoolToInt(!row.Known.IsEmpty())
			failed = visit(row)
		}
		return failed == nil
	})
	switch {
	case err != nil:
		return err
	case failed == nil && objects != s.Objects:
		return fmt.Errorf("%w: found %d of %d objects; run ficus fsck", api.ErrDamaged, objects, s.Objects)
	}
	return failed
}

// Events visits the log after a given event, until visit returns false.
func (s *Snapshot) Events(after api.EventID, visit func(api.Event) bool) error {
	return scanEvents(s.KV, after, visit)
}
