package apply

import (
	"cmp"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/units"
	"ficus/vv"
)

// This file writes the sides of a unit: one that must stay whole, or one that is chosen. Each
// goes in with its head in one flush, so no crash or snapshot sees half.

// completeSide writes again, under new stamps, whatever this replica shows of a unit that other
// replicas could not find among the merged records.
func completeSide(tx *tree.Tx, u *units.Unit) {
	side := u.Holds(tx.View())
	wrote := side.Stamp.IsZero() || !side.Restamped
	showAll(tx, u, func(row *rowstore.Row) *api.Object {
		held := u.Held(row)
		found, complete := u.Records(side, row)
		missing := held.Without(found).Without(api.Object{Contents: held.Covered()}).WithoutPlaceholders()
		if slices.Contains(u.Folders, row.ID()) {
			missing.Attrs = rowstore.WithoutHeads(missing.Attrs)
		}
		fresh := restamp(tx, &held, missing)
		if !complete {
			fresh.Names = append(fresh.Names, removeOtherLinks(tx, row, &held, side.Seen.Has)...)
		}
		if !fresh.IsEmpty() {
			tx.Edit(row)
			// What is on no side has just been put on this one.
			originals := missing.Where(func(o api.Origin) bool { return !u.IsOnASide(o.Stamp) })
			row.Known, held, wrote = row.Known.Without(originals).With(fresh), held.Without(missing).With(fresh), true
		}
		return &held
	})
	if wrote {
		head := units.Join(u.Shown)
		head.Restamped = true
		tx.PutHead(u, api.ObjectID{}, head)
	}
}

// takeSide makes one side the unit's only one, under a head that follows all.
func takeSide(tx *tree.Tx, u *units.Unit, chosen *units.View, head *units.Head) {
	head.Restamped = false
	showAll(tx, u, func(row *rowstore.Row) *api.Object {
		if !u.MergesByFile(row) {
			tx.Edit(row)
			row.Known, head.Restamped = chosenRecords(tx, u, row, *chosen.Records(row)), head.Restamped || u.InWorkTree(row)
		}
		return nil
	})
	tx.PutHead(u, api.ObjectID{}, head)
}

// chosenRecords gives every version that stays a new stamp. It then outlives a concurrent choice
// of another side, and that side is seen to be incomplete.
func chosenRecords(tx *tree.Tx, u *units.Unit, row *rowstore.Row, chosen api.Object) api.Object {
	known := row.Known.WithoutPlaceholders()
	// An older peer's changes are on no side, so nobody has decided about them.
	next := known.Where(func(o api.Origin) bool { return !u.IsOnASide(o.Stamp) }).Without(chosen)
	if next.Attrs = units.OrdinaryAttrs(next.Attrs); slices.Contains(u.Folders, row.ID()) {
		next, chosen.Attrs = next.With(units.HeadAttrs(&known)), rowstore.WithoutHeads(chosen.Attrs)
	}
	removals := removeOtherLinks(tx, row, &chosen, u.IsOnASide)
	if row.ID() == api.Root || len(chosen.Claims()) > 0 {
		return next.With(restamp(tx, &chosen, chosen.Without(api.Object{Contents: chosen.Covered()}))).With(api.Object{Names: removals})
	}
	// A removed object still has a mode and a content, which its tombstones cover.
	rest := api.Object{Names: chosen.Names, Contents: known.Contents[:min(1, len(known.Contents))]}
	if mode := known.Attr(api.AttrMode); mode != nil {
		rest.Attrs = []api.Attr{*mode}
	}
	gone := restamp(tx, &known, rest)
	gone.Names = append(gone.Names, removals...)
	for i := range gone.Names {
		name := &gone.Names[i]
		name.Covers, name.Spared, name.Saw, name.Left = nil, nil, nil, nil
		for _, content := range gone.Contents {
			name.Covers = append(name.Covers, content.Stamp)
		}
	}
	return next.With(gone)
}

// removeOtherLinks returns tombstones for the known links that some records lack, of those whose
// ids pass a test.
func removeOtherLinks(tx *tree.Tx, row *rowstore.Row, records *api.Object, seen func(vv.Stamp) bool) (tombstones []api.Name) {
	for _, link := range row.Known.Links() {
		if !slices.ContainsFunc(records.Names, func(n api.Name) bool { return n.Link == link.Link }) &&
			(seen(cmp.Or(vv.Stamp(link.Link), vv.Stamp(row.ID()))) || seen(link.Stamp)) {
			tombstone := api.Name{Origin: tx.Origin(), Link: link.Link, Place: link.Place, From: link.From, Rank: tx.Rank(), Deleted: true}
			for i := 0; len(records.Claims()) == 0 && i < len(row.Known.Contents); i++ {
				tombstone.Covers = append(tombstone.Covers, row.Known.Contents[i].Stamp)
			}
			tombstones = append(tombstones, tombstone)
		}
	}
	return tombstones
}

// restamp copies some of an object's versions under new stamps. They keep their authors and times.
func restamp(tx *tree.Tx, object *api.Object, versions api.Object) api.Object {
	versions.Contents, versions.Attrs = slices.Clone(versions.Contents), slices.Clone(versions.Attrs)
	for i := range versions.Contents {
		content := &versions.Contents[i]
		content.Mtime, content.Ancestry = object.Mtime(content), object.Lineage(content).Fold(tx.Collected)
		content.Alias, content.Run = vv.Stamp{}, vv.Stamp{}
	}
	stamps := map[vv.Stamp]vv.Stamp{}
	versions = versions.WithOrigins(func(o *api.Origin) {
		if stamps[o.Stamp].IsZero() {
			stamps[o.Stamp] = tx.Stamp()
		}
		o.Stamp, o.StandIn = stamps[o.Stamp], false
	})
	for i := range versions.Attrs {
		attr := &versions.Attrs[i]
		attr.For = cmp.Or(stamps[attr.For], attr.For)
	}
	return api.Object{}.With(versions)
}

// showAll publishes each of a unit's pending rows as the given records, or with nil as all that is
// known. Folders come first.
func showAll(tx *tree.Tx, u *units.Unit, records func(*rowstore.Row) *api.Object) {
	var moved []*rowstore.Row
	for _, id := range u.Rows {
		if row := tx.Row(id); row.IsDir() && publishFolder(tx, row, records(row), true) {
			moved = append(moved, row)
		}
	}
	if len(moved) > 0 {
		tx.PlaceFolders(moved)
	}
	for _, id := range u.Rows {
		if row := tx.Row(id); !row.IsDir() {
			publishAs(tx, row, records(row), true)
		}
	}
	tx.ResolveNames()
}
