package tree

import (
	"slices"

	"ficus/api"
)

// invalidations collects which of the kernel's cached answers a transaction makes wrong.
type invalidations struct {
	tx *ViewTx
	// all is false for a call of the kernel, which knows of the entries in direct.
	all     bool
	direct  []api.Place
	changes []api.Change
}

// asked notes an entry that the caller itself asked to change.
func (v *invalidations) asked(at api.Place) { v.direct = append(v.direct, at) }

// take returns what was collected since the last call.
func (v *invalidations) take() (changes []api.Change) {
	changes, v.changes = v.changes, nil
	return changes
}

// record adds the transaction's edits. It comes before they are flushed.
func (v *invalidations) record() {
	for _, e := range v.tx.edited {
		v.row(e.row, &e.was)
	}
	for at, e := range v.tx.bucketEdits {
		if e.owner() != e.showed {
			v.name(at)
		}
	}
}

// name reports a name in every part of a union: a program can be in any.
func (v *invalidations) name(at api.Place) {
	before := len(v.changes)
	if v.report(at); len(v.changes) > before {
		v.changes[before].Folder = len(v.tx.bucket(at).dirs) > 0
	}
	for _, part := range v.tx.Row(at.Parent).Parts {
		v.report(api.Place{Parent: part, Name: at.Name})
	}
}

func (v *invalidations) report(at api.Place) {
	if v.all || !slices.Contains(v.direct, at) {
		v.changes = append(v.changes, api.Change{Object: at.Parent, Name: at.Name})
	}
}

// union reports the names that a folder gained or lost by joining or leaving one.
func (v *invalidations) union(row, was *Row) {
	for _, host := range []api.ObjectID{was.hostID(), row.hostID()} {
		v.tx.scanBuckets(host, "", func(at api.Place, _ bucket) bool {
			v.report(api.Place{Parent: row.ID(), Name: at.Name})
			return true
		})
	}
	// The scan misses what left the old host in this transaction.
	for at := range v.tx.bucketEdits {
		if at.Parent == was.hostID() {
			v.report(api.Place{Parent: row.ID(), Name: at.Name})
		}
	}
}

func (v *invalidations) row(row, was *Row) {
	if !was.Visible() {
		return
	}
	if row.Host != was.Host {
		v.union(row, was)
	}
	if parts := v.tx.parts(row); v.all || len(parts) > 1 || row.Host != was.Host || len(was.Parts) > 0 {
		for _, part := range parts {
			v.changes = append(v.changes, api.Change{Object: part.ID()})
		}
	}
	if row.Generation == was.Generation {
		return
	}
	for _, dentry := range row.Dentries {
		at := dentry.bucketKey()
		if s := v.tx.bucket(at); s.alias != "" {
			at.Name = s.alias
		}
		v.name(at)
	}
}
