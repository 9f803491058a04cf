package tree

import (
	"fmt"
	"strings"

	"ficus/api"
)

// Initial is what an object holds from the start.
type Initial struct {
	Data   api.Ref
	Mtime  *api.Time
	Xattrs map[string][]byte

	Sidecars []api.Companion
}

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

// vacantEntry is the first step of giving something a new name.
func (tx *Tx) vacantEntry(at api.Place) (entry, error) {
	e, found, err := tx.lookup(at)
	if err == nil && found {
		err = api.ErrExists
	}
	return e, err
}

// Create makes an object.
func (tx *Tx) Create(at api.Place, spec api.Spec, initial Initial, locality Locality) (*Row, error) {
	if err := checkSpec(spec); err != nil {
		return nil, err
	}
	e, err := tx.vacantEntry(at)
	if err != nil {
		return nil, err
	}
	if spec.Kind == api.KindFile {
		if database := tx.databaseFor(e.at); database != nil {
			tx.invalidations.asked(e.asked)
			tx.markDraft(database)
			return tx.addObject(e.at, spec, initial, private), tx.tree.Writable()
		}
	}
	scope := localIf(spec.Kind != api.KindGraft && tx.takesLocal(e, spec.Kind == api.KindDir, locality))
	if scope == shared && tx.Row(e.at.Parent).Local {
		return nil, fmt.Errorf("%w place for a graft point: the folder is local", api.ErrInvalid)
	}
	if depth := tx.prepareEntries(scope, &e); spec.Kind == api.KindDir && depth >= api.MaxDepth {
		return nil, fmt.Errorf("%w: folders nest at most %d deep", api.ErrNameTooLong, api.MaxDepth)
	}
	row := tx.addObject(e.at, spec, initial, scope)
	tx.touchFolder(e.at.Parent, scope)
	if err := tx.setXattrs(row, initial.Xattrs); err != nil {
		return nil, err
	}
	tx.resolveNames()
	return row, tx.err
}

// CreateUnnamed makes a file that has no name until Link gives it one.
func (tx *Tx) CreateUnnamed(spec api.Spec) (*Row, error) {
	return tx.addObject(api.Place{}, spec, Initial{}, private), tx.tree.Writable()
}

// addObject adds an object, and checks nothing.
func (tx *Tx) addObject(at api.Place, spec api.Spec, initial Initial, scope visibility) *Row {
	origin := tx.originFor(&Row{Private: scope != shared})
	row := tx.newRow(api.ObjectID(origin.Stamp), spec.Kind)
	if scope != shared {
		published := row.Known
		row.Private, row.Local, row.Published = true, scope == local, &published
	}
	add := api.Object{Attrs: []api.Attr{{Origin: origin, Key: api.AttrMode, Number: int64(spec.Mode)}}}
	if spec.Owner != api.Mounter {
		add.Attrs = append(add.Attrs, api.Attr{Origin: origin, Key: api.AttrOwner, Number: int64(spec.Owner)})
	}
	if spec.Group != api.Mounter {
		add.Attrs = append(add.Attrs, api.Attr{Origin: origin, Key: api.AttrGroup, Number: int64(spec.Group)})
	}
	if !at.IsZero() {
		add.Names = []api.Name{{Origin: origin, Place: at, Replaces: tx.tree.saves.inherit(at, tx.time()).Fold(tx.collected)}}
	}
	mtime := tx.time()
	if initial.Mtime != nil {
		mtime = *initial.Mtime
	}
	if !row.isDir() {
		add.Contents = []api.Content{{
			Origin: origin, Data: initial.Data, Target: spec.Target, Device: spec.Device, Mtime: mtime, Place: at,
			Database: scope == shared && tx.isDatabase(initial.Data), Companions: initial.Sidecars,
		}}
	} else if initial.Mtime != nil {
		add.Attrs = append(add.Attrs, api.Attr{Origin: origin, Key: api.AttrMtime, Number: int64(mtime)})
	}
	tx.newGeneration(row)
	tx.replaceVersions(row, api.Object{}, add)
	tx.place(row)
	return row
}

// Link gives a file one more name.
func (tx *Tx) Link(row *Row, at api.Place, locality Locality) error {
	e, err := tx.vacantEntry(at)
	switch {
	case err != nil:
		return err
	case row.isDir():
		return api.ErrDenied
	case !row.Visible() && !row.Private:
		return api.ErrNotFound
	case len(row.Dentries) >= api.MaxLinks:
		return api.ErrTooManyLink
	}
	scope := localIf(row.Private && tx.takesLocal(e, false, locality))
	switch {
	case scope == local:
		tx.setLocal(row, true)
	case tx.Row(e.at.Parent).Local || tx.canShare(row, api.Place{}) != nil:
		return errCrossing
	}
	if tx.prepareEntries(scope, &e); scope == shared {
		tx.share(row)
	}
	for _, dentry := range row.Dentries {
		if row.isDerived(dentry) {
			tx.materialize(row, dentry)
		}
	}
	origin := tx.originFor(row)
	name := api.Name{
		Origin: origin, Link: api.LinkID(origin.Stamp), Place: e.at, Covers: coveredStamps(row.Object()),
		Replaces: tx.tree.saves.inherit(e.at, tx.time()).Fold(tx.collected),
	}
	tx.replaceVersions(row, api.Object{}, api.Object{Names: []api.Name{name}})
	tx.touchFolder(e.at.Parent, scope)
	tx.resolveNames()
	return tx.err
}
