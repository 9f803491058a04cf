package api

import "ficus/vv"

// EventKind says what happened to a path.
type EventKind string

// The kinds of event, spelled as `ficus log` prints them.
const (
	Created      EventKind = "create"
	Edited       EventKind = "edit"
	Renamed      EventKind = "rename"
	Removed      EventKind = "remove"
	AttrsChanged EventKind = "attributes"
	Conflicted   EventKind = "conflict"
	AutoResolved EventKind = "settled" // concurrent updates that were merged automatically
	// Inherited is an earlier version that another member handed over before it dropped its
	// own copy. It has a Path but no Place, as it is no change to the tree.
	Inherited EventKind = "inherited"
)

// EventID numbers a replica's events from 1.
type EventID uint64

// Event is an entry in a replica's log, which is also its history.
type Event struct {
	ID     EventID
	Time   Time // when it was shown here
	Kind   EventKind
	Node   string
	By     vv.Stamp // the update that it shows
	Note   string
	Object ObjectID
	// Path and Place say where it happened; From and FromPlace, where a renamed
	// object was. A path is as it was then; a place follows its folder.
	Path, From       string
	Place, FromPlace Place
	// Gone holds the contents that the event replaced or removed, with the object's attributes
	// at the time. The content that was visible comes first. Once retention has dropped them,
	// only the Kind is left.
	Gone  Object
	Prior Prior
}
