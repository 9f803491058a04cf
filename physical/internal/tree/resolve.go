package tree

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/vv"
)

// Resolve settles the conflict that is shown at a place. Whatever is kept gets a
// fresh version, so it outlives a different resolution made elsewhere meanwhile.
func (tx *Tx) Resolve(at api.Place, resolution api.Resolution) error {
	conflict, err := tx.Conflict(at)
	if err != nil {
		return err
	}
	e, _ := tx.existing(at)
	if err := tx.checkResolution(e, conflict, resolution); err != nil {
		return err
	}

	sides := slices.DeleteFunc(slices.Clone(conflict.Versions), func(v api.Version) bool {
		return v.Deleted || !slices.Contains(e.group, v.Object)
	})
	source := e.source
	tx.prepareEntries(shared, &e)
	for _, row := range tx.fileRows(e.group) {
		tx.materializeAliases(row)
	}
	keep := slices.IndexFunc(sides, func(v api.Version) bool { return v.Shown })
	switch resolution.Action {
	case api.Take:
		keep = slices.IndexFunc(sides, func(v api.Version) bool { return v.Content.Stamp == resolution.Version })
	case api.Delete:
		keep = -1
	case api.Replace:
		if keep = slices.IndexFunc(sides, func(v api.Version) bool { return v.Kind == api.KindFile }); keep < 0 {
			return fmt.Errorf("%w: none of its versions is a regular file", api.ErrInvalid)
		}
		sides[keep].Content = api.Content{
			Data: resolution.Data, Mtime: tx.time(), Database: tx.isDatabase(resolution.Data), Ancestry: sides[keep].Content.Ancestry,
		}
	case api.KeepBoth:
		for _, side := range slices.Delete(slices.Clone(sides), keep, keep+1) {
			tx.copySibling(source, side)
		}
	}
	var survivor api.ObjectID
	if keep >= 0 {
		survivor = sides[keep].Object
		tx.keepVersion(e, sides, keep, resolution.Seen)
		if resolution.Note != "" {
			tx.events.note(api.Settled, survivor, resolution.Note)
		}
	}
	for _, row := range tx.fileRows(dropID(e.group, survivor)) {
		tx.tombstone(row, e.source, row.Object().Sides())
	}
	return tx.err
}

func (tx *Tx) checkResolution(e entry, conflict api.Conflict, resolution api.Resolution) error {
	for _, version := range conflict.Versions {
		if !slices.Contains(resolution.Seen, version.Content.Stamp) {
			return fmt.Errorf("%w: look at the conflict again", api.ErrStale)
		}
	}
	chosen := slices.IndexFunc(conflict.Versions, func(v api.Version) bool { return v.Content.Stamp == resolution.Version })
	if resolution.Action == api.Take && chosen < 0 {
		return fmt.Errorf("%w: the conflict has no version %s", api.ErrInvalid, resolution.Version)
	}
	for i := range conflict.Versions {
		kept := resolution.Action == api.KeepBoth || resolution.Action == api.Take && i == chosen
		if c := &conflict.Versions[i].Content; kept && !tx.isStored(c) {
			return fmt.Errorf("version %s: %w", c.Stamp, api.ErrAbsent)
		}
	}
	staysShown := resolution.Action == api.KeepBoth || resolution.Action == api.Take && conflict.Versions[chosen].Shown
	if e.row.Draft != nil || !staysShown && tx.databaseOpen(e.row) {
		return fmt.Errorf("the database is %w; close the programs that have it open", api.ErrBusy)
	}
	return tx.tree.Writable()
}

// keepVersion puts one version in place of all the sides of its object.
func (tx *Tx) keepVersion(e entry, sides []api.Version, kept int, seen []vv.Stamp) {
	row, next := tx.Row(sides[kept].Object), sides[kept].Content
	next.Alias, next.Place = aliasOf(seen, &next), e.at
	for _, side := range sides {
		next.Ancestry = next.Ancestry.Join(side.Content.Ancestry)
	}
	dentries := row.dentriesIn(e.source)
	tx.showFile(e.at, row)
	tx.addVersion(row, api.Object{Contents: row.Object().Contents}, next, true)
	if row.isDerived(dentries[0]) {
		tx.moveLinks(row, dentries, api.Name{Place: e.at, Derived: true, Rank: tx.rank()})
	}
}

// aliasOf gives equal resolutions of one conflict the same second stamp.
func aliasOf(parents []vv.Stamp, result *api.Content) vv.Stamp {
	input := vv.EncodeStamps(slices.SortedFunc(slices.Values(parents), vv.Stamp.Compare))
	for _, ref := range result.Refs() {
		input = binary.BigEndian.AppendUint64(append(input, ref.Hash[:]...), uint64(ref.Size))
	}
	sum := sha256.Sum256(append(input, result.Target...))
	return vv.Stamp{Writer: max(vv.Writer(binary.BigEndian.Uint64(sum[:])), api.FirstWriter), Counter: 1}
}

// copySibling copies one side to a new file, NAME.conflict-NODE.
func (tx *Tx) copySibling(source api.Place, side api.Version) {
	from, c := tx.Row(side.Object), side.Content
	stat := tx.Stat(from)
	spec := api.Spec{Kind: side.Kind, Mode: stat.Mode, Owner: stat.Owner, Group: stat.Group, Target: c.Target, Device: c.Device}
	at := tx.freeName(source, c.Author)
	row := tx.addObject(at, spec, Initial{Data: c.Data, Mtime: &c.Mtime, Sidecars: c.Companions}, shared)
	tx.fail(tx.setXattrs(row, tx.Xattrs(from)))
	tx.touchFolder(at.Parent, shared)
}
