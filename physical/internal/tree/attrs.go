package tree

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"ficus/api"
)

// setAttrs replaces every version of the given attributes. The marks of removed
// attributes go too: the new stamp is enough to carry their removal to peers.
func (tx *Tx) setAttrs(row *Row, attrs ...api.Attr) {
	origin := tx.originFor(row)
	for i := range attrs {
		attrs[i].Origin = origin
	}
	object := row.Object()
	var drop api.Object
	for _, old := range object.Attrs {
		// Each side of a conflict has its own modification time.
		otherSide := slices.ContainsFunc(object.Contents, func(c api.Content) bool { return c.Stamp == old.For && c.Stamp != row.Shown })
		if old.Deleted || !otherSide && slices.ContainsFunc(attrs, func(a api.Attr) bool { return a.Key == old.Key }) {
			drop.Attrs = append(drop.Attrs, old)
		}
	}
	tx.replaceVersions(row, drop, api.Object{Attrs: attrs})
}

// editableParts returns the rows that a change of attributes applies to.
func (tx *Tx) editableParts(row *Row) ([]*Row, error) {
	if !row.Visible() && !row.Private {
		return nil, api.ErrStale
	}
	return tx.parts(row), tx.tree.Writable()
}

// SetAttr changes an object's mode, owner or times.
func (tx *Tx) SetAttr(row *Row, change api.AttrChange) error {
	parts, err := tx.editableParts(row)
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
		tx.edit(part)
		if part.Ctime = tx.time(); change.Mtime != nil {
			part.Touched = 0
		}
		if part.Draft != nil && change.Mtime != nil {
			part.Draft = &Draft{Data: part.Draft.Data, Mtime: *change.Mtime}
		}
		if len(attrs) > 0 {
			tx.setAttrs(part, slices.Clone(attrs)...)
		}
	}
	return tx.err
}

// Xattrs returns an object's extended attributes. A union has those of all parts.
func (tx *ViewTx) Xattrs(row *Row) map[string][]byte {
	xattrs := map[string][]byte{}
	for _, part := range slices.Backward(tx.parts(row)) {
		xattrsOf(part.Object(), xattrs)
	}
	return xattrs
}

func xattrsOf(object *api.Object, into map[string][]byte) {
	for i := range object.Attrs {
		attr := &object.Attrs[i]
		if name, found := strings.CutPrefix(string(attr.Key), string(api.XattrPrefix)); found && !attr.Deleted {
			into[name] = []byte(attr.Bytes) // versions are in stamp order, so the winner comes last
		}
	}
}

// SetXattr sets an extended attribute.
func (tx *Tx) SetXattr(row *Row, name string, value []byte, mode api.XattrMode) error {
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
	return tx.putXattr(row, api.Attr{Key: api.XattrPrefix + api.AttrKey(name), Bytes: string(value)})
}

func (tx *Tx) setXattrs(row *Row, xattrs map[string][]byte) error {
	for _, name := range slices.Sorted(maps.Keys(xattrs)) {
		if err := tx.SetXattr(row, name, xattrs[name], api.XattrAny); err != nil {
			return fmt.Errorf("attribute %q: %w", name, err)
		}
	}
	return nil
}

// RemoveXattr removes an extended attribute.
func (tx *Tx) RemoveXattr(row *Row, name string) error {
	if _, exists := tx.Xattrs(row)[name]; !exists {
		return api.ErrNoAttr
	}
	return tx.putXattr(row, api.Attr{Key: api.XattrPrefix + api.AttrKey(name), Deleted: true})
}

func (tx *Tx) putXattr(row *Row, attr api.Attr) error {
	parts, err := tx.editableParts(row)
	if err != nil {
		return err
	}
	for _, part := range parts {
		tx.setAttrs(part, attr)
	}
	return tx.err
}
