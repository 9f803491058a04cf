package view

import (
	"bytes"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// Attributes are those of an object that a restore gives back.
type Attributes struct {
	Mode         api.Mode
	Owner, Group api.Principal
	Mtime        api.Time
	Xattrs       map[string][]byte
}

// State is everything that an object shows, except its names.
type State struct {
	Kind    api.Kind
	Content api.Content // of anything but a folder
	Local   bool
	// Guessed says that the log does not confirm Local, so the policies decide.
	Guessed bool
	// Stamp is the stamp of its content or, for a folder, of its mode.
	Stamp vv.Stamp
	Attributes
}

// AttributesOf reads an object's records.
func AttributesOf(object *api.Object, mtime api.Time) Attributes {
	stat := baseStat(object)
	a := Attributes{Mode: stat.Mode, Owner: stat.Owner, Group: stat.Group, Mtime: mtime}
	if slices.ContainsFunc(object.Attrs, func(attr api.Attr) bool { return strings.HasPrefix(string(attr.Key), string(api.XattrPrefix)) }) {
		a.Xattrs = map[string][]byte{}
		xattrsOf(object, a.Xattrs)
	}
	return a
}

// SameButTime reports whether the attributes are equal, apart from the modification time.
func (a *Attributes) SameButTime(other *Attributes) bool {
	return a.Mode == other.Mode && a.Owner == other.Owner && a.Group == other.Group && maps.EqualFunc(a.Xattrs, other.Xattrs, bytes.Equal)
}

// RowState describes a row that is shown.
func RowState(r *rowstore.Row) State {
	state := stateOf(r.Object(), r.Content(), r.Mtime())
	state.Kind, state.Local = r.Kind(), r.Local
	return state
}

func stateOf(object *api.Object, side *api.Content, mtime api.Time) State {
	state := State{Kind: object.Kind, Attributes: AttributesOf(object, mtime)}
	if side != nil {
		state.Content, state.Stamp = *side, side.Stamp
	} else if mode := object.Attr(api.AttrMode); mode != nil {
		state.Stamp = mode.Stamp
	}
	return state
}

// StateOf describes what an event replaced or removed. Unless it is a folder, gone must still
// have its contents.
func StateOf(gone *api.Object) State {
	if gone.Kind == api.KindDir {
		return stateOf(gone, nil, gone.Mtime(nil))
	}
	return stateOf(gone, &gone.Contents[0], gone.Contents[0].Mtime)
}
