package api

import (
	"slices"

	"ficus/vv"
)

// Kind is an object's type, fixed for life.
type Kind uint8

// The kinds. The numbers are part of the disk and wire format.
const (
	KindFile Kind = iota + 1
	KindDir
	KindSymlink
	KindFIFO
	KindSocket
	KindCharDevice
	KindBlockDevice
	KindMember // outside the tree: its attributes describe a member
	KindGraft  // its target is the id of the volume that is shown in its place
	KindLedger // outside the tree: its attributes are the volume's Ledger

	lastKind = KindLedger
)

// Origin says where a version of a record came from.
type Origin struct {
	Stamp  vv.Stamp
	Author MemberID
	Time   Time
	// StandIn marks a placeholder: a copy of a collected version, which an update that arrived
	// after the collection still needs. It takes no part in merging. The first member that may
	// write replaces it by a real version, with a fresh stamp.
	StandIn bool
}

// Place is a name in a folder. Name is bytes, not necessarily UTF-8.
type Place struct {
	Parent ObjectID
	Name   string
}

// IsZero reports whether p is no place.
func (p Place) IsZero() bool { return p.Parent.IsZero() }

// Rank orders moves so that a move outranks every move that its author had seen.
type Rank uint64

// Name is one version of one of an object's names.
type Name struct {
	Origin
	Link    LinkID
	Place   Place
	From    Place // where a folder was before this move
	Rank    Rank
	Deleted bool
	// Derived marks a name that Ficus wrote to record where an object was already shown. It
	// loses to a concurrent rename or removal by a user.
	Derived bool
	// Covers lists the contents that were visible to whoever removed the last name. Later
	// versions of the name carry it forward.
	Covers []vv.Stamp
	// Saw is like Covers, for the removal of one hard link of several, and Left lists the
	// links that remained. A content counts as removed only once all of those were removed
	// too, by someone who saw it.
	Saw, Left []vv.Stamp
	// Spared lists contents that the remover's replica had but did not show, so the removal
	// does not apply to them.
	Spared []vv.Stamp
	// Replaces is the ancestry of the file that this one was renamed over.
	Replaces vv.Ancestry
}

// Content is one version of what a non-folder holds.
type Content struct {
	Origin
	Data     Ref    // a file's bytes
	Target   string // a symlink's target
	Device   uint32 // a device node's number
	Mtime    Time
	Place    Place // the name that it was written under
	Ancestry vv.Ancestry
	// Alias is a second stamp, under which copies made on different nodes count as one
	// version. A resolution computes it from its parents and bytes. A collected version that
	// is written again uses its old stamp.
	Alias vv.Stamp
	// Database marks an SQLite file. Its sidecars are replicated with it, in Companions.
	Database   bool
	Companions []Sidecar
	// Run is the first version that was made through the same open file, if this is a later
	// one. Only history uses it, to tell intermediate states from final ones.
	Run vv.Stamp
}

// Sidecar is a database's journal or WAL, as it was when the version was sealed.
type Sidecar struct {
	Suffix string // "-journal" or "-wal"
	Data   Ref
}

// SameBytes reports whether the two versions have identical content.
func (c *Content) SameBytes(other *Content) bool {
	return c.Data == other.Data && c.Target == other.Target && c.Device == other.Device &&
		slices.Equal(c.Companions, other.Companions)
}

// Refs lists the content trees that the version consists of.
func (c *Content) Refs() []Ref {
	refs := []Ref{c.Data}
	for _, sidecar := range c.Companions {
		refs = append(refs, sidecar.Data)
	}
	return refs
}

// AttrKey names an attribute.
type AttrKey string

// The attributes of objects in the tree. An extended attribute's key is
// XattrPrefix and its name.
const (
	AttrMode    AttrKey = "m"
	AttrOwner   AttrKey = "u"
	AttrGroup   AttrKey = "g"
	AttrMtime   AttrKey = "t"
	AttrAtime   AttrKey = "a"
	XattrPrefix AttrKey = "x:"
)

// Attr is one version of one attribute.
type Attr struct {
	Origin
	Key     AttrKey
	Number  int64
	Bytes   string
	Deleted bool
	For     vv.Stamp // the content that a file's AttrMtime was set on
}

// Object gathers the current versions of all records about one object, which
// are stored and sent together. Versions of one record are concurrent. An
// Object's slices are shared: replace them, never modify them.
type Object struct {
	ID       ObjectID
	Kind     Kind
	Born     Time
	Names    []Name
	Contents []Content
	Attrs    []Attr
}

// IsEmpty reports whether o has no versions at all.
func (o *Object) IsEmpty() bool { return len(o.Names)+len(o.Contents)+len(o.Attrs) == 0 }

// Origins yields the origin of every version.
func (o *Object) Origins(yield func(Origin) bool) {
	for i := range o.Names {
		if !yield(o.Names[i].Origin) {
			return
		}
	}
	for i := range o.Contents {
		if !yield(o.Contents[i].Origin) {
			return
		}
	}
	for i := range o.Attrs {
		if !yield(o.Attrs[i].Origin) {
			return
		}
	}
}

// CoveredBy reports whether known has every version of o.
func (o *Object) CoveredBy(known vv.Vector) bool {
	for origin := range o.Origins {
		if !known.Has(origin.Stamp) {
			return false
		}
	}
	return true
}
