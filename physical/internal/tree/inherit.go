package tree

import "ficus/api"

// Inherit adds to history a version that was never shown here. The object holds just that.
func Inherit(tx *Tx, path string, ended api.Time, version api.Object) {
	tx.event++
	// The event names no object of the tree, so that nothing takes it for that object's past.
	tx.putEvent(&api.Event{
		ID: tx.event, Time: min(ended, tx.time()), Kind: api.Inherited, Node: tx.tree.NodeName(version.Contents[0].Author),
		Object: api.LedgerObject, Path: path, Gone: version,
	})
}
