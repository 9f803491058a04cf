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
	if e.row.companion() {
		tx.invalidations.asked(e.asked)
		tx.anchorAlias(e.source)
		tx.dropPrivateName(e.row, e.source)
		return tx.tree.Writable()
	}
	scope := localIf(e.row.Local)
	if tx.prepare(scope, &e); scope == local {
		tx.dropPrivateName(e.row, e.source)
	} else {
		lineage := lineageOf(e)
		tx.unlinked(e.row)
		tx.buryAll(e, e.group)
		tx.tree.saves.vacate(e, lineage, tx.time())
	}
	tx.touch(e.at.Parent, scope)
	return errors.Join(tx.err, tx.tree.Writable())
}

// buryAll removes some of an entry's files, as far as they are what it showed.
func (tx *Tx) buryAll(e entry, files []api.ObjectID) {
	shown := e.row.Side()
	for _, row := range tx.rows(files) {
		tx.buryAs(row, e.source, tx.tree.saves.home(row, e.source), twinsOf(row, e.row.kind(), shown))
		if row.Visible() && row.Spots[0].Revived {
			tx.pause(row)
		}
	}
	tx.tree.lastRemoval = tx.tree.Now()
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

// bury deletes an object's names in one slot, covering the contents seen.
func (tx *Tx) bury(row *Row, at api.Place, seen []*api.Content) { tx.buryAs(row, at, at.Name, seen) }

// buryAs is bury, with the name under which the other sides are to come back.
func (tx *Tx) buryAs(row *Row, at api.Place, name string, seen []*api.Content) {
	tx.reprieve(row)
	object, spots := row.Object(), row.spotsIn(at)
	tombstone := api.Name{Origin: tx.origin(), Deleted: true, Rank: tx.rank(), Covers: covers(object)}
	for _, spot := range row.Spots {
		if spot.slot() != at {
			tombstone.Saw, tombstone.Left = stampsOf(seen...), append(tombstone.Left, vv.Stamp(spot.Link))
		}
	}
	if len(tombstone.Left) == 0 {
		spared := slices.DeleteFunc(object.Sides(), func(side *api.Content) bool { return slices.Contains(stampsOf(seen...), side.Stamp) })
		tombstone.Covers, tombstone.Spared = append(tombstone.Covers, stampsOf(seen...)...), stampsOf(spared...)
	}
	if len(tombstone.Spared) > 0 { // they still need their merge base
		for _, old := range namesOf(object, spots) {
			tombstone.Replaces = tombstone.Replaces.Join(old.Replaces).Fold(tx.collected)
		}
	}
	if name := row.folderName(); name != nil {
		tombstone.From = name.From // it may yet return, and in a cycle
	}
	var add api.Object
	for _, spot := range spots {
		tombstone.Link, tombstone.Place = spot.Link, api.Place{Parent: spot.Place.Parent, Name: name}
		add.Names = append(add.Names, tombstone)
	}
	if dead := deadLinks(object); len(dead) >= maxDeadLinks {
		spots = append(spots, dead...)
	}
	if tx.revise(row, api.Object{Names: namesOf(object, spots)}, add) && row.Visible() {
		tx.renew(row)
	}
}

// deadLinks returns a spot without a place for each removed name.
func deadLinks(object *api.Object) (dead []Spot) {
	if !slices.ContainsFunc(object.Names, func(n api.Name) bool { return n.Deleted }) {
		return nil
	}
	for _, link := range object.Links() {
		if link.Deleted {
			dead = append(dead, Spot{Claim: api.Claim{Link: link.Link}})
		}
	}
	return dead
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
	scope := localIf(!slices.ContainsFunc(tx.parts(e.row), func(part *Row) bool { return !part.Local && !part.Lingers }))
	if tx.prepare(scope, &e); scope == shared {
		tx.anchorDetours()
	}
	tx.reroute(tx.buryFolder(e))
	tx.tree.lastRemoval = tx.tree.Now()
	tx.touch(e.at.Parent, scope)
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
		switch {
		case part.Local:
			tx.discard(part)
		case part.Lingers:
			tx.linger(part, false)
		default:
			tx.bury(part, e.source, nil)
		}
	}
	return parts
}
