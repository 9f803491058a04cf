package api

import (
	"slices"

	"ficus/vv"
)

// ConflictKind says which kinds of update were concurrent.
type ConflictKind string

// The kinds of conflict, spelled as `ficus conflicts` prints them.
const (
	UpdateUpdate ConflictKind = "update/update"
	RemoveUpdate ConflictKind = "remove/update"
	NameClash    ConflictKind = "name"
	// UnitConflict is on a folder whose files make sense only together. Each of its versions
	// is a whole side, and only Take and KeepBoth resolve it.
	UnitConflict ConflictKind = "unit"
)

// Conflict is a path at which concurrent updates wait for a person.
type Conflict struct {
	Path     string // from the root, with no leading slash
	Place    Place  // where it is shown
	Kind     ConflictKind
	Versions []Version
}

// IDs lists the conflict's versions.
func (c *Conflict) IDs() []vv.Stamp {
	ids := make([]vv.Stamp, len(c.Versions))
	for i := range c.Versions {
		ids[i] = c.Versions[i].Content.Stamp
	}
	return ids
}

// Forks lists the versions from which two of the conflict's may have forked.
func (c *Conflict) Forks() []vv.Stamp {
	var forks []vv.Stamp
	for i := range c.Versions {
		for j := range i {
			forks = append(forks, c.Versions[i].Content.Ancestry.Common(c.Versions[j].Content.Ancestry)...)
		}
	}
	slices.SortFunc(forks, vv.Stamp.Compare)
	return slices.Compact(forks)
}

// Version is one side of a conflict, or an earlier state of a path. Concurrent versions with
// the same bytes count as one.
type Version struct {
	Object  ObjectID
	Kind    Kind
	Node    string
	Deleted bool
	Shown   bool
	// Content.Stamp is the version's id, and Content.Ancestry follows the path.
	// For a removal or a folder only the Origin and Mtime are set.
	Content Content
	// Replaces is the part of the ancestry that comes from other files, which an editor
	// replaced by renaming this one over them.
	Replaces vv.Ancestry
}

// Action is a way to resolve a conflict.
type Action uint8

// The ways to resolve a conflict.
const (
	Take     Action = iota // keep one version, which may be a removal
	KeepBoth               // keep each, under separate names
	Delete                 // remove all
	Replace                // put other bytes in place of all
)

// Resolution resolves the conflict at one place.
type Resolution struct {
	// Seen lists the versions that the decision was about. If there are others
	// by now, the resolution fails with ErrStale and changes nothing.
	Seen    []vv.Stamp
	Action  Action
	Version vv.Stamp // for Take; in a UnitConflict, zero is whatever this node shows
	Data    Ref      // for Replace
	// Note is logged with an automatic resolution, to say that no person decided.
	Note string
}

// UnitEntry is a file or folder on one side of a UnitConflict.
type UnitEntry struct {
	Path    string // from the volume's root
	Object  ObjectID
	Kind    Kind
	Mode    Mode
	Content Content // zero for a folder
}

// Same reports whether two entries hold the same, whatever their times.
func (e *UnitEntry) Same(other *UnitEntry) bool {
	return e.Kind == other.Kind && e.Mode == other.Mode && e.Content.SameBytes(&other.Content)
}
