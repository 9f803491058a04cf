package changes

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// Invalidations collects which of the kernel's cached answers a transaction makes wrong.
type Invalidations struct {
	Tx *view.Tx
	// All is false for a call of the kernel, which knows of the entries in direct.
	All     bool
	direct  []api.Place
	changes []api.Change
}

// Asked notes an entry that the caller itself asked to change.
func (v *Invalidations) Asked(at api.Place) { v.direct = append(v.direct, at) }

// Take returns what was collected since the last call.
func (v *Invalidations) Take() (changes []api.Change) {
	changes, v.changes = v.changes, nil
	return changes
}

// Record adds the transaction's edits. It comes before they are flushed.
func (v *Invalidations) Record() {
	for _, e := range v.Tx.Edited {
		v.row(e.Row, &e.Was)
	}
	for at, e := range v.Tx.BucketEdits {
		if e.Owner() != e.Showed {
			v.Name(at)
		}
	}
}

// Name reports a name in every part of a union: a program can be in any.
func (v *Invalidations) Name(at api.Place) {
	before := len(v.changes)
	if v.report(at); len(v.changes) > before {
		v.changes[before].Folder = len(v.Tx.Bucket(at).Dirs) > 0
	}
	for _, part := range v.Tx.Row(at.Parent).Parts {
		v.report(api.Place{Parent: part, Name: at.Name})
	}
}

func (v *Invalidations) report(at api.Place) {
	if v.All || !slices.Contains(v.direct, at) {
		v.changes = append(v.changes, api.Change{Object: at.Parent, Name: at.Name})
	}
}

// union reports the names that a folder gained or lost by joining or leaving one.
func (v *Invalidations) union(row, was *rowstore.Row) {
	for _, host := range []api.ObjectID{was.HostID(), row.HostID()} {
		v.Tx.ScanBuckets(host, "", func(at api.Place, _ rowstore.Bucket) bool {
			v.report(api.Place{Parent: row.ID(), Name: at.Name})
			return true
		})
	}
	// The scan misses what left the old host in this transaction.
	for at := range v.Tx.BucketEdits {
		if at.Parent == was.HostID() {
			v.report(api.Place{Parent: row.ID(), Name: at.Name})
		}
	}
}

func (v *Invalidations) row(row, was *rowstore.Row) {
	if !was.Visible() {
		return
	}
	if row.Host != was.Host {
		v.union(row, was)
	}
	if parts := v.Tx.Parts(row); v.All || len(parts) > 1 || row.Host != was.Host || len(was.Parts) > 0 {
		for _, part := range parts {
			v.changes = append(v.changes, api.Change{Object: part.ID()})
		}
	}
	if row.Generation == was.Generation {
		return
	}
	for _, dentry := range row.Dentries {
		at := dentry.BucketKey()
		if s := v.Tx.Bucket(at); s.Alias != "" {
			at.Name = s.Alias
		}
		v.Name(at)
	}
}
