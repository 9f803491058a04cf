package tree

import (
	"slices"

	"ficus/api"
)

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
	if e.row.Private {
		tx.direct = append(tx.direct, e.at)
		tx.unlinked(e.row)
		tx.anchorAlias(e.source)
		tx.discard(e.row)
		return tx.tree.Writable()
	}
	tx.prepare(&e)
	shown, lineage := e.row.Side(), e.row.Object().Lineage(e.row.Side())
	tx.unlinked(e.row)
	for _, row := range tx.rows(e.group) {
		tx.bury(row, e.source, twinsOf(row, e.row.kind(), shown))
		if row.Visible() && row.Spots[0].Revived {
			tx.pause(row)
		}
	}
	tx.tree.saves.vacate(e, lineage, tx.time())
	tx.tree.lastRemoval = tx.tree.Now()
	tx.touch(e.at.Parent)
	return tx.err
}

// unlinked notes a file that is about to lose a name, if that is its last.
func (tx *Tx) unlinked(row *Row) {
	if !slices.ContainsFunc(row.Spots, func(s Spot) bool { return s.slot() != row.Spots[0].slot() }) {
		tx.result.Unlinked = append(tx.result.Unlinked, Handle{ID: row.ID(), Generation: row.Generation})
	}
}

// twinsOf returns the sides of row that have the same bytes as c.
func twinsOf(row *Row, kind api.Kind, c *api.Content) []*api.Content {
	return slices.DeleteFunc(row.Object().Sides(), func(side *api.Content) bool { return row.kind() != kind || !side.SameBytes(c) })
}

// buryTwins removes from a slot the sides that have the same bytes as c, other
// than those of the object except.
func (tx *Tx) buryTwins(at api.Place, kind api.Kind, c *api.Content, except api.ObjectID) {
	for _, row := range tx.rows(dropID(tx.slot(at).files, except)) {
		if twins := twinsOf(row, kind, c); len(twins) > 0 {
			tx.bury(row, at, twins)
		}
	}
}

// bury deletes an object's names in one slot, covering the contents seen. The
// new tombstones replace the object's older ones, which would otherwise pile up.
func (tx *Tx) bury(row *Row, at api.Place, seen []*api.Content) {
	object, spots := row.Object(), row.spotsIn(at)
	gone := slices.Clone(spots)
	for _, link := range object.Links() {
		if link.Deleted {
			gone = append(gone, Spot{Claim: api.Claim{Link: link.Link}})
		}
	}
	tombstone := api.Name{Origin: tx.origin(), Deleted: true, Rank: tx.rank(), Covers: covers(object)}
	if len(spots) < len(row.Spots) {
		tombstone.Saw = stampsOf(seen...)
	} else {
		tombstone.Covers = append(tombstone.Covers, stampsOf(seen...)...)
	}
	saved, isBackup := tx.tree.saves.backups[row.ID()]
	editedThere := false
	for _, side := range object.Sides() {
		if !slices.ContainsFunc(seen, func(c *api.Content) bool { return c.Stamp == side.Stamp }) {
			tombstone.Spared = append(tombstone.Spared, side.Stamp)
			editedThere = editedThere || side.Place.Name == saved.Name
		}
	}
	var add api.Object
	for _, spot := range spots {
		tombstone.Link, tombstone.Place = spot.Link, spot.Place
		// The sides spared in an editor's backup belong at the name that it saved.
		if isBackup && editedThere && saved.Parent == spot.Host {
			tombstone.Place.Name = saved.Name
		}
		add.Names = append(add.Names, tombstone)
	}
	if tx.revise(row, api.Object{Names: namesOf(object, gone)}, add) && row.Visible() {
		tx.renew(row)
	}
}

// pause hides a file's spared sides, so that `rm -r` finds its folder empty.
func (tx *Tx) pause(row *Row) {
	tx.change(row, func() {
		served := *row.Object()
		served.Contents = nil
		row.Served = &served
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
	tx.prepare(&e)
	tx.anchorDetours()
	tx.reroute(tx.buryFolder(e))
	tx.tree.lastRemoval = tx.tree.Now()
	tx.touch(e.at.Parent)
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

func (tx *Tx) buryFolder(e entry) []*Row {
	parts := tx.parts(e.row)
	for _, part := range parts {
		tx.bury(part, e.source, nil)
	}
	return parts
}
