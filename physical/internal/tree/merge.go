package tree

import (
	"cmp"
	"slices"

	"ficus/api"
	"ficus/vv"
)

// BeginMerge notes that rows will be ahead of the knowledge until EndMerge. If
// a crash comes between, the same merge must be run again before any other.
func (tx *Tx) BeginMerge() { tx.merging = true }

// Merge replaces what is known of an object, and reports whether that brought
// news. The tree goes on showing what it did, until Publish.
func (tx *Tx) Merge(id api.ObjectID, rule func(known api.Object) (api.Object, error)) bool {
	tx.commitIfLarge()
	row := tx.Row(id)
	merged, err := rule(row.Known)
	if tx.fail(err); tx.err != nil || merged.Same(&row.Known) {
		return false
	}
	tx.edit(row)
	before, after := row.Known.Proper(), merged.Proper()
	if row.Published == nil && !outsideTree(merged.Kind) {
		published := row.Known
		published.Kind, published.Born = merged.Kind, merged.Born
		row.Published = &published
	}
	wasAside := tx.movedAside(row)
	row.Known = merged
	tx.awaitSave(row, wasAside)
	return !before.Same(&after)
}

// EndMerge advances the replica's vectors over a snapshot that is wholly merged.
func (tx *Tx) EndMerge(knowledge, collected vv.Vector) {
	tx.merging = false
	if !tx.Knowledge().Covers(knowledge) {
		tx.knowledge = tx.Knowledge().Join(knowledge)
	}
	tx.collected = tx.collected.Join(collected)
	if tx.editedRules() {
		tx.loadMembers() // publishing needs the names of nodes, and the policies
	}
}

// rewritePlaceholders writes a row's placeholders again, under fresh stamps.
func (tx *Tx) rewritePlaceholders(row *Row) {
	if !row.Known.HasStandIns() || tx.tree.Writable() != nil {
		return
	}
	placeholders := row.Known.Where(func(o api.Origin) bool { return o.StandIn })
	placeholders.Contents = slices.Clone(placeholders.Contents)
	for i := range placeholders.Contents {
		// Under its old stamp, it is the version that others go on editing or removing.
		c := &placeholders.Contents[i]
		c.Mtime, c.Alias = row.Known.Mtime(c), cmp.Or(c.Alias, c.Stamp)
	}
	fresh := placeholders.WithOrigins(func(o *api.Origin) { o.Stamp, o.StandIn = tx.stamp(), false })
	tx.changeRecords(row, func() { row.Known = row.Known.Proper().With(fresh) })
}

// prunePlaceholderFolders keeps the collected folders that late work needs, and lets
// go of the rest, which came along with a snapshot just in case.
func (tx *Tx) prunePlaceholderFolders(dirs []api.ObjectID) {
	if len(dirs) == 0 {
		return
	}
	needed := map[api.ObjectID]bool{}
	var need func(api.ObjectID)
	need = func(id api.ObjectID) {
		if row := tx.Row(id); !needed[id] && row.isDir() {
			needed[id] = true
			for _, parent := range row.Known.Folders() {
				need(parent)
			}
		}
	}
	for id := range tx.foldersInUse(tx.collected) {
		need(id)
	}
	for _, id := range dirs {
		if row := tx.Row(id); row.Visible() || len(row.Known.Proper().Names) > 0 {
			need(id)
		}
	}
	var dropped []*Row
	for _, id := range dirs {
		if row := tx.Row(id); needed[id] {
			tx.rewritePlaceholders(row)
		} else {
			tx.changeRecords(row, func() { row.Known = row.Known.Proper() })
			dropped = append(dropped, row)
		}
	}
	tx.placeFolders(dropped)
}
