// Package apply takes peers' records into the tree, and drops those that no member
// needs any more.
//
// Merge stores what a peer sent. Publish shows it, as soon as its bytes are here and
// no program would be disturbed. Collect drops tombstones.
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

// BeginMerge notes that rows will be ahead of the knowledge until EndMerge. If
// a crash comes between, the same merge must be run again before any other.
func BeginMerge(tx *tree.Tx) { tx.Merging = true }

// Merge replaces an object's known records with what rule makes of them, and reports whether
// anything but placeholders changed. The tree goes on showing the old records until Publish.
func Merge(tx *tree.Tx, id api.ObjectID, rule func(known api.Object) (api.Object, error)) bool {
	tx.CommitIfLarge()
	row := tx.Row(id)
	merged, err := rule(row.Known)
	if tx.Fail(err); tx.Err != nil || merged.Same(&row.Known) {
		return false
	}
	tx.Edit(row)
	before, after := row.Known.WithoutPlaceholders(), merged.WithoutPlaceholders()
	if row.Published == nil && !tree.OutsideTree(merged.Kind) {
		published := row.Known
		published.Kind, published.Born = merged.Kind, merged.Born
		row.Published = &published
	}
	wasAside := movedAside(tx, row)
	if row.Known = merged; units.HasHeads(&merged) {
		tx.Tree.UnitFolders = nil
	}
	awaitSave(tx, row, wasAside)
	return !before.Same(&after)
}

// EndMerge advances the replica's vectors over a snapshot that is wholly merged.
func EndMerge(tx *tree.Tx, knowledge, collected vv.Vector) {
	tx.Merging = false
	if !tx.Knowledge().Covers(knowledge) {
		tx.StoredKnowledge = tx.Knowledge().Join(knowledge)
	}
	tx.Collected = tx.Collected.Join(collected)
	if tx.EditedRules() {
		tx.LoadMembers() // publishing needs the names of nodes, and the policies
	}
}

// rewritePlaceholders turns a row's placeholders into ordinary versions, under fresh stamps.
func rewritePlaceholders(tx *tree.Tx, row *rowstore.Row) {
	if !row.Known.HasPlaceholders() || tx.Tree.Writable() != nil {
		return
	}
	placeholders := row.Known.Where(func(o api.Origin) bool { return o.StandIn })
	placeholders.Contents = slices.Clone(placeholders.Contents)
	for i := range placeholders.Contents {
		// Keep the old stamp as an alias, so that other members' edits and removals of the
		// original apply to this copy.
		c := &placeholders.Contents[i]
		c.Mtime, c.Alias = row.Known.Mtime(c), cmp.Or(c.Alias, c.Stamp)
	}
	fresh := placeholders.WithOrigins(func(o *api.Origin) { o.Stamp, o.StandIn = tx.Stamp(), false })
	tx.ChangeRecords(row, func() { row.Known = row.Known.WithoutPlaceholders().With(fresh) })
}

// prunePlaceholderFolders keeps the placeholders of collected folders that a late update needs
// as its parents. It drops the rest, which a snapshot carried only in case.
func prunePlaceholderFolders(tx *tree.Tx, dirs []api.ObjectID) {
	if len(dirs) == 0 {
		return
	}
	needed := map[api.ObjectID]bool{}
	var need func(api.ObjectID)
	need = func(id api.ObjectID) {
		if row := tx.Row(id); !needed[id] && row.IsDir() {
			needed[id] = true
			for _, parent := range row.Known.Folders() {
				need(parent)
			}
		}
	}
	for id := range foldersInUse(tx, tx.Collected) {
		need(id)
	}
	for _, id := range dirs {
		if row := tx.Row(id); row.Visible() || len(row.Known.WithoutPlaceholders().Names) > 0 {
			need(id)
		}
	}
	var dropped []*rowstore.Row
	for _, id := range dirs {
		if row := tx.Row(id); needed[id] {
			rewritePlaceholders(tx, row)
		} else {
			tx.ChangeRecords(row, func() { row.Known = row.Known.WithoutPlaceholders() })
			dropped = append(dropped, row)
		}
	}
	tx.PlaceFolders(dropped)
}
