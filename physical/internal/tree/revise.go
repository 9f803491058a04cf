package tree

import (
	"fmt"
	"slices"
	"strings"

	"ficus/api"
	"ficus/vv"
)

// This file holds what all local operations share: stamps, replacing the
// versions that the user was shown, and materializing what was only derived.

// stamp mints the next local stamp, and at a run's first write its writer.
func (tx *Tx) stamp() vv.Stamp {
	if tx.writer == 0 {
		var err error
		tx.writer, err = tx.tree.mintWriter()
		tx.fail(err)
		tx.knowledge = tx.Knowledge()
		tx.last = vv.Stamp{Writer: tx.writer}
	}
	tx.last.Counter++
	return tx.last
}

// Writable says why this replica may not change the tree, if so.
func (t *viewTree) Writable() error {
	switch self, known := t.Member(t.self); {
	case !known:
		return fmt.Errorf("%w until its first exchange ends; run ficus sync", api.ErrReadOnly)
	case self.ReadOnly:
		return api.ErrReadOnly
	}
	return nil
}

// origin stamps a change to the tree.
func (tx *Tx) origin() api.Origin {
	tx.fail(tx.tree.Writable())
	return api.Origin{Stamp: tx.stamp(), Author: tx.self, Time: tx.time()}
}

// privateOrigin stamps a change that no other node will hear of.
func (tx *Tx) privateOrigin() api.Origin {
	private := &tx.tree.private
	if private.Writer == 0 {
		var err error
		private.Writer, err = tx.tree.mintWriter()
		tx.fail(err)
	}
	private.Counter++
	return api.Origin{Stamp: *private, Author: tx.self, Time: tx.time()}
}

func (tx *Tx) originFor(row *Row) api.Origin {
	if row.Private {
		return tx.privateOrigin()
	}
	return tx.origin()
}

// rank is the same for every record that one operation moves.
func (tx *Tx) rank() api.Rank { return api.Rank(tx.Knowledge().Sum()) }

// replaceVersions replaces versions that a row shows. Versions that are known but held
// back stay, and so end up concurrent with the new ones.
func (tx *Tx) replaceVersions(row *Row, drop, add api.Object) (replaced bool) {
	change := tx.changeRecords
	if n := len(row.Dentries); n > 1 && row.Dentries[0].bucketKey() != row.Dentries[n-1].bucketKey() &&
		len(row.Object().Contents) == 1 && len(drop.Contents)+len(add.Contents) == 0 {
		change = tx.changeNames // its other names, which may be many, go on showing the same
	}
	if len(drop.Names)+len(add.Names)+len(drop.Contents)+len(add.Contents) == 0 {
		change = tx.changeAttrs
	}
	return change(row, func() {
		if row.Published != nil {
			published := row.Published.Without(drop).With(add)
			row.Published = &published
		}
		if !row.Private {
			row.Known = row.Known.Without(drop).With(add)
		}
		if !row.Private && row.Published != nil && row.Known.Outlives() {
			row.Known = row.Known.Completed(*row.Published)
		}
	})
}

// namesOf returns the versions of the given dentries' links.
func namesOf(object *api.Object, dentries []Dentry) []api.Name {
	return slices.DeleteFunc(slices.Clone(object.Names), func(n api.Name) bool {
		return !slices.ContainsFunc(dentries, func(s Dentry) bool { return s.Link == n.Link })
	})
}

// stampsOf lists contents as a name refers to them.
func stampsOf(contents ...*api.Content) []vv.Stamp {
	var stamps []vv.Stamp
	for _, c := range contents {
		if stamps = append(stamps, c.Stamp); !c.Alias.IsZero() {
			stamps = append(stamps, c.Alias)
		}
	}
	return stamps
}

// coveredStamps lists what a new version of a name must cover: whatever is covered
// already, which would otherwise come back.
func coveredStamps(object *api.Object) []vv.Stamp {
	var stamps []vv.Stamp
	for _, c := range object.Covered() {
		stamps = append(stamps, stampsOf(&c)...)
	}
	return stamps
}

// moveLinks gives the links of some dentries a new live version, made from template.
func (tx *Tx) moveLinks(row *Row, dentries []Dentry, template api.Name) {
	object := row.Object()
	drop := api.Object{Names: namesOf(object, dentries)}
	template.Origin, template.Covers = tx.originFor(row), coveredStamps(object)
	for _, old := range drop.Names {
		template.Replaces = template.Replaces.Join(old.Replaces)
	}
	template.Replaces = template.Replaces.Fold(tx.collected)
	tx.keepForLocals(row, false)
	var add api.Object
	for _, dentry := range dentries {
		template.Link = dentry.Link
		if row.isDir() && dentry.Place != template.Place {
			template.From = dentry.Place
		}
		add.Names = append(add.Names, template)
	}
	tx.replaceVersions(row, drop, add)
}

// supersedeTombstones comes before a change to a file that a rename saved from removal. It
// replaces the tombstones that still cover its sides, or they would take effect
// again, and only on the replicas that have not collected them.
func (tx *Tx) supersedeTombstones(row *Row) {
	object := row.Object()
	var drop, add api.Object
	for _, name := range object.Names {
		if name.Deleted && slices.ContainsFunc(stampsOf(object.Sides()...), func(s vv.Stamp) bool { return slices.Contains(name.Covers, s) }) {
			drop.Names = append(drop.Names, name)
		}
	}
	if len(drop.Names) == 0 {
		return
	}
	origin := tx.originFor(row)
	// One that lost to a rename is simply dropped.
	for _, name := range namesOf(&drop, deadLinks(object)) {
		name.Origin, name.Covers = origin, coveredStamps(object)
		add.Names = append(add.Names, name)
	}
	tx.replaceVersions(row, drop, add)
}

// isDerived reports whether the row's records do not say that it is at this dentry.
func (r *Row) isDerived(dentry Dentry) bool {
	return r.ID() != api.Orphanage && (dentry.Revived || dentry.Orphan || r.CycleBreak != noCycleBreak)
}

// materialize makes a derived dentry a recorded one, at the same place.
func (tx *Tx) materialize(row *Row, dentry Dentry) {
	tx.moveLinks(row, []Dentry{dentry}, api.Name{Place: dentry.Place, Derived: true, Rank: tx.rank()})
}

// materializeFolder materializes a folder and those above it, so that none vanishes or jumps
// when its entries change. It returns the folder's depth.
func (tx *Tx) materializeFolder(dir *Row, scope visibility) (depth int) {
	var moved []*Row
	for ; len(dir.Dentries) > 0; dir = tx.Row(dir.Dentries[0].Host) {
		for _, part := range tx.parts(dir) {
			if scope == local {
				tx.keepForLocals(part, part.Dentries[0].Revived && part.ID() != api.Orphanage)
			} else if part.isDerived(part.Dentries[0]) {
				moved = append(moved, part)
			}
		}
		depth++
	}
	if len(moved) > 0 {
		tx.materializeCycleBreaks(moved...)
	}
	return depth
}

// materializeCycleBreaks materializes the given folders and all that are on a detour, as a
// change to any folder's name could end or alter a cycle.
func (tx *Tx) materializeCycleBreaks(dirs ...*Row) {
	for _, id := range tx.indexed(displacedRows) {
		if row := tx.Row(id); row.CycleBreak != noCycleBreak && row.Visible() && !slices.Contains(dirs, row) {
			dirs = append(dirs, row)
		}
	}
	for _, dir := range dirs {
		tx.materialize(dir, dir.Dentries[0])
	}
	if len(dirs) > 0 {
		tx.placeFolders(dirs)
		tx.resolveNames()
	}
}

// materializeAlias gives the files that are shown under an alias that name for good.
func (tx *Tx) materializeAlias(source api.Place) {
	s := tx.bucket(source)
	if s.alias == "" || len(s.files) == 0 { // an alias outlives its files until the next settle
		return
	}
	rank, alias := tx.rank(), api.Place{Parent: source.Parent, Name: s.alias}
	for _, row := range tx.fileRows(s.files) {
		tx.moveLinks(row, row.dentriesIn(source), api.Name{Place: alias, Derived: true, Rank: rank})
	}
	tx.showFile(alias, tx.Row(s.files[0]))
}

// materializeAliases comes before a change to a file's sides, as an alias is named
// after the author of one.
func (tx *Tx) materializeAliases(row *Row) {
	for _, dentry := range row.Dentries {
		tx.materializeAlias(dentry.bucketKey())
	}
	tx.resolveNames()
}

// prepareEntries is the first step of an operation that adds or removes entries. After it
// none of them is an alias. It returns the depth of the last one's folder.
func (tx *Tx) prepareEntries(scope visibility, entries ...*entry) (depth int) {
	for _, e := range entries {
		tx.invalidations.asked(e.asked)
		depth = tx.materializeFolder(tx.Row(e.at.Parent), scope)
		if e.row == nil || scope == local {
			continue
		}
		tx.materializeAlias(e.source)
		if tx.resolveNames(); strings.Contains(e.at.Name, conflictInfix) {
			// Once this name is free, a numbered alias could move up to it.
			for _, source := range tx.clashesIn(e.at.Parent) {
				tx.materializeAlias(source)
			}
			tx.resolveNames()
		}
	}
	for _, e := range entries {
		e.source = e.at
	}
	return depth
}

// touchFolder sets a folder's modification time to now.
func (tx *Tx) touchFolder(dir api.ObjectID, scope visibility) {
	if row := tx.Row(dir); scope == local && !row.Local {
		tx.fail(tx.tree.Writable())
		tx.edit(row)
		row.Touched, row.Ctime = tx.time(), tx.time()
	} else if dir != api.Orphanage {
		tx.setAttrs(row, api.Attr{Key: api.AttrMtime, Number: int64(tx.time())})
	}
}
