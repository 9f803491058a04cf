package units

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// View is the tree as one side has it.
type View struct {
	// Complete says that none of the side's versions is missing.
	Complete bool

	unit *Unit
	// records has the side's records of the pending rows, and children lists those by folder.
	records  map[api.ObjectID]*api.Object
	children map[api.ObjectID][]api.ObjectID
	// hidesFiles says that a listing has met two files with one path.
	hidesFiles bool
}

// View returns a side, or with nil the tree that is shown.
func (u *Unit) View(tx *view.Tx, side *Head) *View {
	v := &View{Complete: true, unit: u, records: map[api.ObjectID]*api.Object{}, children: map[api.ObjectID][]api.ObjectID{}}
	// A node that went back to a backup may show files of which no record is left here. Only
	// once it has heard of the conflict has it written those again.
	if _, some := u.Fork(); side != nil && !side.Restamped && !side.Seen.Covers(tx.Collected.Meet(some)) {
		v.Complete = false
	}
	for _, id := range u.Rows {
		tx.TrimCache()
		records, complete := u.Held(tx.Row(id)), true
		if side != nil {
			records, complete = u.Records(side, tx.Row(id))
		}
		v.records[id], v.Complete = &records, v.Complete && complete
		for _, name := range records.Links() {
			host := tx.Row(name.Place.Parent).HostID()
			v.children[host] = append(v.children[host], id)
		}
	}
	return v
}

// Records returns what the side has of a row.
func (v *View) Records(row *rowstore.Row) *api.Object {
	return cmp.Or(v.records[row.ID()], row.Object())
}

// Disputed lists, by path, the side's entries that another side may have otherwise.
func (v *View) Disputed(tx *view.Tx, others ...*View) map[string]api.UnitEntry {
	entries := map[string]api.UnitEntry{}
	for _, id := range v.unit.Rows {
		tx.TrimCache()
		row := tx.Row(id)
		// All that lies in a folder that one side has moved is at another path there.
		moved := row.IsDir() && slices.ContainsFunc(others, func(other *View) bool {
			theirs := other.Records(row)
			return theirs.Linked() && pathBy(tx, row, other.Records) != pathBy(tx, row, v.Records)
		})
		for _, claim := range v.Records(row).Claims() {
			v.add(tx, entries, row, path.Join(pathBy(tx, tx.Row(claim.Place.Parent), v.Records), claim.Place.Name), moved)
		}
	}
	return entries
}

// All lists, by path, the side's entries in the unit's folder.
func (v *View) All(tx *view.Tx) map[string]api.UnitEntry {
	entries := map[string]api.UnitEntry{}
	for _, id := range v.unit.Folders {
		if row := tx.Row(id); id == api.Root || v.Records(row).Linked() {
			v.add(tx, entries, row, pathBy(tx, row, v.Records), true)
		}
	}
	return entries
}

func (v *View) add(tx *view.Tx, entries map[string]api.UnitEntry, row *rowstore.Row, at string, below bool) {
	records := v.Records(row)
	entry := api.UnitEntry{Path: at, Object: row.ID(), Kind: row.Kind(), Mode: view.AttributesOf(records, 0).Mode}
	if siblings := records.Siblings(); len(siblings) > 0 {
		shown := siblings[max(0, slices.IndexFunc(siblings, func(c *api.Content) bool { return c.Stamp == row.Shown }))]
		entry.Content = *shown
		entry.Content.Mtime = records.Mtime(shown)
	}
	if other, taken := entries[at]; taken && other.Object != row.ID() && (!row.IsDir() || other.Kind != api.KindDir) {
		v.hidesFiles = true
	}
	if entries[at] = entry; !row.IsDir() || !below || strings.Count(at, "/") > api.MaxDepth {
		return
	}
	ids, host := slices.Clone(v.children[row.HostID()]), row.HostID()
	tx.ScanBuckets(host, "", func(_ api.Place, bucket rowstore.Bucket) bool {
		ids = append(ids, slices.Concat(bucket.Dirs, bucket.Files[:min(1, len(bucket.Files))])...)
		return true
	})
	slices.SortFunc(ids, api.ObjectID.Compare)
	for _, id := range slices.Compact(ids) {
		tx.TrimCache()
		child := tx.Row(id)
		if child.Private || !v.unit.Contains(tx, child) {
			continue
		}
		for _, claim := range v.Records(child).Claims() {
			if tx.Row(claim.Place.Parent).HostID() == host {
				v.add(tx, entries, child, path.Join(at, claim.Place.Name), true)
			}
		}
	}
}

// Same reports whether two sides hold the same files, whatever their times.
func (v *View) Same(tx *view.Tx, other *View) bool {
	return maps.EqualFunc(v.Disputed(tx, other), other.Disputed(tx, v), func(a, b api.UnitEntry) bool {
		return a.Kind == b.Kind && holdSame(v.Records(tx.Row(a.Object)), other.Records(tx.Row(b.Object)))
	}) && !v.hidesFiles && !other.hidesFiles
}
