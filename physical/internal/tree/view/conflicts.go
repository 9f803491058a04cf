package view

import (
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// ConflictKind returns the kind of conflict in a bucket, or "" if there is none.
func (tx *Tx) ConflictKind(at api.Place, s rowstore.Bucket) api.ConflictKind {
	if len(s.Files) == 0 {
		return ""
	}
	rows := tx.FileRows(s.Files)
	revived := true
	for _, row := range rows {
		if len(DuplicatesOf(row, rows[0].Kind(), rows[0].Content())) != len(row.Object().Siblings()) {
			return api.UpdateUpdate
		}
		revived = revived && slices.ContainsFunc(row.Dentries, func(s rowstore.Dentry) bool { return s.Revived && s.BucketKey() == at })
	}
	switch {
	case s.Clashes():
		return api.NameClash
	case revived:
		return api.RemoveUpdate
	}
	return ""
}

// Conflicts visits every conflict, until visit returns false.
func (tx *Tx) Conflicts(visit func(api.Conflict) bool) error {
	tx.Scan(rowstore.ConflictPrefix, "", func(key string, _ []byte) bool {
		tx.TrimCache()
		return visit(tx.conflictAt(rowstore.ParsePlace(key)))
	})
	return tx.Err
}

// CountConflicts counts the conflicts without reading their rows.
func (tx *Tx) CountConflicts() int {
	conflicts := 0
	tx.Scan(rowstore.ConflictPrefix, "", func(string, []byte) bool {
		conflicts++
		return true
	})
	return conflicts
}

// Conflict returns the conflict that is shown at a place, or ErrNotFound.
func (tx *Tx) Conflict(at api.Place) (api.Conflict, error) {
	e, err := tx.ExistingEntry(at)
	if err != nil {
		return api.Conflict{}, err
	}
	if !tx.Bucket(e.Source).Conflict || e.Row.IsDir() || e.Row.Private {
		return api.Conflict{}, api.ErrNotFound
	}
	return tx.conflictAt(e.Source), tx.Err
}

// conflictAt describes the conflict in a bucket. The order and ids of its versions are the
// same on every node. Versions with equal bytes are listed once, as the one in the oldest
// object.
func (tx *Tx) conflictAt(source api.Place) api.Conflict {
	s := tx.Bucket(source)
	conflict := api.Conflict{Place: source, Kind: tx.ConflictKind(source, s)}
	if s.Alias != "" {
		conflict.Place.Name = s.Alias
	}
	conflict.Path = tx.Path(conflict.Place)
	rows := tx.FileRows(s.Files)
	if len(rows) == 0 || tx.Err != nil {
		return conflict
	}
	shown := tx.Row(s.Files[0])
	for _, row := range slices.Backward(rows) {
		for _, side := range slices.Backward(row.Object().Siblings()) {
			version := tx.Version(row, side)
			version.Shown = row.Kind() == shown.Kind() && side.SameBytes(shown.Content())
			duplicate := slices.IndexFunc(conflict.Versions, func(v api.Version) bool { return v.Kind == row.Kind() && v.Content.SameBytes(side) })
			if duplicate < 0 {
				conflict.Versions = append(conflict.Versions, version)
			} else {
				known := &conflict.Versions[duplicate]
				known.Content.Ancestry = known.Content.Ancestry.Join(version.Content.Ancestry)
				known.Replaces = known.Replaces.Join(version.Content.Ancestry)
			}
		}
	}
	switch conflict.Kind {
	case api.RemoveUpdate:
		if removal := rows[0].Object().Removal(); removal != nil {
			conflict.Versions = append(conflict.Versions, tx.nameVersion(rows[0], removal))
		}
	case api.NameClash:
		owner := tx.Parts(tx.Row(s.Owner()))[0]
		if local := owner.Content(); local != nil {
			conflict.Versions = append(conflict.Versions, tx.Version(owner, local))
		} else if links := owner.Object().Links(); len(links) > 0 {
			version := tx.nameVersion(owner, links[0])
			version.Deleted = false
			conflict.Versions = append(conflict.Versions, version)
		}
	case api.UpdateUpdate:
	}
	return conflict
}

// Version describes one sibling of a row.
func (tx *Tx) Version(row *rowstore.Row, side *api.Content) api.Version {
	c := *side
	c.Mtime, c.Ancestry = row.Object().Mtime(side), row.Object().Lineage(side)
	version := api.Version{Object: row.ID(), Kind: row.Kind(), Node: tx.Tree.NodeName(c.Author), Content: c}
	for _, name := range row.Object().Names {
		version.Replaces = version.Replaces.Join(name.Replaces)
	}
	return version
}

// nameVersion describes the removal, or the folder, that a file is in conflict with.
func (tx *Tx) nameVersion(row *rowstore.Row, name *api.Name) api.Version {
	return api.Version{
		Object: row.ID(), Kind: row.Kind(), Node: tx.Tree.NodeName(name.Author), Deleted: name.Deleted,
		Content: api.Content{Origin: name.Origin, Mtime: name.Time},
	}
}

// InConflict reports whether any of a file's names has a conflict.
func (tx *Tx) InConflict(row *rowstore.Row) bool {
	return slices.ContainsFunc(row.Dentries, func(s rowstore.Dentry) bool { return tx.Bucket(s.BucketKey()).Conflict })
}

// Suffixed appends a suffix to name. If that is too long, it cuts name at a character boundary.
func Suffixed(name, suffix string) string {
	suffix = strings.NewReplacer("/", "_", "\x00", "_").Replace(suffix)
	if room := api.MaxName - len(suffix); len(name) > room {
		for back := 0; back < utf8.UTFMax-1 && room > 1 && !utf8.RuneStart(name[room]); back++ {
			room--
		}
		name = name[:room]
	}
	return name + suffix
}

// DuplicatesOf returns the siblings of row that have the given kind and the same bytes as c.
func DuplicatesOf(row *rowstore.Row, kind api.Kind, c *api.Content) []*api.Content {
	return slices.DeleteFunc(row.Object().Siblings(), func(side *api.Content) bool { return row.Kind() != kind || !side.SameBytes(c) })
}

// ConflictInfix is the middle of an alias, NAME.conflict-NODE.
const ConflictInfix = ".conflict-"

// ClashesIn lists the buckets of a host folder whose files have lost the name.
func (tx *Tx) ClashesIn(host api.ObjectID) []api.Place {
	var clashes []api.Place
	tx.Scan(rowstore.ConflictPrefix+rowstore.IDKey(host), "", func(key string, _ []byte) bool {
		if s := tx.Bucket(rowstore.ParsePlace(key)); s.Clashes() {
			clashes = append(clashes, rowstore.ParsePlace(key))
		}
		return true
	})
	return clashes
}

// FreeName returns NAME.conflict-NODE, numbered if that is taken.
func (tx *Tx) FreeName(at api.Place, author api.MemberID) api.Place {
	suffix := ConflictInfix + tx.Tree.NodeName(author)
	free := api.Place{Parent: at.Parent, Name: Suffixed(at.Name, suffix)}
	for n := 2; ; n++ {
		if s := tx.Bucket(free); s.Owner().IsZero() && s.AliasFor == "" {
			return free
		}
		free.Name = Suffixed(at.Name, suffix+"-"+strconv.Itoa(n))
	}
}

// ConflictName returns NAME.conflict-NODE, without checking that it is free.
func (t *Tree) ConflictName(name string, author api.MemberID) string {
	return Suffixed(name, ConflictInfix+t.NodeName(author))
}
