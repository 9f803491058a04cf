// Package fsops turns what a user does on this node, such as a write, a rename or a
// resolution, into new versions of records.
package fsops

import (
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/view"
)

// prepareEntries is the first step of an operation that adds or removes entries. It
// materializes their folders and aliases, so that the operation changes no other visible name.
// It returns the depth of the last entry's folder.
func prepareEntries(tx *tree.Tx, scope tree.Visibility, entries ...*view.Entry) (depth int) {
	for _, e := range entries {
		tx.Invalidations.Asked(e.Asked)
		depth = tx.MaterializeFolder(tx.Row(e.At.Parent), scope)
		if e.Row == nil || scope == tree.Local {
			continue
		}
		tx.MaterializeAlias(e.Source)
		if tx.ResolveNames(); strings.Contains(e.At.Name, view.ConflictInfix) {
			// Once this name is free, a numbered alias could move up to it.
			for _, source := range tx.ClashesIn(e.At.Parent) {
				tx.MaterializeAlias(source)
			}
			tx.ResolveNames()
		}
	}
	for _, e := range entries {
		e.Source = e.At
	}
	return depth
}

// touchFolder sets a folder's modification time to now.
func touchFolder(tx *tree.Tx, dir api.ObjectID, scope tree.Visibility) {
	if row := tx.Row(dir); scope == tree.Local && !row.Local {
		tx.Fail(tx.Tree.Writable())
		tx.Edit(row)
		row.LocalMtime, row.Ctime = tx.Time(), tx.Time()
	} else if dir != api.LostAndFound {
		setAttrs(tx, row, api.Attr{Key: api.AttrMtime, Number: int64(tx.Time())})
	}
}
