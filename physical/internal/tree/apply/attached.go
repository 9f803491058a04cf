package apply

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// waitsForAttached reports whether a database's news shares a transaction with that of one
// which is deferred. Showing it alone would show half of the transaction.
func (d *deferrals) waitsForAttached(tx *tree.Tx, row *rowstore.Row) bool {
	return slices.ContainsFunc(newlyAttached(row), func(id api.ObjectID) bool {
		return d.deferred[id] && slices.Contains(newlyAttached(tx.Row(id)), row.ID())
	})
}

func newlyAttached(row *rowstore.Row) []api.ObjectID {
	if len(view.Attached(&row.Known)) == 0 {
		return nil
	}
	return view.Attached(new(row.Known.Without(*row.Object())))
}
