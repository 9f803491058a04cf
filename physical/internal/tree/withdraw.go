package tree

import (
	"slices"

	"ficus/api"
)

// This file makes shared things local, when they are moved to a local name. To other
// nodes they have been removed. Each keeps its id, which the kernel and open files hold.

// maxWithdrawn bounds the work of one rename. Beyond it the error has mv copy instead.
const maxWithdrawn = 10_000

// endsLocal says whether what a rename moves is local afterwards.
func (tx *Tx) endsLocal(source, target entry, mode api.RenameMode, locality Locality) (bool, error) {
	row := source.row
	if mode == api.RenameExchange {
		if row.Local != target.row.Local || !row.Local && (tx.Row(source.at.Parent).Local || tx.Row(target.at.Parent).Local) {
			return false, errCrossing
		}
		return row.Local, nil
	}
	switch local := tx.takesLocal(target, row.isDir(), locality); {
	case !local && row.Local:
		return false, tx.canShare(row, source.source)
	case !local || row.Private:
		return local, nil
	case !tx.Row(target.at.Parent).Local && (len(row.Spots) > 1 || row.kind() == api.KindGraft || holdsStrict(tx.View(), row) || tx.ruleAt(source.at, row.isDir()).Local):
		return false, nil // it was shared before there was a rule
	}
	budget := maxWithdrawn
	if !tx.withdrawable(row, &budget) {
		return false, errCrossing
	}
	return true, nil
}

// holdsStrict reports whether a row is a strict folder, or has one below it.
func holdsStrict(tx *ViewTx, row *Row) bool {
	for id := range tx.tree.rules.Load().strict {
		if dir := tx.Row(id); row.isDir() && dir.Visible() && slices.ContainsFunc(tx.Steps(api.Place{Parent: id}, false), func(s api.Step) bool { return s.Folder == row.host() }) {
			return true
		}
	}
	return false
}

// below lists the objects in a folder's entries.
func (tx *Tx) below(dir *Row, limit int) (ids []api.ObjectID, clear bool) {
	clear = true
	tx.scanSlots(dir.ID(), "", func(_ api.Place, s slot) bool {
		ids, clear = append(ids, s.claimants()...), clear && !s.conflict && len(s.files) < 2
		return len(ids) <= limit
	})
	return ids, clear
}

func (tx *Tx) withdrawable(row *Row, budget *int) bool {
	switch *budget--; {
	case row.Local:
		return true
	case *budget < 0 || row.Private || len(row.Spots) > 1 || row.Draft != nil || row.kind() == api.KindGraft || isStrict(tx.View(), row):
		return false
	case !row.isDir():
		return tx.stored(row.Side()) && len(tx.Unit(row)) < 2
	}
	ids, clear := tx.below(row, *budget)
	return clear && !slices.ContainsFunc(ids, func(id api.ObjectID) bool { return !tx.withdrawable(tx.Row(id), budget) })
}

// withdrawEntry makes what is shown at an entry local. The other sides of a conflict
// stay behind, as they do after a removal.
func (tx *Tx) withdrawEntry(e *entry) {
	switch row := e.row; {
	case row.Private:
		tx.setLocal(row, true)
	case row.isDir():
		for _, part := range tx.parts(row) {
			tx.withdraw(part)
		}
	default:
		tx.tree.saves.vacate(*e, lineageOf(*e), tx.time())
		tx.buryAll(*e, dropID(e.group, row.ID()))
		tx.withdraw(row)
		e.group = []api.ObjectID{row.ID()}
	}
}

func (tx *Tx) withdraw(row *Row) {
	if row.Private {
		return
	}
	if row.isDir() {
		ids, _ := tx.below(row, maxWithdrawn)
		for _, id := range ids {
			tx.withdraw(tx.Row(id))
		}
	}
	was, spot := *row, row.Spots[0]
	served := *row.Object()
	served.Names = []api.Name{{Origin: tx.privateOrigin(), Link: spot.Link, Place: spot.Place}}
	if row.isDir() {
		tx.bury(row, spot.slot(), nil)
		tx.setLocal(row, true)
	} else {
		served.Contents = []api.Content{*row.Side()}
		served.Contents[0].Database = false
		tx.bury(row, spot.slot(), twinsOf(row, row.kind(), row.Side()))
		tx.setSpots(row, nil)
	}
	row.Private, row.Local, row.Lacking, row.Served = true, true, false, &served
	row.Generation, row.Shown, row.Stored = was.Generation, was.Shown, was.Stored
	tx.locate(row)
}

// contested reports whether a peer's work has brought back an object that is local here.
func (r *Row) contested() bool {
	if !r.Local || r.Known.IsEmpty() {
		return false
	}
	return len(r.Known.Claims()) > 0 || r.Children > r.Locals
}

// secede gives the local side of a contested object an id of its own, so that both
// can be shown.
func (tx *Tx) secede(old *Row) {
	served := *old.Served
	served.ID = api.ObjectID(tx.privateOrigin().Stamp)
	row := tx.newRow(served.ID, served.Kind)
	row.Private, row.Local, row.Served, row.Shown, row.Stored, row.Ctime = true, true, &served, old.Shown, old.Stored, old.Ctime
	tx.renew(row)
	if !row.isDir() {
		tx.discard(old)
		tx.locate(row)
	} else {
		tx.locate(row)
		for _, id := range tx.localsIn(old.ID()) {
			child := tx.Row(id)
			for _, spot := range slices.DeleteFunc(slices.Clone(child.Spots), func(s Spot) bool { return s.Place.Parent != old.ID() }) {
				tx.rename(child, []Spot{spot}, api.Name{Place: api.Place{Parent: row.ID(), Name: spot.Place.Name}})
			}
			tx.locate(child)
		}
		tx.rehost(old, api.ObjectID{}, nil) // it leaves its union, with the entries that peers gave it
		tx.discard(old)
		tx.release(old)
		tx.reroute([]*Row{old})
	}
	tx.settle()
	tx.tree.placement.grown = true
}
