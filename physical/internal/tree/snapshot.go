package tree

import (
	"fmt"
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/vv"
)

// Snapshot is a replica's durable records at one moment. It needs no lock.
type Snapshot struct {
	replicaState
	from *kv.Snapshot
}

// Snapshot reads what the table last made durable.
func (t *rowStore) Snapshot() (*Snapshot, error) {
	from, err := t.Table.Snapshot()
	if err != nil {
		return nil, err
	}
	s := &Snapshot{from: from}
	if s.replicaState, err = readState(from); err != nil {
		from.Close()
		return nil, err
	}
	return s, nil
}

// Close lets go of the snapshot.
func (s *Snapshot) Close() { s.from.Close() }

// ChangedSince lists, in order, the objects with a version that known lacks, or
// with placeholders.
func (s *Snapshot) ChangedSince(known vv.Vector) ([]api.ObjectID, error) {
	return changedSince(s.from, s.Knowledge().With(placeholderHead), known)
}

// ChangedSince is Snapshot.ChangedSince for the present. It needs no lock.
func (t *rowStore) ChangedSince(knowledge, known vv.Vector) ([]api.ObjectID, error) {
	return changedSince(t.Table, knowledge, known)
}

func changedSince(from kv.Reader, knowledge, known vv.Vector) ([]api.ObjectID, error) {
	var ids []api.ObjectID
	for _, head := range knowledge {
		if known.Has(head) {
			continue
		}
		first := stampKey(vv.Stamp{Writer: head.Writer, Counter: known.Get(head.Writer) + 1}, api.ObjectID{})
		err := from.Scan(first[:1+8], first, func(key string, _ []byte) bool {
			ids = append(ids, idAt(key[1+idLength:]))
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
	value, found, err := s.from.Get(rowPrefix + IDKey(id))
	if err != nil || !found {
		return api.Object{ID: id}, err
	}
	row, err := decodeRow(value)
	return row.Known, err
}

// Rows visits every row in id order. It fails unless the scan was complete, as
// a row that is passed over must never be taken for one that was collected.
func (s *Snapshot) Rows(visit func(*Row) error) error {
	var failed error
	var objects int64
	err := s.from.Scan(rowPrefix, "", func(_ string, value []byte) bool {
		var row *Row
		if row, failed = decodeRow(value); failed == nil {
			objects += boolToInt(!row.Known.IsEmpty())
			failed = visit(row)
		}
		return failed == nil
	})
	switch {
	case err != nil:
		return err
	case failed == nil && objects != s.objects:
		return fmt.Errorf("%w: found %d of %d objects; run ficus fsck", api.ErrDamaged, objects, s.objects)
	}
	return failed
}

// Events visits the log after a given event, until visit refuses.
func (s *Snapshot) Events(after api.EventID, visit func(api.Event) bool) error {
	return scanEvents(s.from, after, visit)
}
