package units

import (
	"path"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// changesBadger reports whether what a transaction did to one file changes the database. Opening
// one writes a lock, makes empty logs, and removes those of the last time.
func changesBadger(tx *view.Tx, name string, e *rowstore.RowEdit) bool {
	switch extension := path.Ext(name); {
	case e.Row.Kind() != api.KindFile:
		return true
	case extension == ".mem" || extension == ".vlog":
		return hasBadgerEntry(tx, &e.Was) || hasBadgerEntry(tx, e.Row)
	}
	return name != "LOCK" && name != "DISCARD"
}

// hasBadgerEntry looks past a log's header. One that is open is padded with zeros.
func hasBadgerEntry(tx *view.Tx, log *rowstore.Row) bool {
	const header, entryStart = 20, 32
	shown := log.Content()
	if !log.Visible() || shown == nil || shown.Data.Size <= header {
		return false
	}
	start, ok := readPart(tx, shown.Data, header, entryStart)
	return !ok || slices.ContainsFunc(start, func(b byte) bool { return b != 0 })
}
