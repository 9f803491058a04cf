package fsops

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// setAttrs replaces every version of the given attributes. It also drops the tombstones of
// removed attributes: the new stamp is enough to carry their removal to peers.
func setAttrs(tx *tree.Tx, row *rowstore.Row, attrs ...api.Attr) {
	origin := tx.OriginFor(row)
	for i := range attrs {
		attrs[i].Origin = origin
	}
	object := row.Object()
	var drop api.Object
	for _, old := range object.Attrs {
		// Each sibling has its own modification time, so the hidden ones keep theirs.
		otherSide := slices.ContainsFunc(object.Contents, func(c api.Content) bool { return c.Stamp == old.For && c.Stamp != row.Shown })
		if old.Deleted || !otherSide && slices.ContainsFunc(attrs, func(a api.Attr) bool { return a.Key == old.Key }) {
			drop.Attrs = append(drop.Attrs, old)
		}
	}
	tx.ReplaceVersions(row, drop, api.Object{Attrs: attrs})
}

// editableParts returns the rows that a change of attributes applies to.
func editableParts(tx *tree.Tx, row *rowstore.Row) ([]*rowstore.Row, error) {
	if !row.Visible() && !row.Private {
		return nil, api.ErrStale
	}
	return tx.Parts(row), tx.Tree.MayWrite(row)
}

// SetAttr changes an object's mode, owner or times.
func SetAttr(tx *tree.Tx, row *rowstore.Row, change api.AttrChange) error {
	parts, err := editableParts(tx, row)
	if err != nil {
		return err
	}
	var attrs []api.Attr
	if change.Mode != nil {
		attrs = append(attrs, api.Attr{Key: api.AttrMode, Number: int64(*change.Mode)})
	}
	if change.Owner != nil {
		attrs = append(attrs, api.Attr{Key: api.AttrOwner, Number: int64(*change.Owner)})
	}
	if change.Group != nil {
		attrs = append(attrs, api.Attr{Key: api.AttrGroup, Number: int64(*change.Group)})
	}
	if change.Atime != nil {
		attrs = append(attrs, api.Attr{Key: api.AttrAtime, Number: int64(*change.Atime)})
	}
	if change.Mtime != nil {
		attrs = append(attrs, api.Attr{Key: api.AttrMtime, Number: int64(*change.Mtime), For: row.Shown})
	}
	for _, part := range parts {
		tx.Edit(part)
		if part.Ctime = tx.Time(); change.Mtime != nil {
			part.LocalMtime = 0
		}
		if part.Draft != nil && change.Mtime != nil {
			tx.EditDraft(part, func(draft *rowstore.Draft) { draft.Mtime = *change.Mtime })
		}
		if part.Equivalent != nil && change.Mtime != nil {
			part.Equivalent = new(*part.Equivalent)
			part.Equivalent.Mtime = *change.Mtime
		}
		if len(attrs) > 0 {
			setAttrs(tx, part, slices.Clone(attrs)...)
		}
	}
	return tx.Err
}

// SetXattr sets an extended attribute.
func SetXattr(tx *tree.Tx, row *rowstore.Row, name string, value []byte, mode api.XattrMode) error {
	xattrs := tx.Xattrs(row)
	_, exists := xattrs[name]
	xattrs[name] = value
	total := 0
	for name, value := range xattrs {
		total += len(name) + len(value)
	}
	switch {
	case name == "" || len(name) > api.MaxName || strings.Contains(name, "\x00"):
		return fmt.Errorf("%w attribute name", api.ErrInvalid)
	case len(value) > api.MaxXattrValue:
		return api.ErrTooBig
	case total > api.MaxXattrTotal || len(xattrs) > api.MaxXattrs:
		return fmt.Errorf("%w: no room for more attributes on this file", api.ErrNoSpace)
	case exists && mode == api.XattrCreate:
		return api.ErrExists
	case !exists && mode == api.XattrReplace:
		return api.ErrNoAttr
	}
	return putXattr(tx, row, api.Attr{Key: api.XattrPrefix + api.AttrKey(name), Bytes: string(value)})
}

func setXattrs(tx *tree.Tx, row *rowstore.Row, xattrs map[string][]byte) error {
	for _, name := range slices.Sorted(maps.Keys(xattrs)) {
		if err := SetXattr(tx, row, name, xattrs[name], api.XattrAny); err != nil {
			return fmt.Errorf("attribute %q: %w", name, err)
		}
	}
	return nil
}

// RemoveXattr removes an extended attribute.
func RemoveXattr(tx *tree.Tx, row *rowstore.Row, name string) error {
	if _, exists := tx.Xattrs(row)[name]; !exists {
		return api.ErrNoAttr
	}
	return putXattr(tx, row, api.Attr{Key: api.XattrPrefix + api.AttrKey(name), Deleted: true})
}

func putXattr(tx *tree.Tx, row *rowstore.Row, attr api.Attr) error {
	parts, err := editableParts(tx, row)
	if err != nil {
		return err
	}
	for _, part := range parts {
		setAttrs(tx, part, attr)
	}
	return tx.Err
}

// SetNotes writes some of the volume's notes. An empty value removes one.
func SetNotes(tx *tree.Tx, notes map[string]string) error {
	if err := tx.Tree.Writable(); err != nil {
		return err
	}
	var attrs []api.Attr
	all := tx.Notes()
	for _, key := range slices.Sorted(maps.Keys(notes)) {
		attrs = append(attrs, api.Attr{Key: view.NotePrefix + api.AttrKey(key), Bytes: notes[key], Deleted: notes[key] == ""})
		all[key] = notes[key]
	}
	if len(all) > view.MaxNotes {
		return fmt.Errorf("%w: a volume keeps at most %d notes on the volumes above it", api.ErrTooBig, view.MaxNotes)
	}
	setAttrs(tx, tx.Row(api.Root), attrs...)
	return tx.Err
}
