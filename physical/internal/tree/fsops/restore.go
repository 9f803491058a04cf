package fsops

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// graftAttrPrefix is the prefix of a graft point's attributes that say where its volume is now. A
// restore leaves them alone.
const graftAttrPrefix = "graft."

var errDatabaseOpen = fmt.Errorf("the database is %w; close the programs that have it open", api.ErrBusy)

// Restorer makes the changes of a restore. Each is a new update, and whatever it replaces
// goes to history. What was shared is shared again, and what was local is local, whatever
// the policies would say of something new.
type Restorer struct{ tx *tree.Tx }

// NewRestorer returns a Restorer on a transaction, whose source must be FromVersions.
func NewRestorer(tx *tree.Tx) Restorer { return Restorer{tx} }

func localityOf(state *view.State) Locality {
	switch {
	case state.Guessed:
		return ByPolicy
	case state.Local:
		return asLocal
	}
	return asShared
}

// checkIdle refuses to change a database that is in use, or a sidecar on its own.
func (r Restorer) checkIdle(row *rowstore.Row) error {
	if row.IsSidecar() || len(r.tx.DatabaseFiles(row)) > 0 && (row.Draft != nil || r.tx.DatabaseOpen(row)) {
		return errDatabaseOpen
	}
	if !row.Local || row.Kind() != api.KindFile {
		return nil
	}
	// A local database and its journals are ordinary local files, so they need their own check.
	database := cmp.Or(view.LocalDatabase(r.tx.View(), row.Dentries[0].BucketKey()), row)
	if r.tx.OpenState(database).Open && r.tx.IsLocalDatabase(database) {
		return errDatabaseOpen
	}
	return nil
}

// prepareFor checks that some content is stored, before it is put at a place. If it is a
// database, stray journals beside that place are removed, or SQLite would replay them into it.
func (r Restorer) prepareFor(at api.Place, content *api.Content) error {
	tx := r.tx
	if !tx.IsStored(content) {
		return api.ErrAbsent
	}
	for _, suffix := range view.SidecarSuffixes {
		journal, err := tx.Lookup(view.Beside(at, suffix))
		switch {
		case err != nil || journal.Kind() != api.KindFile || journal.IsSidecar() || !content.Database && !tx.IsDatabase(content.Data):
		case tx.OpenState(journal).Open:
			return errDatabaseOpen
		default:
			if err := r.Unlink(view.Beside(at, suffix)); err != nil {
				return err
			}
		}
	}
	return nil
}

// Create makes a new object from the state of one that has gone.
func (r Restorer) Create(at api.Place, old *view.State) (*rowstore.Row, error) {
	e, err := vacantEntry(r.tx, at)
	if err != nil {
		return nil, err
	}
	if old.Kind == api.KindFile && r.tx.DatabaseFor(e.At) != nil {
		return nil, fmt.Errorf("%w: the database beside it would take it for its journal; `ficus cat --version` prints it", api.ErrExists)
	}
	if database := view.LocalDatabase(r.tx.View(), e.At); database != nil && r.tx.OpenState(database).Open {
		return nil, errDatabaseOpen
	}
	if old.Kind != api.KindDir {
		if err := r.prepareFor(at, &old.Content); err != nil {
			return nil, err
		}
	}
	c := &old.Content
	spec := api.Spec{Kind: old.Kind, Mode: old.Mode, Owner: old.Owner, Group: old.Group, Target: c.Target, Device: c.Device}
	return Create(r.tx, at, spec, tree.Initial{Data: c.Data, Mtime: &old.Mtime, Xattrs: old.Xattrs, Sidecars: c.Companions}, localityOf(old))
}

// Rewrite gives the file at a place other bytes, and reports whether they differed. A nil
// mtime means now.
func (r Restorer) Rewrite(at api.Place, row *rowstore.Row, content *api.Content, mtime *api.Time) (bool, error) {
	tx := r.tx
	if row.Draft == nil && content.SameBytes(row.Content()) {
		return false, nil
	}
	if err := r.checkIdle(row); err != nil {
		return false, err
	}
	if err := r.prepareFor(at, content); err != nil {
		return false, err
	}
	handle, next := tree.NewHandle(row), api.Content{Data: content.Data, Target: content.Target, Device: content.Device, Mtime: tx.Time()}
	if mtime != nil {
		next.Mtime = *mtime
	}
	next.Database, next.Companions = !row.Private && row.Kind() == api.KindFile && (content.Database || tx.IsDatabase(content.Data)), content.Companions
	putVersion(tx, row, &handle, next)
	tx.NewGeneration(row)
	tx.ResolveNames()
	return true, tx.Err
}

// SetAttributes gives an object its old attributes, and reports whether any differed.
func (r Restorer) SetAttributes(row *rowstore.Row, old *view.Attributes) (changed bool, err error) {
	tx := r.tx
	stat, xattrs := tx.Stat(row), tx.Xattrs(row)
	change := api.AttrChange{
		Mode: ifOther(old.Mode, stat.Mode), Owner: ifOther(old.Owner, stat.Owner), Group: ifOther(old.Group, stat.Group), Mtime: ifOther(old.Mtime, stat.Mtime),
	}
	if changed = change != (api.AttrChange{}); changed {
		err = SetAttr(tx, row, change)
	}
	names := slices.AppendSeq(slices.Collect(maps.Keys(xattrs)), maps.Keys(old.Xattrs))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		value, has := xattrs[name]
		was, had := old.Xattrs[name]
		if err == nil && (has != had || !bytes.Equal(value, was)) && !strings.HasPrefix(name, graftAttrPrefix) {
			changed, err = true, putXattr(tx, row, api.Attr{Key: api.XattrPrefix + api.AttrKey(name), Bytes: string(was), Deleted: !had})
		}
	}
	return changed, err
}

// SetTime sets an object's modification time.
func (r Restorer) SetTime(row *rowstore.Row, mtime api.Time) error {
	return SetAttr(r.tx, row, api.AttrChange{Mtime: &mtime})
}

func ifOther[T api.Mode | api.Principal | api.Time](wanted, present T) *T {
	if wanted == present {
		return nil
	}
	return &wanted
}

// Share makes a local object in a shared folder shared, and reports whether it did.
func (r Restorer) Share(row *rowstore.Row) bool {
	tx := r.tx
	if !row.Local || tx.OpenState(row).Writing || canShare(tx.View(), row, api.Place{}) != nil {
		return false
	}
	tx.ShareLocal(row)
	return true
}

// WouldShare reports whether a new object at a place would be shared, by the policies.
func (r Restorer) WouldShare(at api.Place, kind api.Kind) bool {
	return !r.tx.LocalAt(at, kind == api.KindDir)
}

// Rename moves an object to a vacant name. It ends up local or shared, as it was in old.
func (r Restorer) Rename(from, to api.Place, old *view.State) error {
	row, err := r.tx.Lookup(from)
	if err == nil {
		err = r.checkIdle(row)
	}
	if err != nil {
		return err
	}
	err = Rename(r.tx, from, to, api.RenameNoReplace, localityOf(old))
	r.tx.ResolveNames()
	return err
}

// Link gives a file one more name.
func (r Restorer) Link(row *rowstore.Row, at api.Place) error {
	return Link(r.tx, row, at, localityOf(&view.State{Local: row.Local}))
}

// Unlink removes a file as a program would: the other sides of a conflict reappear.
func (r Restorer) Unlink(at api.Place) error {
	row, err := r.tx.Lookup(at)
	if err == nil {
		err = r.checkIdle(row)
	}
	if err == nil {
		err = Unlink(r.tx, at)
	}
	r.tx.ResolveNames()
	return err
}

// Remove takes away an empty folder, or a file with all the sides of its conflict.
func (r Restorer) Remove(at api.Place) error {
	tx := r.tx
	e, err := tx.ExistingEntry(at)
	switch {
	case err != nil:
		return err
	case e.Row.IsDir():
		return Rmdir(tx, at)
	case e.Row.Private || len(e.Group) == 1 && len(e.Row.Object().Siblings()) == 1:
		return r.Unlink(at)
	}
	if err := r.checkIdle(e.Row); err != nil {
		return err
	}
	for _, row := range tx.FileRows(e.Group) {
		// Nobody here has seen a sibling that is not stored, and history could not keep it.
		if slices.ContainsFunc(row.Object().Siblings(), func(side *api.Content) bool { return !tx.IsStored(side) }) {
			return fmt.Errorf("%w; `ficus resolve` settles it", api.ErrConflict)
		}
	}
	prepareEntries(tx, tree.Shared, &e)
	noteUnlinked(tx, e.Row)
	for _, row := range tx.FileRows(e.Group) {
		tx.Tombstone(row, e.Source, row.Object().Siblings())
	}
	touchFolder(tx, e.At.Parent, tree.Shared)
	return tx.Err
}

// Inherit adds to history a version that was never shown here, as an object with that one content.
func Inherit(tx *tree.Tx, path string, ended api.Time, version api.Object) {
	tx.LastEvent++
	// The event names no object of the tree, so that nothing takes it for that object's past.
	tx.PutEvent(&api.Event{
		ID: tx.LastEvent, Time: min(ended, tx.Time()), Kind: api.Inherited, Node: tx.Tree.NodeName(version.Contents[0].Author),
		Object: api.LedgerObject, Path: path, Gone: version,
	})
}
