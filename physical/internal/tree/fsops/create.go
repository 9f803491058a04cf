package fsops

import (
	"fmt"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

func checkSpec(spec api.Spec) error {
	switch {
	case spec.Kind < api.KindFile || spec.Kind > api.KindBlockDevice && spec.Kind != api.KindGraft:
		return fmt.Errorf("%w kind of file", api.ErrInvalid)
	case len(spec.Target) > api.MaxTarget:
		return api.ErrNameTooLong
	case spec.Kind.CheckTarget(spec.Target) != nil || strings.Contains(spec.Target, "\x00"):
		return fmt.Errorf("%w link target", api.ErrInvalid)
	}
	return nil
}

// vacantEntry looks up a name that is about to be taken. It fails with ErrExists if it is in use.
func vacantEntry(tx *tree.Tx, at api.Place) (view.Entry, error) {
	e, found, err := tx.LookupEntry(at)
	if err == nil && found {
		err = api.ErrExists
	}
	return e, err
}

// Create makes a shared or local object. A file named as a database's sidecar becomes one.
func Create(tx *tree.Tx, at api.Place, spec api.Spec, initial tree.Initial, locality Locality) (*rowstore.Row, error) {
	if err := checkSpec(spec); err != nil {
		return nil, err
	}
	e, err := vacantEntry(tx, at)
	if err != nil {
		return nil, err
	}
	if spec.Kind == api.KindFile {
		if database := tx.DatabaseFor(e.At); database != nil {
			tx.Invalidations.Asked(e.Asked)
			tx.MarkDraft(database)
			row := tx.AddObject(e.At, spec, initial, tree.Private)
			if row.SidecarIs(api.WALSuffix) && initial.Data.Size == 0 {
				return row, nil // even a reader needs one, though it writes nothing there
			}
			return row, tx.Tree.MayWrite(row)
		}
	}
	scope := tree.LocalIf(spec.Kind != api.KindGraft && takesLocal(tx, e, spec.Kind == api.KindDir, locality))
	if scope == tree.Shared && tx.Row(e.At.Parent).Local {
		return nil, fmt.Errorf("%w place for a graft point: the folder is local", api.ErrInvalid)
	}
	if depth := prepareEntries(tx, scope, &e); spec.Kind == api.KindDir && depth >= api.MaxDepth {
		return nil, fmt.Errorf("%w: folders nest at most %d deep", api.ErrNameTooLong, api.MaxDepth)
	}
	row := tx.AddObject(e.At, spec, initial, scope)
	noteWorkInTrash(tx, row)
	touchFolder(tx, e.At.Parent, scope)
	if err := setXattrs(tx, row, initial.Xattrs); err != nil {
		return nil, err
	}
	tx.ResolveNames()
	return row, tx.Err
}

// CreateUnnamed makes a file that has no name until Link gives it one.
func CreateUnnamed(tx *tree.Tx, spec api.Spec) (*rowstore.Row, error) {
	return tx.AddObject(api.Place{}, spec, tree.Initial{}, tree.Private), tx.Tree.Writable()
}

// Link gives a file one more name.
func Link(tx *tree.Tx, row *rowstore.Row, at api.Place, locality Locality) error {
	e, err := vacantEntry(tx, at)
	switch {
	case err != nil:
		return err
	case row.IsDir():
		return api.ErrDenied
	case !row.Visible() && !row.Private:
		return api.ErrNotFound
	case len(row.Dentries) >= api.MaxLinks:
		return api.ErrTooManyLink
	}
	scope := tree.LocalIf(row.Private && takesLocal(tx, e, false, locality))
	switch {
	case scope == tree.Local:
		tx.SetLocal(row, true)
	case tx.Row(e.At.Parent).Local || canShare(tx.View(), row, api.Place{}) != nil:
		return errCrossing
	}
	if prepareEntries(tx, scope, &e); scope == tree.Shared {
		tx.Share(row)
	}
	for _, dentry := range row.Dentries {
		if row.IsDerived(dentry) {
			tx.Materialize(row, dentry)
		}
	}
	origin := tx.OriginFor(row)
	name := api.Name{
		Origin: origin, Link: api.LinkID(origin.Stamp), Place: e.At, Covers: tree.CoveredStamps(row.Object()),
		Replaces: tx.Tree.Saves.Inherit(e.At, tx.Time()).Fold(tx.Collected),
	}
	tx.ReplaceVersions(row, api.Object{}, api.Object{Names: []api.Name{name}})
	noteWorkInTrash(tx, row)
	touchFolder(tx, e.At.Parent, scope)
	tx.ResolveNames()
	return tx.Err
}
