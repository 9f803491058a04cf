package tree

import (
	"fmt"

	"ficus/api"
)

// specOf describes an object as it was in history.
func specOf(old *api.Object) api.Spec {
	stat := attributes(old)
	spec := api.Spec{Kind: old.Kind, Mode: stat.Mode, Owner: stat.Owner, Group: stat.Group}
	if len(old.Contents) > 0 {
		spec.Target, spec.Device = old.Contents[0].Target, old.Contents[0].Device
	}
	return spec
}

// Restore makes a place hold again what an object once held: its first content,
// or for a folder just itself. That is a new update, and whatever it replaces goes
// to history. It reports whether anything had to change.
func (tx *Tx) Restore(at api.Place, old *api.Object) (row *Row, changed bool, err error) {
	e, found, err := tx.lookup(at)
	if err != nil {
		return nil, false, err
	}
	tx.Outside = true
	var content *api.Content
	if old.Kind != api.KindDir {
		content = &old.Contents[0]
	}
	switch {
	case found && e.row.kind() == old.Kind && (content == nil || content.SameBytes(e.row.Side())):
		return e.row, false, nil
	case found && e.row.isDir():
		return nil, false, fmt.Errorf("%w now; move that away first", api.ErrIsDir)
	case found && (e.row.companion() || len(tx.Unit(e.row)) > 0 && (e.row.Draft != nil || tx.unitOpen(e.row))):
		return nil, false, fmt.Errorf("the database is %w; close the programs that have it open", api.ErrBusy)
	case content != nil && !tx.stored(content):
		return nil, false, api.ErrAbsent
	}
	tx.Foreign = true
	if found && e.row.kind() == old.Kind {
		// The time is now, so that build tools notice.
		handle, next := e.row.Handle(), api.Content{Data: content.Data, Target: content.Target, Device: content.Device, Mtime: tx.time()}
		next.Database, next.Companions = content.Database, content.Companions
		tx.putVersion(e.row, &handle, next)
		tx.renew(e.row)
		return e.row, true, tx.err
	}
	if found {
		if err := tx.Unlink(at); err != nil {
			return nil, false, err
		}
		tx.settle()
	}
	filling := Filling{Mtime: new(old.Mtime(content)), Xattrs: map[string][]byte{}}
	if xattrsOf(old, filling.Xattrs); content != nil {
		filling.Data, filling.companions = content.Data, content.Companions
	}
	row, err = tx.Create(at, specOf(old), filling)
	return row, true, err
}
