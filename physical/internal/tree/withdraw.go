package tree

import (
	"slices"

	"ficus/api"
)

// This file makes shared things local, when they are moved to a local name. To other
// nodes they have been removed. Each keeps its id, which the kernel and open files hold.

// maxUnshared bounds the work of one rename. Beyond it the error has mv copy instead.
const maxUnshared = 10_000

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
	case !tx.Row(target.at.Parent).Local && (len(row.Dentries) > 1 || row.kind() == api.KindGraft || holdsStrict(tx.View(), row) || tx.ruleAt(source.at, row.isDir()).Local):
		return false, nil // it was shared before there was a rule
	}
	budget := maxUnshared
	if !tx.canUnshare(row, &budget) {
		return false, errCrossing
	}
	return true, nil
}

// holdsStrict reports whether a row is a strict folder, or has one below it.
func holdsStrict(tx *ViewTx, row *Row) bool {
	for id := range tx.tree.rules.Load().strict {
		if dir := tx.Row(id); row.isDir() && dir.Visible() && slices.ContainsFunc(tx.Steps(api.Place{Parent: id}, false), func(s api.Step) bool { return s.Folder == row.hostID() }) {
			return true
		}
	}
	return false
}

// entriesOf lists the objects in a folder's entries.
func (tx *Tx) entriesOf(dir *Row, limit int) (ids []api.ObjectID, clear bool) {
	clear = true
	tx.scanBuckets(dir.ID(), "", func(_ api.Place, s bucket) bool {
		ids, clear = append(ids, s.claimants()...), clear && !s.conflict && len(s.files) < 2
		return len(ids) <= limit
	})
	return ids, clear
}

func (tx *Tx) canUnshare(row *Row, budget *int) bool {
	switch *budget--; {
	case row.Local:
		return true
	case *budget < 0 || row.Private || len(row.Dentries) > 1 || row.Draft != nil || row.kind() == api.KindGraft || isStrict(tx.View(), row):
		return false
	case !row.isDir():
		return tx.isStored(row.Content()) && len(tx.DatabaseFiles(row)) < 2
	}
	ids, clear := tx.entriesOf(row, *budget)
	return clear && !slices.ContainsFunc(ids, func(id api.ObjectID) bool { return !tx.canUnshare(tx.Row(id), budget) })
}

// unshareEntry makes what is shown at an entry local. The other sides of a conflict
// stay behind, as they do after a removal.
func (tx *Tx) unshareEntry(e *entry) {
	switch row := e.row; {
	case row.Private:
		tx.setLocal(row, true)
	case row.isDir():
		for _, part := range tx.parts(row) {
			tx.unshare(part)
		}
	default:
		tx.tree.saves.noteVacated(*e, lineageOf(*e), tx.time())
		tx.tombstoneEntry(*e, dropID(e.group, row.ID()))
		tx.unshare(row)
		e.group = []api.ObjectID{row.ID()}
	}
}

func (tx *Tx) unshare(row *Row) {
	if row.Private {
		return
	}
	if row.isDir() {
		ids, _ := tx.entriesOf(row, maxUnshared)
		for _, id := range ids {
			tx.unshare(tx.Row(id))
		}
	}
	was, dentry := *row, row.Dentries[0]
	published := *row.Object()
	published.Names = []api.Name{{Origin: tx.privateOrigin(), Link: dentry.Link, Place: dentry.Place}}
	if row.isDir() {
		tx.tombstone(row, dentry.bucketKey(), nil)
		tx.setLocal(row, true)
	} else {
		published.Contents = []api.Content{*row.Content()}
		published.Contents[0].Database = false
		tx.tombstone(row, dentry.bucketKey(), duplicatesOf(row, row.kind(), row.Content()))
		tx.setDentries(row, nil)
	}
	row.Private, row.Local, row.Lacking, row.Published = true, true, false, &published
	row.Generation, row.Shown, row.Stored = was.Generation, was.Shown, was.Stored
	tx.place(row)
}

// revivedByPeer reports whether a peer's work has brought back an object that is local here.
func (r *Row) revivedByPeer() bool {
	if !r.Local || r.Known.IsEmpty() {
		return false
	}
	return len(r.Known.Claims()) > 0 || r.Children > r.Locals
}

// forkLocal gives the local side of a contested object an id of its own, so that both
// can be shown.
func (tx *Tx) forkLocal(old *Row) {
	published := *old.Published
	published.ID = api.ObjectID(tx.privateOrigin().Stamp)
	row := tx.newRow(published.ID, published.Kind)
	row.Private, row.Local, row.Published, row.Shown, row.Stored, row.Ctime = true, true, &published, old.Shown, old.Stored, old.Ctime
	tx.newGeneration(row)
	if !row.isDir() {
		tx.discard(old)
		tx.place(row)
	} else {
		tx.place(row)
		for _, id := range tx.localsIn(old.ID()) {
			child := tx.Row(id)
			for _, dentry := range slices.DeleteFunc(slices.Clone(child.Dentries), func(s Dentry) bool { return s.Place.Parent != old.ID() }) {
				tx.moveLinks(child, []Dentry{dentry}, api.Name{Place: api.Place{Parent: row.ID(), Name: dentry.Place.Name}})
			}
			tx.place(child)
		}
		tx.rehost(old, api.ObjectID{}, nil) // it leaves its union, with the entries that peers gave it
		tx.discard(old)
		tx.publishRow(old)
		tx.placeFolders([]*Row{old})
	}
	tx.resolveNames()
	tx.tree.pins.needsPublish = true
}
