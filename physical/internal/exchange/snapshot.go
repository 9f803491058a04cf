package exchange

import (
	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// Snapshot is a replica's durable records at one moment.
type Snapshot struct {
	Knowledge, Collected vv.Vector
	Objects              int64
	records              *rowstore.Snapshot
}

// Snapshot makes all sealed work durable, and returns a view of it for a peer.
func (e *Exchange) Snapshot() (*Snapshot, error) {
	records, err := e.replica.DurableSnapshot()
	if err == nil && records.Merging {
		records.Close()
		e.merging.Lock()
		records, err = e.replica.DurableSnapshot()
		e.merging.Unlock()
	}
	if err != nil {
		return nil, err
	}
	if records.Merging {
		records.Close()
		return nil, errUnfinishedMerge
	}
	e.replica.MarkShared()
	return &Snapshot{Knowledge: records.Knowledge(), Collected: records.Collected, Objects: records.Objects, records: records}, nil
}

// Close releases the snapshot.
func (s *Snapshot) Close() { s.records.Close() }

// ChangedSince lists, in order, the objects with a version that known lacks.
func (s *Snapshot) ChangedSince(known vv.Vector) ([]api.ObjectID, error) {
	return s.records.ChangedSince(known)
}

// Object returns what is known of an object, which may be nothing.
func (s *Snapshot) Object(id api.ObjectID) (api.Object, error) { return s.records.Object(id) }

// Each visits every object in id order. It fails unless the scan was complete.
func (s *Snapshot) Each(visit func(*api.Object) error) error {
	return s.records.Rows(func(row *rowstore.Row) error {
		if row.Known.IsEmpty() {
			return nil
		}
		return visit(&row.Known)
	})
}
