package tree

import (
	"bytes"
	"maps"
	"slices"

	"ficus/api"
	"ficus/vv"
)

// Attributes are those of an object that a restore gives back.
type Attributes struct {
	Mode         api.Mode
	Owner, Group api.Principal
	Mtime        api.Time
	Xattrs       map[string][]byte
}

// State is all that an object shows, but for its names.
type State struct {
	Kind    api.Kind
	Content api.Content // of anything but a folder
	Local   bool
	// Guessed says that the log does not confirm Local, so the policies decide.
	Guessed bool
	// Stamp is that of one of its records.
	Stamp vv.Stamp
	Attributes
}

// AttributesOf reads an object's records.
func AttributesOf(object *api.Object, mtime api.Time) Attributes {
	stat := baseStat(object)
	a := Attributes{Mode: stat.Mode, Owner: stat.Owner, Group: stat.Group, Mtime: mtime}
	if slices.ContainsFunc(object.Attrs, func(attr api.Attr) bool { return len(attr.Key) > len(api.XattrPrefix) }) {
		a.Xattrs = map[string][]byte{}
		xattrsOf(object, a.Xattrs)
	}
	return a
}

// SameButTime compares all but the modification times.
func (a *Attributes) SameButTime(other *Attributes) bool {
	return a.Mode == other.Mode && a.Owner == other.Owner && a.Group == other.Group && maps.EqualFunc(a.Xattrs, other.Xattrs, bytes.Equal)
}

// mtime is the row's own. Folders that are shown as one have the latest of theirs.
func (r *Row) mtime() api.Time {
	mtime := r.Object().Mtime(r.Content())
	if r.Touched != 0 {
		return max(mtime, r.Touched)
	}
	return mtime
}

// State describes a row that is shown.
func (r *Row) State() State {
	state := stateOf(r.Object(), r.Content(), r.mtime())
	state.Kind, state.Local = r.kind(), r.Local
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

// StateOf describes what an event replaced or removed. That must still have its contents.
func StateOf(gone *api.Object) State {
	if gone.Kind == api.KindDir {
		return stateOf(gone, nil, gone.Mtime(nil))
	}
	return stateOf(gone, &gone.Contents[0], gone.Contents[0].Mtime)
}

// Child is a name that an object claims in a folder.
type Child struct {
	Row  *Row
	Name string
	// ShownAs is the name under which it is listed. It is empty for a hidden side of a conflict.
	ShownAs string
}

// Children visits the entries whose parent is one part of a folder, in the buckets after a
// name. It returns where to go on, or nothing at the end. A database's sidecars are left out.
func Children(tx *ViewTx, dir api.ObjectID, after string, visit func(Child)) (next string) {
	const page = 1024
	row := tx.Row(dir)
	if !row.Visible() || row.Children == 0 {
		return ""
	}
	buckets := 0
	tx.scanBuckets(row.hostID(), after, func(at api.Place, s bucket) bool {
		for _, id := range s.claimants() {
			child := Child{Row: tx.Row(id), Name: at.Name}
			if child.Row.isDir() || id == s.owner() {
				child.ShownAs = at.Name
			} else if len(s.files) > 0 && id == s.files[0] {
				child.ShownAs = s.alias
			}
			if !child.Row.isSidecar() && slices.ContainsFunc(child.Row.dentriesIn(at), func(s Dentry) bool { return s.Place.Parent == dir }) {
				visit(child)
			}
		}
		if buckets++; buckets == page {
			next = at.Name
		}
		return next == ""
	})
	return next
}

// AliasOf is the name under which a file is shown when something else has its own.
func (t *viewTree) AliasOf(name string, author api.MemberID) string {
	return suffixed(name, conflictInfix+t.NodeName(author))
}

// Joined returns when this replica's member was admitted, or zero if that is not known.
func Joined(tx *ViewTx) api.Time {
	if key := tx.Row(api.MemberObject(tx.self)).Known.Attr(memberKey); key != nil {
		return key.Time
	}
	return 0
}
