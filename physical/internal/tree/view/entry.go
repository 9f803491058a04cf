package view

import (
	"fmt"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// Entry is a name that a user can see.
type Entry struct {
	At     api.Place // as it is listed, in the host folder
	Asked  api.Place // as the caller spelled it, in any part of the folder
	Source api.Place // the bucket that holds it, which differs for an alias
	Row    *rowstore.Row
	// Group lists every object behind this name: a union's parts, or the files in a conflict.
	Group []api.ObjectID
}

// GraftPoints lists the graft points that are shown, in id order.
func (tx *Tx) GraftPoints() []api.ObjectID { return tx.Indexed(rowstore.GraftRows) }

// WalkFiles visits the regular files at or below an object, including those hidden behind them.
// Below a folder it skips private files, and visits a file once for each of its names.
func (tx *Tx) WalkFiles(id api.ObjectID, visit func(*rowstore.Row)) {
	row := tx.Row(id)
	if !row.IsDir() {
		ids := []api.ObjectID{id}
		if len(row.Dentries) > 0 {
			ids = append(ids, rowstore.DropID(tx.Bucket(row.Dentries[0].BucketKey()).Files, id)...)
		}
		tx.visitFiles(ids, visit)
		return
	}
	for dirs := []api.ObjectID{row.HostID()}; len(dirs) > 0; dirs = dirs[1:] {
		var files []api.ObjectID
		tx.ScanBuckets(dirs[0], "", func(_ api.Place, s rowstore.Bucket) bool {
			dirs, files = append(dirs, s.Dirs[:min(1, len(s.Dirs))]...), append(files, s.Files...)
			return true
		})
		tx.visitFiles(files, visit)
	}
}

func (tx *Tx) visitFiles(ids []api.ObjectID, visit func(*rowstore.Row)) {
	for _, id := range ids {
		if row := tx.Row(id); row.Kind() == api.KindFile {
			visit(row)
		}
	}
}

// ErrLostRow is the error for an object that is referred to, but whose row is missing.
func ErrLostRow(id api.ObjectID) error {
	return fmt.Errorf("%w: the record of object %s is missing; run ficus fsck", api.ErrDamaged, id)
}

// folder returns the host of a folder that is shown.
func (tx *Tx) folder(id api.ObjectID) (*rowstore.Row, error) {
	row := tx.Row(id)
	switch {
	case !row.Visible():
		return nil, api.ErrNotFound
	case !row.IsDir():
		return nil, api.ErrNotDir
	}
	return tx.Row(row.HostID()), nil
}

// LookupEntry finds a name in a folder, which may be any part of a union. If there is no such
// entry, only the places of the result are set.
func (tx *Tx) LookupEntry(at api.Place) (e Entry, found bool, err error) {
	if err := api.CheckName(at.Name); err != nil {
		return Entry{}, false, err
	}
	dir, err := tx.folder(at.Parent)
	if err != nil {
		return Entry{}, false, err
	}
	e, found = tx.FindEntry(api.Place{Parent: dir.ID(), Name: at.Name})
	e.Asked = at
	return e, found, tx.Err
}

// ExistingEntry is LookupEntry, but returns ErrNotFound if there is no entry.
func (tx *Tx) ExistingEntry(at api.Place) (Entry, error) {
	e, found, err := tx.LookupEntry(at)
	if err == nil && !found {
		err = api.ErrNotFound
	}
	return e, err
}

// Lookup returns the object that is shown at a place.
func (tx *Tx) Lookup(at api.Place) (*rowstore.Row, error) {
	e, err := tx.ExistingEntry(at)
	return e.Row, err
}

// List visits a folder's entries that sort after a name, until visit returns false.
func (tx *Tx) List(id api.ObjectID, after string, visit func(name string, row *rowstore.Row) bool) error {
	dir, err := tx.folder(id)
	if err != nil || dir.Children == 0 && len(dir.Parts) == 0 {
		return err
	}
	tx.ScanBuckets(dir.ID(), after, func(at api.Place, s rowstore.Bucket) bool {
		tx.CacheBucket(at, s) // a listed name is usually looked up next
		e, found := tx.entryOf(at, s)
		return !found || visit(e.At.Name, e.Row)
	})
	return tx.Err
}

// Parts returns all the folders that are shown as one with row, or just row.
// They are in id order, and the first gives the attributes.
func (tx *Tx) Parts(row *rowstore.Row) []*rowstore.Row {
	host := tx.Row(row.HostID())
	parts := []*rowstore.Row{host}
	for _, id := range host.Parts {
		parts = append(parts, tx.Row(id))
	}
	slices.SortFunc(parts, func(a, b *rowstore.Row) int { return a.ID().Compare(b.ID()) })
	return parts
}

// FileRows returns the rows of a bucket's files, by descending id.
func (tx *Tx) FileRows(files []api.ObjectID) []*rowstore.Row {
	rows := make([]*rowstore.Row, 0, len(files))
	for _, id := range files {
		row := tx.Row(id)
		if row.Content() == nil || !row.Visible() {
			tx.Fail(ErrLostRow(id))
			// The transaction has failed. A dummy row keeps callers from panicking until it ends.
			row = &rowstore.Row{Known: api.Object{ID: id, Contents: []api.Content{{}}}, Dentries: []rowstore.Dentry{{}}}
		}
		rows = append(rows, row)
	}
	slices.SortFunc(rows, func(a, b *rowstore.Row) int { return b.ID().Compare(a.ID()) })
	return rows
}

func (tx *Tx) entryOf(at api.Place, s rowstore.Bucket) (Entry, bool) {
	e := Entry{At: at, Source: at}
	switch {
	case len(s.Dirs) > 0:
		e.Group = s.Dirs
	case !s.Private.IsZero():
		e.Group = []api.ObjectID{s.Private}
	case len(s.Files) > 0:
		e.Group = s.Files
	case s.AliasFor != "":
		e.Source.Name = s.AliasFor
		e.Group = tx.Bucket(e.Source).Files
	}
	if len(e.Group) == 0 {
		return e, false
	}
	if e.Row = tx.Row(e.Group[0]); !e.Row.Visible() || !e.Row.IsDir() && e.Row.Content() == nil {
		tx.Fail(ErrLostRow(e.Group[0]))
		return e, false
	}
	return e, true
}

// FindEntry looks a name up in a host folder.
func (tx *Tx) FindEntry(at api.Place) (Entry, bool) { return tx.entryOf(at, tx.Bucket(at)) }

// Child is a name that an object claims in a folder.
type Child struct {
	Row  *rowstore.Row
	Name string
	// ShownAs is the name under which it is listed. It is empty for a hidden side of a conflict.
	ShownAs string
}

// Children visits one page of the entries whose parent is dir itself, and not another part of
// its union, starting after a name. It returns the name to continue after, or "" at the end.
// Sidecars are left out.
func Children(tx *Tx, dir api.ObjectID, after string, visit func(Child)) (next string) {
	const page = 1024
	row := tx.Row(dir)
	if !row.Visible() || row.Children == 0 {
		return ""
	}
	buckets := 0
	tx.ScanBuckets(row.HostID(), after, func(at api.Place, s rowstore.Bucket) bool {
		for _, id := range s.Claimants() {
			child := Child{Row: tx.Row(id), Name: at.Name}
			if child.Row.IsDir() || id == s.Owner() {
				child.ShownAs = at.Name
			} else if len(s.Files) > 0 && id == s.Files[0] {
				child.ShownAs = s.Alias
			}
			if !child.Row.IsSidecar() && slices.ContainsFunc(child.Row.DentriesIn(at), func(s rowstore.Dentry) bool { return s.Place.Parent == dir }) {
				visit(child)
			}
		}
		if buckets++; buckets == page {
			next = at.Name
		}
		return next == ""
	})
	return next
}
