package tree

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"ficus/api"
)

const (
	notePrefix api.AttrKey = "n:"
	// maxNotes leaves room for concurrent versions within api.MaxVersions.
	maxNotes = api.MaxVersions / 4
)

func (r *Row) isGraftPoint() bool { return r.kind() == api.KindGraft && r.Visible() }

// GraftPoints lists the graft points that are shown, in id order.
func (tx *ViewTx) GraftPoints() []api.ObjectID { return tx.indexed(graftRows) }

// Notes returns the attributes of the root that no program sees.
func (tx *ViewTx) Notes() map[string]string {
	notes := map[string]string{}
	for _, attr := range tx.Row(api.Root).Object().Attrs {
		if key, found := strings.CutPrefix(string(attr.Key), string(notePrefix)); found && !attr.Deleted {
			notes[key] = attr.Bytes // versions are in stamp order, so the winner comes last
		}
	}
	return notes
}

// SetNotes writes some notes. An empty value removes one.
func (tx *Tx) SetNotes(notes map[string]string) error {
	if err := tx.tree.Writable(); err != nil {
		return err
	}
	var attrs []api.Attr
	all := tx.Notes()
	for _, key := range slices.Sorted(maps.Keys(notes)) {
		attrs = append(attrs, api.Attr{Key: notePrefix + api.AttrKey(key), Bytes: notes[key], Deleted: notes[key] == ""})
		all[key] = notes[key]
	}
	if len(all) > maxNotes {
		return fmt.Errorf("%w: a volume keeps at most %d notes on the volumes above it", api.ErrTooBig, maxNotes)
	}
	tx.setAttrs(tx.Row(api.Root), attrs...)
	return tx.err
}
