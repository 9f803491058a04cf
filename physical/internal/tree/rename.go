package tree

import (
	"fmt"
	"slices"

	"ficus/api"
	"ficus/vv"
)

// Rename moves a name, with every duplicate, side and part that goes by it.
func (tx *Tx) Rename(from, to api.Place, mode api.RenameMode, locality Locality) error {
	source, err := tx.existing(from)
	if err != nil {
		return err
	}
	target, found, err := tx.lookup(to)
	switch {
	case err != nil:
		return err
	case found && mode == api.RenameNoReplace:
		return api.ErrExists
	case !found && mode == api.RenameExchange:
		return api.ErrNotFound
	case found && target.row == source.row:
		return nil
	}
	if err := tx.checkRename(source, target, mode); err != nil {
		return err
	}
	toLocal, err := tx.endsLocal(source, target, mode, locality)
	if err != nil {
		return err
	}
	scope := localIf(toLocal && source.row.Private && (!found || target.row.Private))
	tx.prepareEntries(scope, &source, &target)
	if scope == shared && (source.row.isDir() || found && target.row.isDir()) {
		tx.materializeCycleBreaks()
	}
	if toLocal && !source.row.Local {
		tx.unshareEntry(&source)
	}
	rank := tx.rank()
	var dirs []*Row
	if mode == api.RenameExchange {
		dirs = tx.renameExchange(source, target, rank)
	} else {
		dirs = tx.renameOver(source, target, rank)
	}
	if len(dirs) > 0 {
		tx.placeFolders(dirs)
	}
	if !toLocal && source.row.Local {
		tx.share(source.row) // only now, so that its records name no local folder
	}
	if tx.keepShown(source.row, target.at); mode == api.RenameExchange {
		tx.keepShown(target.row, source.at)
	}
	tx.touchFolder(source.at.Parent, scope)
	if target.at.Parent != source.at.Parent {
		tx.touchFolder(target.at.Parent, scope)
	}
	return tx.err
}

// keepShown removes the duplicates that would be shown in place of a file just moved.
func (tx *Tx) keepShown(row *Row, at api.Place) {
	if row.isDir() || row.Private || len(tx.bucket(at).files) < 2 {
		return
	}
	if tx.resolveNames(); row.Content() != nil && tx.bucket(at).files[0] != row.ID() {
		tx.showFile(at, row)
		tx.tombstoneDuplicates(at, row.kind(), row.Content(), row.ID())
	}
}

func (tx *Tx) checkRename(source, target entry, mode api.RenameMode) error {
	if err := tx.checkMove(source, target.at); err != nil || target.row == nil {
		return err
	}
	switch {
	case mode == api.RenameExchange:
		return tx.checkMove(target, source.at)
	case source.row.isDir():
		return tx.checkEmpty(target)
	case target.row.isDir():
		return api.ErrIsDir
	}
	return nil
}

func (tx *Tx) checkMove(e entry, to api.Place) error {
	if slices.Contains(e.group, api.Orphanage) {
		return fmt.Errorf("%w: %s stays where it is; move its entries", api.ErrBusy, lostAndFoundName)
	}
	for dir := tx.Row(to.Parent); e.row.isDir() && len(dir.Dentries) > 0; dir = tx.Row(dir.Dentries[0].Host) {
		if dir == e.row {
			return fmt.Errorf("%w: a folder cannot move into itself", api.ErrInvalid)
		}
	}
	return nil
}

// mover is one object of an entry, and the dentries that it is to leave.
type mover struct {
	row      *Row
	dentries []Dentry
}

func (tx *Tx) moversOf(e entry) []mover {
	if e.row.isSidecar() {
		tx.share(e.row)
	}
	var movers []mover
	for _, id := range e.group {
		row := tx.Row(id)
		movers = append(movers, mover{row, row.dentriesIn(e.source)})
	}
	return movers
}

// moveAll returns the folders among the movers. The first mover is the one shown,
// and it alone is the successor of what it replaces.
func (tx *Tx) moveAll(movers []mover, to api.Place, rank api.Rank, replaces vv.Ancestry) (dirs []*Row) {
	tx.showFile(to, movers[0].row)
	for _, m := range movers {
		tx.moveLinks(m.row, m.dentries, api.Name{Place: to, Rank: rank, Replaces: replaces})
		if replaces = nil; m.row.isDir() {
			dirs = append(dirs, m.row)
		}
	}
	return dirs
}

func (tx *Tx) renameExchange(a, b entry, rank api.Rank) (dirs []*Row) {
	first, second := tx.moversOf(a), tx.moversOf(b)
	return append(tx.moveAll(first, b.at, rank, lineageOf(b)), tx.moveAll(second, a.at, rank, nil)...)
}

func lineageOf(e entry) vv.Ancestry {
	if e.row.isDir() || e.row.Private {
		return nil
	}
	return e.row.Object().Lineage(e.row.Content())
}

// renameOver covers only the side that the target showed. Its other sides stay, in
// conflict with the newcomer, as they were with the file that it replaces.
func (tx *Tx) renameOver(source, target entry, rank api.Rank) (dirs []*Row) {
	var replaces vv.Ancestry
	switch {
	case target.row == nil:
		replaces = tx.tree.saves.inherit(target.at, tx.time())
	case target.row.isDir():
		dirs = tx.tombstoneFolder(target)
	case target.row.Private:
		tx.dropPrivateName(target.row, target.source)
	default:
		replaces = lineageOf(target)
		tx.noteUnlinked(target.row)
		tx.tombstoneDuplicates(target.source, target.row.kind(), target.row.Content(), api.ObjectID{})
	}
	if source.row.isDir() {
		replaces = nil
	}
	tx.tree.saves.noteVacated(source, lineageOf(source), tx.time())
	return append(dirs, tx.moveAll(tx.moversOf(source), target.at, rank, replaces)...)
}
