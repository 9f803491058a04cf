package api

import "ficus/vv"

// ConflictKind says which updates met.
type ConflictKind string

// The kinds of conflict, spelled as `ficus conflicts` prints them.
const (
	UpdateUpdate ConflictKind = "update/update"
	RemoveUpdate ConflictKind = "remove/update"
	NameClash    ConflictKind = "name"
)

// Conflict is a path at which concurrent updates wait for a person.
type Conflict struct {
	Path     string // from the root, with no leading slash
	Place    Place  // where it is shown
	Kind     ConflictKind
	Versions []Version
}

// Version is one side of a conflict, or an earlier state of a path. Twins are
// one Version.
type Version struct {
	Object  ObjectID
	Kind    Kind
	Node    string
	Deleted bool
	Shown   bool
	// Content.Stamp is the version's id, and Content.Ancestry follows the path.
	// For a removal or a folder only the Origin and Mtime are set.
	Content Content
}

// Action is a way to settle a conflict.
type Action uint8

// The ways to settle a conflict.
const (
	Take     Action = iota // keep one version, which may be a removal
	KeepBoth               // keep each, under separate names
	Delete                 // remove all
	Replace                // put other bytes in place of all
)

// Resolution settles the conflict at one place.
type Resolution struct {
	// Seen lists the versions that the decision was about. If there are others
	// by now, the resolution fails with ErrStale and changes nothing.
	Seen    []vv.Stamp
	Action  Action
	Version vv.Stamp // for Take
	Data    Ref      // for Replace
}

// EventKind says what happened to a path.
type EventKind string

// The kinds of event, spelled as `ficus log` prints them.
const (
	Created    EventKind = "create"
	Edited     EventKind = "edit"
	Renamed    EventKind = "rename"
	Removed    EventKind = "remove"
	Retouched  EventKind = "attributes"
	Conflicted EventKind = "conflict"
	Settled    EventKind = "settled" // concurrent updates that needed no person
)

// EventID numbers a replica's events from 1.
type EventID uint64

// Event is an entry in a replica's log, which is also its history.
type Event struct {
	ID     EventID
	Time   Time // when it was shown here
	Kind   EventKind
	Node   string
	Path   string
	From   string // the earlier path of a rename
	Note   string
	Object ObjectID
	// Gone holds the contents that the event replaced or removed, with the
	// object's attributes at the time.
	Gone Object
}
