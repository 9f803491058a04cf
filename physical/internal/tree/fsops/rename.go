package fsops

import (
	"fmt"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Rename moves a name, with every object behind it: hidden files, or the parts of a union.
func Rename(tx *tree.Tx, from, to api.Place, mode api.RenameMode, locality Locality) error {
	source, err := tx.ExistingEntry(from)
	if err != nil {
		return err
	}
	target, found, err := tx.LookupEntry(to)
	switch {
	case err != nil:
		return err
	case found && mode == api.RenameNoReplace:
		return api.ErrExists
	case !found && mode == api.RenameExchange:
		return api.ErrNotFound
	case found && target.Row == source.Row:
		return nil
	}
	if err := checkRename(tx, source, target, mode); err != nil {
		return err
	}
	toLocal, err := endsLocal(tx, source, target, mode, locality)
	if err != nil {
		return err
	}
	scope := tree.LocalIf(toLocal && source.Row.Private && (!found || target.Row.Private))
	prepareEntries(tx, scope, &source, &target)
	if scope == tree.Shared && (source.Row.IsDir() || found && target.Row.IsDir()) {
		tx.MaterializeCycleBreaks()
	}
	if toLocal && !source.Row.Local {
		unshareEntry(tx, &source)
	}
	rank := tx.Rank()
	var dirs []*rowstore.Row
	if mode == api.RenameExchange {
		dirs = renameExchange(tx, source, target, rank)
	} else {
		dirs = renameOver(tx, source, target, rank)
	}
	if len(dirs) > 0 {
		tx.PlaceFolders(dirs)
	}
	if !toLocal && source.Row.Local {
		tx.Share(source.Row) // only now, so that its records name no local folder
	}
	if keepShown(tx, source.Row, target.At); mode == api.RenameExchange {
		keepShown(tx, target.Row, source.At)
		noteMove(tx, target.Group, target.At, source.At)
	}
	noteMove(tx, source.Group, source.At, target.At)
	touchFolder(tx, source.At.Parent, scope)
	if target.At.Parent != source.At.Parent {
		touchFolder(tx, target.At.Parent, scope)
	}
	return tx.Err
}

// keepShown removes the duplicates that would otherwise be shown in place of a file just moved.
func keepShown(tx *tree.Tx, row *rowstore.Row, at api.Place) {
	if row.IsDir() || row.Private || len(tx.Bucket(at).Files) < 2 {
		return
	}
	if tx.ResolveNames(); row.Content() != nil && tx.Bucket(at).Files[0] != row.ID() {
		tx.ShowFile(at, row)
		tx.TombstoneDuplicates(at, row.Kind(), row.Content(), row.ID())
	}
}

func checkRename(tx *tree.Tx, source, target view.Entry, mode api.RenameMode) error {
	if err := checkMove(tx, source, target.At); err != nil || target.Row == nil {
		return err
	}
	switch {
	case mode == api.RenameExchange:
		return checkMove(tx, target, source.At)
	case source.Row.IsDir():
		return checkEmpty(tx, target)
	case target.Row.IsDir():
		return api.ErrIsDir
	}
	return nil
}

func checkMove(tx *tree.Tx, e view.Entry, to api.Place) error {
	if slices.Contains(e.Group, api.LostAndFound) {
		return fmt.Errorf("%w: %s stays where it is; move its entries", api.ErrBusy, rowstore.LostAndFoundName)
	}
	for dir := tx.Row(to.Parent); e.Row.IsDir() && len(dir.Dentries) > 0; dir = tx.Row(dir.Dentries[0].Host) {
		if dir == e.Row {
			return fmt.Errorf("%w: a folder cannot move into itself", api.ErrInvalid)
		}
	}
	return nil
}

// mover is one object of an entry, and the dentries that it is to leave.
type mover struct {
	row      *rowstore.Row
	dentries []rowstore.Dentry
}

func moversOf(tx *tree.Tx, e view.Entry) []mover {
	if e.Row.IsSidecar() {
		tx.Share(e.Row)
	}
	var movers []mover
	for _, id := range e.Group {
		row := tx.Row(id)
		movers = append(movers, mover{row, row.DentriesIn(e.Source)})
	}
	return movers
}

// moveAll moves the movers to a place, and returns the folders among them. Only the first
// mover, which is the one shown, inherits the ancestry in replaces.
func moveAll(tx *tree.Tx, movers []mover, to api.Place, rank api.Rank, replaces vv.Ancestry) (dirs []*rowstore.Row) {
	tx.ShowFile(to, movers[0].row)
	for _, m := range movers {
		tx.MoveLinks(m.row, m.dentries, api.Name{Place: to, Rank: rank, Replaces: replaces})
		if replaces = nil; m.row.IsDir() {
			dirs = append(dirs, m.row)
		}
	}
	return dirs
}

func renameExchange(tx *tree.Tx, a, b view.Entry, rank api.Rank) (dirs []*rowstore.Row) {
	first, second := moversOf(tx, a), moversOf(tx, b)
	return append(moveAll(tx, first, b.At, rank, lineageOf(b)), moveAll(tx, second, a.At, rank, nil)...)
}

func lineageOf(e view.Entry) vv.Ancestry {
	if e.Row.IsDir() || e.Row.Private {
		return nil
	}
	return e.Row.Object().Lineage(e.Row.Content())
}

// renameOver removes only the sibling that the target showed. Any others stay, in conflict
// with the moved file, as they were with the file that it replaces.
func renameOver(tx *tree.Tx, source, target view.Entry, rank api.Rank) (dirs []*rowstore.Row) {
	var replaces vv.Ancestry
	switch {
	case target.Row == nil:
		replaces = tx.Tree.Saves.Inherit(target.At, tx.Time())
	case target.Row.IsDir():
		dirs = tombstoneFolder(tx, target)
	case target.Row.Private:
		dropPrivateName(tx, target.Row, target.Source)
	default:
		replaces = lineageOf(target)
		noteUnlinked(tx, target.Row)
		tx.TombstoneDuplicates(target.Source, target.Row.Kind(), target.Row.Content(), api.ObjectID{})
	}
	if source.Row.IsDir() {
		replaces = nil
	}
	tx.Tree.Saves.NoteVacated(source, lineageOf(source), tx.Time())
	return append(dirs, moveAll(tx, moversOf(tx, source), target.At, rank, replaces)...)
}
