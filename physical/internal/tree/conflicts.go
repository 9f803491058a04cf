package tree

import (
	"slices"

	"ficus/api"
)

// conflictKind says what, if anything, a person must settle in a bucket.
func (tx *ViewTx) conflictKind(at api.Place, s bucket) api.ConflictKind {
	if len(s.files) == 0 {
		return ""
	}
	rows := tx.fileRows(s.files)
	revived := true
	for _, row := range rows {
		if len(duplicatesOf(row, rows[0].kind(), rows[0].Content())) != len(row.Object().Sides()) {
			return api.UpdateUpdate
		}
		revived = revived && slices.ContainsFunc(row.Dentries, func(s Dentry) bool { return s.Revived && s.bucketKey() == at })
	}
	switch {
	case s.clashes():
		return api.NameClash
	case revived:
		return api.RemoveUpdate
	}
	return ""
}

// Conflicts visits every conflict, until visit refuses.
func (tx *ViewTx) Conflicts(visit func(api.Conflict) bool) error {
	tx.scan(conflictPrefix, "", func(key string, _ []byte) bool {
		tx.trimCache()
		return visit(tx.conflictAt(placeOfKey(key)))
	})
	return tx.err
}

// CountConflicts is cheaper than listing them.
func (tx *ViewTx) CountConflicts() int {
	conflicts := 0
	tx.scan(conflictPrefix, "", func(string, []byte) bool {
		conflicts++
		return true
	})
	return conflicts
}

// Conflict returns the conflict that is shown at a place, or ErrNotFound.
func (tx *ViewTx) Conflict(at api.Place) (api.Conflict, error) {
	e, err := tx.existing(at)
	if err != nil {
		return api.Conflict{}, err
	}
	if !tx.bucket(e.source).conflict || e.row.isDir() || e.row.Private {
		return api.Conflict{}, api.ErrNotFound
	}
	return tx.conflictAt(e.source), tx.err
}

// conflictAt lists versions in an order, and with ids, that are the same on every
// node. Of duplicates it gives the one in the oldest object.
func (tx *ViewTx) conflictAt(source api.Place) api.Conflict {
	s := tx.bucket(source)
	conflict := api.Conflict{Place: source, Kind: tx.conflictKind(source, s)}
	if s.alias != "" {
		conflict.Place.Name = s.alias
	}
	conflict.Path = tx.Path(conflict.Place)
	rows := tx.fileRows(s.files)
	if len(rows) == 0 || tx.err != nil {
		return conflict
	}
	shown := tx.Row(s.files[0])
	for _, row := range slices.Backward(rows) {
		for _, side := range slices.Backward(row.Object().Sides()) {
			version := tx.Version(row, side)
			version.Shown = row.kind() == shown.kind() && side.SameBytes(shown.Content())
			duplicate := slices.IndexFunc(conflict.Versions, func(v api.Version) bool { return v.Kind == row.kind() && v.Content.SameBytes(side) })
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
		owner := tx.parts(tx.Row(s.owner()))[0]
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

// Version describes one side of a row.
func (tx *ViewTx) Version(row *Row, side *api.Content) api.Version {
	c := *side
	c.Mtime, c.Ancestry = row.Object().Mtime(side), row.Object().Lineage(side)
	version := api.Version{Object: row.ID(), Kind: row.kind(), Node: tx.tree.NodeName(c.Author), Content: c}
	for _, name := range row.Object().Names {
		version.Replaces = version.Replaces.Join(name.Replaces)
	}
	return version
}

// nameVersion stands for the removal, or the folder, that a file is in conflict with.
func (tx *ViewTx) nameVersion(row *Row, name *api.Name) api.Version {
	return api.Version{
		Object: row.ID(), Kind: row.kind(), Node: tx.tree.NodeName(name.Author), Deleted: name.Deleted,
		Content: api.Content{Origin: name.Origin, Mtime: name.Time},
	}
}
