package core

import (
	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Placed is a file, with all that decides where its copies are.
type Placed struct {
	Path   string
	Object api.Object
	Bytes  int64
	Rule   api.Rule
	Local  bool
	// Way covers the names of the folders above it. A member that lacks it may have
	// the file under another policy.
	Way vv.Vector
	// Awaited says that this replica wants some of its bytes and does not have them yet,
	// and Stored that it has them all.
	Awaited, Stored bool
	// Drafted says that it is an open database with changes that are in no version yet.
	Drafted bool
}

func (r *Replica) Place(tx *view.Tx, row *rowstore.Row) *Placed {
	p := &Placed{Object: row.Known, Bytes: row.Stored, Rule: tx.Rule(row), Local: row.Local, Awaited: row.Lacking, Drafted: row.Draft != nil}
	if p.Stored = !row.Lacking && (!r.OnDemand() || tx.StoresAll(row)); !row.Visible() {
		return p
	}
	p.Path = tx.PathOf(row)
	for dir := tx.Row(row.Dentries[0].Place.Parent); len(dir.Dentries) > 0; dir = tx.Row(dir.Dentries[0].Place.Parent) {
		for _, name := range dir.Known.Proper().Names {
			p.Way = p.Way.With(name.Stamp)
		}
	}
	return p
}
