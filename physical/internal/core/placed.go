package core

import (
	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Placed describes a file, with all that decides where its copies must be.
type Placed struct {
	Path   string
	Object api.Object
	Bytes  int64 // of the shown version, outside holes, whether or not they are here
	Rule   api.Rule
	Local  bool
	// Way covers the name records of the folders above the file. A member whose knowledge lacks
	// it may see the file at another path, and so under another policy.
	Way vv.Vector
	// Awaited says that this replica must store some of the bytes and lacks them. Stored says
	// that it has them all.
	Awaited, Stored bool
	// Drafted says that it is an open database with changes that are in no version yet.
	Drafted bool
}

// PlacedOf describes a row as a Placed.
func (r *Replica) PlacedOf(tx *view.Tx, row *rowstore.Row) *Placed {
	p := &Placed{Object: row.Known, Bytes: row.StoredBytes, Rule: tx.Rule(row), Local: row.Local, Awaited: row.Lacking, Drafted: row.Draft != nil}
	if p.Stored = !row.Lacking && (!r.OnDemand() || tx.StoresAll(row)); !row.Visible() {
		return p
	}
	p.Path = tx.PathOf(row)
	for dir := tx.Row(row.Dentries[0].Place.Parent); len(dir.Dentries) > 0; dir = tx.Row(dir.Dentries[0].Place.Parent) {
		for _, name := range dir.Known.WithoutPlaceholders().Names {
			p.Way = p.Way.With(name.Stamp)
		}
	}
	return p
}
