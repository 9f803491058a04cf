package changes

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// Invalidations collects the entries and attributes that a transaction makes stale in the
// kernel's cache.
type Invalidations struct {
	Tx *view.Tx
	// All reports every change. It is false for a call from the kernel, which already knows
	// about the entries in direct.
	All     bool
	direct  []api.Place
	changes []api.Change
}

// Asked notes an entry that the caller itself asked to change.
func (inv *Invalidations) Asked(at api.Place) { inv.direct = append(inv.direct, at) }

// Take returns what was collected since the last call.
func (inv *Invalidations) Take() (changes []api.Change) {
	changes, inv.changes = inv.changes, nil
	return changes
}

// Record adds the transaction's edits. It must run before they are flushed.
func (inv *Invalidations) Record() {
	for _, e := range inv.Tx.Edited {
		inv.row(e.Row, &e.Was)
	}
	for at, e := range inv.Tx.BucketEdits {
		if e.Owner() != e.Showed {
			inv.Name(at)
		}
	}
}

// Name invalidates a name in every part of a union, since a program may have any of them open.
func (inv *Invalidations) Name(at api.Place) {
	before := len(inv.changes)
	if inv.report(at); len(inv.changes) > before {
		inv.changes[before].Folder = len(inv.Tx.Bucket(at).Dirs) > 0
	}
	for _, part := range inv.Tx.Row(at.Parent).Parts {
		inv.report(api.Place{Parent: part, Name: at.Name})
	}
}

func (inv *Invalidations) report(at api.Place) {
	if inv.All || !slices.Contains(inv.direct, at) {
		inv.changes = append(inv.changes, api.Change{Object: at.Parent, Name: at.Name})
	}
}

// union invalidates the names that a folder gained or lost by joining or leaving a union.
func (inv *Invalidations) union(row, was *rowstore.Row) {
	for _, host := range []api.ObjectID{was.HostID(), row.HostID()} {
		inv.Tx.ScanBuckets(host, "", func(at api.Place, _ rowstore.Bucket) bool {
			inv.report(api.Place{Parent: row.ID(), Name: at.Name})
			return true
		})
	}
	// The scan misses what left the old host in this transaction.
	for at := range inv.Tx.BucketEdits {
		if at.Parent == was.HostID() {
			inv.report(api.Place{Parent: row.ID(), Name: at.Name})
		}
	}
}

func (inv *Invalidations) row(row, was *rowstore.Row) {
	if !was.Visible() {
		return
	}
	if row.Host != was.Host {
		inv.union(row, was)
	}
	if parts := inv.Tx.Parts(row); inv.All || len(parts) > 1 || row.Host != was.Host || len(was.Parts) > 0 {
		for _, part := range parts {
			inv.changes = append(inv.changes, api.Change{Object: part.ID()})
		}
	}
	if row.Generation == was.Generation {
		return
	}
	for _, dentry := range row.Dentries {
		at := dentry.BucketKey()
		if s := inv.Tx.Bucket(at); s.Alias != "" {
			at.Name = s.Alias
		}
		inv.Name(at)
	}
}
