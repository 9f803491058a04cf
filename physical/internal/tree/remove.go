package tree

import (
	"errors"
	"slices"

	"ficus/api"
	"ficus/vv"
)

// maxDeadLinks keeps a file that is linked and unlinked for ever, as a lock, within
// api.MaxVersions. Past it a new tombstone replaces the older ones, at the risk
// that a concurrent removal of the other names leaves the file as a conflict.
const maxDeadLinks = 32

// Unlink removes a name, and with it only the side that was shown. Other sides
// come back after a pause.
func (tx *Tx) Unlink(at api.Place) error {
	e, err := tx.existing(at)
	if err != nil {
		return err
	}
	if e.row.isDir() {
		return api.ErrIsDir
	}
	if e.row.isSidecar() {
		tx.invalidations.asked(e.asked)
		tx.materializeAlias(e.source)
		tx.dropPrivateName(e.row, e.source)
		return tx.tree.Writable()
	}
	scope := localIf(e.row.Local)
	if tx.prepareEntries(scope, &e); scope == local {
		tx.dropPrivateName(e.row, e.source)
	} else {
		lineage := lineageOf(e)
		tx.noteUnlinked(e.row)
		tx.tombstoneEntry(e, e.group)
		tx.tree.saves.noteVacated(e, lineage, tx.time())
	}
	tx.touchFolder(e.at.Parent, scope)
	return errors.Join(tx.err, tx.tree.Writable())
}

// tombstoneEntry removes some of an entry's files, as far as they are what it showed.
func (tx *Tx) tombstoneEntry(e entry, files []api.ObjectID) {
	shown := e.row.Content()
	for _, row := range tx.fileRows(files) {
		tx.tombstoneAs(row, e.source, tx.tree.saves.originalName(row, e.source), duplicatesOf(row, e.row.kind(), shown))
		if row.Visible() && row.Dentries[0].Revived {
			tx.hideSparedVersions(row)
		}
	}
	tx.tree.lastRemoval = tx.tree.Now()
}

// noteUnlinked notes a file that is about to lose a name, if that is its last.
func (tx *Tx) noteUnlinked(row *Row) {
	if !slices.ContainsFunc(row.Dentries, func(s Dentry) bool { return s.bucketKey() != row.Dentries[0].bucketKey() }) {
		tx.result.Unlinked = append(tx.result.Unlinked, Handle{ID: row.ID(), Generation: row.Generation})
	}
}

// duplicatesOf returns the sides of row that have the same bytes as c.
func duplicatesOf(row *Row, kind api.Kind, c *api.Content) []*api.Content {
	return slices.DeleteFunc(row.Object().Sides(), func(side *api.Content) bool { return row.kind() != kind || !side.SameBytes(c) })
}

// tombstoneDuplicates removes from a bucket the sides that have the same bytes as c, other
// than those of the object except.
func (tx *Tx) tombstoneDuplicates(at api.Place, kind api.Kind, c *api.Content, except api.ObjectID) {
	for _, row := range tx.fileRows(dropID(tx.bucket(at).files, except)) {
		if duplicates := duplicatesOf(row, kind, c); len(duplicates) > 0 {
			tx.tombstone(row, at, duplicates)
		}
	}
}

// tombstone deletes an object's names in one bucket, covering the contents seen.
func (tx *Tx) tombstone(row *Row, at api.Place, seen []*api.Content) {
	tx.tombstoneAs(row, at, at.Name, seen)
}

// tombstoneAs is bury, with the name under which the other sides are to come back.
func (tx *Tx) tombstoneAs(row *Row, at api.Place, name string, seen []*api.Content) {
	tx.supersedeTombstones(row)
	object, dentries := row.Object(), row.dentriesIn(at)
	tombstone := api.Name{Origin: tx.origin(), Deleted: true, Rank: tx.rank(), Covers: coveredStamps(object)}
	for _, dentry := range row.Dentries {
		if dentry.bucketKey() != at {
			tombstone.Saw, tombstone.Left = stampsOf(seen...), append(tombstone.Left, vv.Stamp(dentry.Link))
		}
	}
	if len(tombstone.Left) == 0 {
		spared := slices.DeleteFunc(object.Sides(), func(side *api.Content) bool { return slices.Contains(stampsOf(seen...), side.Stamp) })
		tombstone.Covers, tombstone.Spared = append(tombstone.Covers, stampsOf(seen...)...), stampsOf(spared...)
	}
	if len(tombstone.Spared) > 0 { // they still need their merge base
		for _, old := range namesOf(object, dentries) {
			tombstone.Replaces = tombstone.Replaces.Join(old.Replaces).Fold(tx.collected)
		}
	}
	if name := row.folderName(); name != nil {
		tombstone.From = name.From // it may yet return, and in a cycle
	}
	var add api.Object
	for _, dentry := range dentries {
		tombstone.Link, tombstone.Place = dentry.Link, api.Place{Parent: dentry.Place.Parent, Name: name}
		add.Names = append(add.Names, tombstone)
	}
	if dead := deadLinks(object); len(dead) >= maxDeadLinks {
		dentries = append(dentries, dead...)
	}
	if tx.replaceVersions(row, api.Object{Names: namesOf(object, dentries)}, add) && row.Visible() {
		tx.newGeneration(row)
	}
}

// deadLinks returns a dentry without a place for each removed name.
func deadLinks(object *api.Object) (dead []Dentry) {
	if !slices.ContainsFunc(object.Names, func(n api.Name) bool { return n.Deleted }) {
		return nil
	}
	for _, link := range object.Links() {
		if link.Deleted {
			dead = append(dead, Dentry{Claim: api.Claim{Link: link.Link}})
		}
	}
	return dead
}

// hideSparedVersions hides a file's spared sides, so that `rm -r` finds its folder empty.
func (tx *Tx) hideSparedVersions(row *Row) {
	tx.changeRecords(row, func() {
		published := *row.Object()
		published.Contents = nil
		row.Published = &published
	})
	tx.tree.paused[row.ID()] = true
}

// Rmdir removes an empty folder.
func (tx *Tx) Rmdir(at api.Place) error {
	e, err := tx.existing(at)
	if err != nil {
		return err
	}
	if err := tx.checkEmpty(e); err != nil {
		return err
	}
	scope := localIf(!slices.ContainsFunc(tx.parts(e.row), func(part *Row) bool { return !part.Local && !part.KeptForLocals }))
	if tx.prepareEntries(scope, &e); scope == shared {
		tx.materializeCycleBreaks()
	}
	tx.placeFolders(tx.tombstoneFolder(e))
	tx.tree.lastRemoval = tx.tree.Now()
	tx.touchFolder(e.at.Parent, scope)
	return tx.err
}

func (tx *Tx) checkEmpty(e entry) error {
	if !e.row.isDir() {
		return api.ErrNotDir
	}
	if slices.ContainsFunc(tx.parts(e.row), func(part *Row) bool { return part.Children > 0 }) {
		return api.ErrNotEmpty
	}
	return nil
}

func (tx *Tx) tombstoneFolder(e entry) []*Row {
	parts := tx.parts(e.row)
	for _, part := range parts {
		switch {
		case part.Local:
			tx.discard(part)
		case part.KeptForLocals:
			tx.keepForLocals(part, false)
		default:
			tx.tombstone(part, e.source, nil)
		}
	}
	return parts
}
