package tree

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"ficus/api"
)

// graftTable begins the attributes of a graft point that say where its volume is now.
const graftTable = "graft."

var errDatabaseOpen = fmt.Errorf("the database is %w; close the programs that have it open", api.ErrBusy)

// Locality overrides what the policies say of a name that is about to be taken.
type Locality uint8

// The localities.
const (
	ByPolicy Locality = iota
	asShared
	asLocal
)

// Restorer makes the changes of a restore. Each is a new update, and whatever it replaces
// goes to history. What was shared is shared again, and what was local is local, whatever
// the policies would say of something new.
type Restorer struct{ tx *Tx }

// NewRestorer needs a transaction whose source is FromVersions.
func NewRestorer(tx *Tx) Restorer { return Restorer{tx} }

func localityOf(state *State) Locality {
	switch {
	case state.Guessed:
		return ByPolicy
	case state.Local:
		return asLocal
	}
	return asShared
}

// idle refuses a database that is in use, and a journal apart from its database.
func (r Restorer) idle(row *Row) error {
	if row.isSidecar() || len(r.tx.DatabaseFiles(row)) > 0 && (row.Draft != nil || r.tx.databaseOpen(row)) {
		return errDatabaseOpen
	}
	if !row.Local || row.kind() != api.KindFile {
		return nil
	}
	// A local database and its journals are files like any other to the rest of the tree.
	database := cmp.Or(LocalDatabase(r.tx.View(), row.Dentries[0].bucketKey()), row)
	if r.tx.openState(database).Open && r.tx.isDatabase(database.Content().Data) {
		return errDatabaseOpen
	}
	return nil
}

// DatabaseName returns that of the database whose journal would have a name.
func DatabaseName(journal string) (name string, found bool) {
	for i := 0; !found && i < len(sidecarSuffixes); i++ {
		name, found = strings.CutSuffix(journal, sidecarSuffixes[i])
	}
	return name, found
}

// LocalDatabase returns the one whose journal would be at a place, or nil.
func LocalDatabase(tx *ViewTx, at api.Place) *Row {
	name, found := DatabaseName(at.Name)
	if !found {
		return nil
	}
	row, err := tx.Lookup(api.Place{Parent: at.Parent, Name: name})
	if err != nil || !row.Local || row.kind() != api.KindFile || !tx.isDatabase(row.Content().Data) {
		return nil
	}
	return row
}

// admit comes before some content is put at a place. SQLite would replay into a database
// whatever journal lay beside it, so those go.
func (r Restorer) admit(at api.Place, content *api.Content) error {
	tx := r.tx
	if !tx.isStored(content) {
		return api.ErrAbsent
	}
	for _, suffix := range sidecarSuffixes {
		journal, err := tx.Lookup(beside(at, suffix))
		switch {
		case err != nil || journal.kind() != api.KindFile || journal.isSidecar() || !tx.isDatabase(content.Data):
		case tx.openState(journal).Open:
			return errDatabaseOpen
		default:
			if err := r.Unlink(beside(at, suffix)); err != nil {
				return err
			}
		}
	}
	return nil
}

// Create makes an object like one that has gone.
func (r Restorer) Create(at api.Place, old *State) (*Row, error) {
	e, err := r.tx.vacantEntry(at)
	if err != nil {
		return nil, err
	}
	if old.Kind == api.KindFile && r.tx.databaseFor(e.at) != nil {
		return nil, fmt.Errorf("%w: the database beside it would take it for its journal; `ficus cat --version` prints it", api.ErrExists)
	}
	if database := LocalDatabase(r.tx.View(), e.at); database != nil && r.tx.openState(database).Open {
		return nil, errDatabaseOpen
	}
	if old.Kind != api.KindDir {
		if err := r.admit(at, &old.Content); err != nil {
			return nil, err
		}
	}
	c := &old.Content
	spec := api.Spec{Kind: old.Kind, Mode: old.Mode, Owner: old.Owner, Group: old.Group, Target: c.Target, Device: c.Device}
	return r.tx.Create(at, spec, Initial{Data: c.Data, Mtime: &old.Mtime, Xattrs: old.Xattrs, Sidecars: c.Companions}, localityOf(old))
}

// Rewrite gives the file at a place other bytes, and reports whether it had to. Without a
// time it is dated now.
func (r Restorer) Rewrite(at api.Place, row *Row, content *api.Content, mtime *api.Time) (bool, error) {
	tx := r.tx
	if row.Draft == nil && content.SameBytes(row.Content()) {
		return false, nil
	}
	if err := r.idle(row); err != nil {
		return false, err
	}
	if err := r.admit(at, content); err != nil {
		return false, err
	}
	handle, next := row.Handle(), api.Content{Data: content.Data, Target: content.Target, Device: content.Device, Mtime: tx.time()}
	if mtime != nil {
		next.Mtime = *mtime
	}
	next.Database, next.Companions = !row.Private && row.kind() == api.KindFile && tx.isDatabase(content.Data), content.Companions
	tx.putVersion(row, &handle, next)
	tx.newGeneration(row)
	tx.resolveNames()
	return true, tx.err
}

// Retouch gives an object some attributes, and reports whether it had to.
func (r Restorer) Retouch(row *Row, old *Attributes) (changed bool, err error) {
	tx := r.tx
	stat, xattrs := tx.Stat(row), tx.Xattrs(row)
	change := api.AttrChange{
		Mode: ifOther(old.Mode, stat.Mode), Owner: ifOther(old.Owner, stat.Owner), Group: ifOther(old.Group, stat.Group), Mtime: ifOther(old.Mtime, stat.Mtime),
	}
	if changed = change != (api.AttrChange{}); changed {
		err = tx.SetAttr(row, change)
	}
	names := slices.AppendSeq(slices.Collect(maps.Keys(xattrs)), maps.Keys(old.Xattrs))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		value, has := xattrs[name]
		was, had := old.Xattrs[name]
		if err == nil && (has != had || !bytes.Equal(value, was)) && !strings.HasPrefix(name, graftTable) {
			changed, err = true, tx.putXattr(row, api.Attr{Key: api.XattrPrefix + api.AttrKey(name), Bytes: string(was), Deleted: !had})
		}
	}
	return changed, err
}

// SetTime sets an object's modification time.
func (r Restorer) SetTime(row *Row, mtime api.Time) error {
	return r.tx.SetAttr(row, api.AttrChange{Mtime: &mtime})
}

func ifOther[T api.Mode | api.Principal | api.Time](wanted, present T) *T {
	if wanted == present {
		return nil
	}
	return &wanted
}

// Share makes a local object in a shared folder shared, and reports whether it did.
func (r Restorer) Share(row *Row) bool {
	tx := r.tx
	if !row.Local || tx.openState(row).Writing || tx.canShare(row, api.Place{}) != nil {
		return false
	}
	tx.shareLocal(row)
	return true
}

// WouldShare reports whether the policies share something new at a place.
func (r Restorer) WouldShare(at api.Place, kind api.Kind) bool {
	return !r.tx.localAt(at, kind == api.KindDir)
}

// Rename moves something to a vacant name, where it is local if it was so in a state.
func (r Restorer) Rename(from, to api.Place, old *State) error {
	row, err := r.tx.Lookup(from)
	if err == nil {
		err = r.idle(row)
	}
	if err != nil {
		return err
	}
	err = r.tx.Rename(from, to, api.RenameNoReplace, localityOf(old))
	r.tx.resolveNames()
	return err
}

// Link gives a file one more name.
func (r Restorer) Link(row *Row, at api.Place) error {
	return r.tx.Link(row, at, localityOf(&State{Local: row.Local}))
}

// Unlink removes a file as a program would: the other sides of a conflict come back.
func (r Restorer) Unlink(at api.Place) error {
	row, err := r.tx.Lookup(at)
	if err == nil {
		err = r.idle(row)
	}
	if err == nil {
		err = r.tx.Unlink(at)
	}
	r.tx.resolveNames()
	return err
}

// Remove takes away an empty folder, or a file with all the sides of its conflict.
func (r Restorer) Remove(at api.Place) error {
	tx := r.tx
	e, err := tx.existing(at)
	switch {
	case err != nil:
		return err
	case e.row.isDir():
		return tx.Rmdir(at)
	case e.row.Private || len(e.group) == 1 && len(e.row.Object().Sides()) == 1:
		return r.Unlink(at)
	}
	if err := r.idle(e.row); err != nil {
		return err
	}
	for _, row := range tx.fileRows(e.group) {
		// Nobody has seen such a side, and history could not keep it.
		if slices.ContainsFunc(row.Object().Sides(), func(side *api.Content) bool { return !tx.isStored(side) }) {
			return fmt.Errorf("%w; `ficus resolve` settles it", api.ErrConflict)
		}
	}
	tx.prepareEntries(shared, &e)
	tx.noteUnlinked(e.row)
	for _, row := range tx.fileRows(e.group) {
		tx.tombstone(row, e.source, row.Object().Sides())
	}
	tx.touchFolder(e.at.Parent, shared)
	return tx.err
}
