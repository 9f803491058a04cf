package tree

import (
	"fmt"
	"slices"
	"strings"

	"ficus/api"
)

// The modes of objects whose own mode is not known.
const (
	defaultDirMode  api.Mode = 0o755
	defaultFileMode api.Mode = 0o600
)

func errLostRow(id api.ObjectID) error {
	return fmt.Errorf("%w: the record of object %s is missing; run ficus fsck", api.ErrDamaged, id)
}

// folder returns the host of a folder that is shown.
func (tx *ViewTx) folder(id api.ObjectID) (*Row, error) {
	row := tx.Row(id)
	switch {
	case !row.Visible():
		return nil, api.ErrNotFound
	case !row.isDir():
		return nil, api.ErrNotDir
	}
	return tx.Row(row.hostID()), nil
}

// lookup finds a name in any part of a folder. Where there is no such entry, the
// one returned has only its place.
func (tx *ViewTx) lookup(at api.Place) (e entry, found bool, err error) {
	if err := api.CheckName(at.Name); err != nil {
		return entry{}, false, err
	}
	dir, err := tx.folder(at.Parent)
	if err != nil {
		return entry{}, false, err
	}
	e, found = tx.find(api.Place{Parent: dir.ID(), Name: at.Name})
	e.asked = at
	return e, found, tx.err
}

func (tx *ViewTx) existing(at api.Place) (entry, error) {
	e, found, err := tx.lookup(at)
	if err == nil && !found {
		err = api.ErrNotFound
	}
	return e, err
}

// Lookup returns the object that is shown at a place.
func (tx *ViewTx) Lookup(at api.Place) (*Row, error) {
	e, err := tx.existing(at)
	return e.row, err
}

// List visits a folder's entries that sort after a name, until visit refuses.
func (tx *ViewTx) List(id api.ObjectID, after string, visit func(name string, row *Row) bool) error {
	dir, err := tx.folder(id)
	if err != nil || dir.Children == 0 && len(dir.Parts) == 0 {
		return err
	}
	tx.scanBuckets(dir.ID(), after, func(at api.Place, s bucket) bool {
		tx.cacheBucket(at, s) // what is listed is mostly used next
		e, found := tx.entry(at, s)
		return !found || visit(e.at.Name, e.row)
	})
	return tx.err
}

// parts returns all the folders that are shown as one with row, or just row.
// They are in id order, and the first gives the attributes.
func (tx *ViewTx) parts(row *Row) []*Row {
	host := tx.Row(row.hostID())
	parts := []*Row{host}
	for _, id := range host.Parts {
		parts = append(parts, tx.Row(id))
	}
	slices.SortFunc(parts, func(a, b *Row) int { return a.ID().Compare(b.ID()) })
	return parts
}

// Stat describes a row as it is shown. One that is not shown has no links.
func (tx *ViewTx) Stat(row *Row) api.Stat {
	parts := tx.parts(row)
	object := parts[0].Object()
	stat := baseStat(object)
	stat.ID, stat.Generation, stat.Kind, stat.Mtime = row.ID(), row.Generation, row.kind(), object.Mtime(row.Content())
	for _, part := range parts {
		stat.Ctime = max(stat.Ctime, part.Ctime)
	}
	if row.isDir() {
		tx.statFolder(&stat, row, parts)
	} else {
		statFile(&stat, row)
	}
	return stat
}

// baseStat returns an object's mode, owners and access time.
func baseStat(object *api.Object) api.Stat {
	number := func(key api.AttrKey, fallback int64) int64 {
		if attr := object.Attr(key); attr != nil {
			return attr.Number
		}
		return fallback
	}
	mode := defaultFileMode
	if object.Kind == api.KindDir {
		mode = defaultDirMode
	}
	return api.Stat{
		Mode: api.Mode(number(api.AttrMode, int64(mode))) & 0o7777, Atime: api.Time(number(api.AttrAtime, int64(object.Born))),
		Owner: api.Principal(number(api.AttrOwner, int64(api.Mounter))), Group: api.Principal(number(api.AttrGroup, int64(api.Mounter))),
	}
}

func (tx *ViewTx) statFolder(stat *api.Stat, row *Row, parts []*Row) {
	for _, part := range parts {
		stat.Mtime = max(stat.Mtime, part.Object().Mtime(nil))
		if part.Touched != 0 {
			stat.Mtime = max(stat.Mtime, part.Touched)
		}
	}
	stat.Parent = api.Root
	if len(row.Dentries) > 0 {
		stat.Parent = row.Dentries[0].Host
	}
	if row.Visible() {
		stat.Links = uint32(2 + tx.Row(row.hostID()).Subdirs)
	}
}

func statFile(stat *api.Stat, row *Row) {
	stat.Links = uint32(len(row.Dentries))
	if len(row.Dentries) > 1 {
		buckets := map[api.Place]bool{}
		for _, dentry := range row.Dentries {
			buckets[dentry.bucketKey()] = true
		}
		stat.Links = uint32(len(buckets))
	}
	if side := row.Content(); side != nil {
		stat.Size, stat.Stored = side.Data.Size+int64(len(side.Target)), row.Stored
		stat.Target, stat.Device = side.Target, side.Device
	}
	if row.Draft != nil {
		stat.Size, stat.Mtime = row.Draft.Data.Size, row.Draft.Mtime
	}
}

// Path spells out a place, from the root. It works in removed folders too.
func (tx *ViewTx) Path(at api.Place) string {
	names := []string{at.Name}
	// Removed folders can form a cycle.
	for at.Parent != api.Root && len(names) < 4*api.MaxDepth {
		dir := tx.Row(at.Parent)
		if len(dir.Dentries) > 0 {
			at = dir.Dentries[0].Place
		} else if e := tx.edits[dir.ID()]; e != nil && len(e.was.Dentries) > 0 {
			at = e.was.Dentries[0].Place
		} else if name := dir.folderName(); name != nil {
			at = name.Place
		} else {
			at = api.Place{Parent: api.Root, Name: lostAndFoundName}
		}
		names = append(names, at.Name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}
