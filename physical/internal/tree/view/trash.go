package view

import (
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// The attributes of what was moved to a trash folder.
const (
	// AttrTrashedFrom is the place that it had, as the parent's id, a slash and the name.
	AttrTrashedFrom api.AttrKey = "trash:from"
	// AttrTrashSeen is a vector of the names and contents, at or below it, that may stay there.
	AttrTrashSeen api.AttrKey = "trash:seen"
)

// PlaceOf returns where a row is shown or, for a removed folder, where it would be.
func PlaceOf(row *rowstore.Row) api.Place {
	if len(row.Dentries) == 0 && row.IsDir() {
		if name := row.FolderName(); name != nil {
			return name.Place
		}
	}
	return row.FirstPlace()
}

// InTrash reports whether a place lies in one of freedesktop.org's trash folders: .Trash-UID,
// .Trash/UID or .local/share/Trash.
func (tx *Tx) InTrash(at api.Place) bool {
	var below, further string
	for depth := 0; !at.IsZero() && depth <= api.MaxDepth; depth++ {
		at = PlaceOf(tx.Row(at.Parent))
		uid, dashed := strings.CutPrefix(at.Name, ".Trash-")
		if dashed && isNumber(uid) || at.Name == ".Trash" && isNumber(below) || at.Name == ".local" && below == "share" && further == "Trash" {
			return true
		}
		below, further = at.Name, below
	}
	return false
}

func isNumber(text string) bool { return text != "" && strings.Trim(text, "0123456789") == "" }

// TrashedFrom returns the place from which an object was moved to the trash, or zero.
func TrashedFrom(object *api.Object) api.Place {
	if attr := object.Attr(AttrTrashedFrom); attr != nil {
		text, name, _ := strings.Cut(attr.Bytes, "/")
		if parent, err := vv.ParseStamp(text); err == nil && api.CheckName(name) == nil {
			return api.Place{Parent: api.ObjectID(parent), Name: name}
		}
	}
	return api.Place{}
}

// TrashSeen joins the versions of an object's AttrTrashSeen.
func TrashSeen(object *api.Object) (seen vv.Vector) {
	for _, attr := range object.Attrs {
		if attr.Key == AttrTrashSeen {
			vector, _ := vv.Patch(nil, []byte(attr.Bytes)) // a bad vector covers nothing
			seen = seen.Join(vector)
		}
	}
	return seen
}
