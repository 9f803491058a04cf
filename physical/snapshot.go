package physical

import (
	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Snapshot is a replica's durable records at one moment.
type Snapshot struct {
	Knowledge, Collected vv.Vector
	Objects              int64
	records              *rowstore.Snapshot
}

// Snapshot makes all sealed work durable, and returns a view of it for a peer.
func (r *Replica) Snapshot() (*Snapshot, error) {
	records, err := r.durable()
	if err == nil && records.Merging {
		records.Close()
		r.merging.Lock()
		records, err = r.durable()
		r.merging.Unlock()
	}
	if err != nil {
		return nil, err
	}
	if records.Merging {
		records.Close()
		return nil, errUnfinishedMerge
	}
	r.mu.Lock()
	r.shared = r.tree.Last
	r.mu.Unlock()
	return &Snapshot{Knowledge: records.Knowledge(), Collected: records.Collected, Objects: records.Objects, records: records}, nil
}

func (r *Replica) durable() (*rowstore.Snapshot, error) {
	if err := r.table.Sync(); err != nil {
		return nil, err
	}
	return r.tree.Snapshot()
}

// Close lets go of the snapshot.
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

// CountUnsent counts the files and folders with work that elsewhere does not
// cover, unsealed writes included. A folder's own time does not count.
func (r *Replica) CountUnsent(elsewhere vv.Vector) (int64, error) {
	return r.Inventory().CountUnsent(elsewhere, elsewhere.Has)
}

// CountUnsent counts the files and folders with an update that is not safe. It looks only
// beyond elsewhere, which must cover nothing that is not.
func (in Inventory) CountUnsent(elsewhere vv.Vector, safe func(vv.Stamp) bool) (int64, error) {
	r := in.replica
	ids, err := r.tree.ChangedSince(r.Standing().Knowledge, elsewhere)
	if err != nil {
		return 0, err
	}
	// Beyond this the exact number matters less than the time that it takes.
	const exactUpTo = 20_000
	if len(ids) > exactUpTo {
		return int64(len(ids)), nil
	}
	unsent := map[api.ObjectID]bool{}
	err = r.view(func(tx *view.Tx) error {
		for _, id := range ids {
			news := tx.Row(id).Known.Where(func(o api.Origin) bool { return !o.StandIn && !safe(o.Stamp) })
			onlyTime := news.Kind == api.KindDir && len(news.Names) == 0 && len(news.Attrs) == 1 && news.Attrs[0].Key == api.AttrMtime
			if news.Kind != api.KindMember && news.Kind != api.KindLedger && !onlyTime && !news.IsEmpty() {
				unsent[id] = true
			}
		}
		for f := range r.open.all {
			if row := tx.Row(f.handle.ID); !f.unlinked && !row.Private && (f.dirty.Load() || row.Draft != nil) {
				unsent[f.handle.ID] = true
			}
		}
		return nil
	})
	return int64(len(unsent)), err
}
