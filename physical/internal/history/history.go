// Package history reads a replica's log as its past. It works out what the tree was at an
// earlier time, brings that back, and chooses what history gives up with age or for room.
// docs/history.md gives the rules.
package history

import (
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/view"
)

// Replica is what this package needs of one.
type Replica struct {
	// Tree is only for the calls that need no lock.
	Tree *tree.Tree
	View func(func(*view.Tx) error) error
	// Update is told at which places names may go.
	Update func(places []api.Place, change func(*tree.Tx) error) error
	// WithBytes runs an operation, and fetches some content if that turns out to need it.
	WithBytes func(refs []api.Ref, operation func() error) error
	// Damaged reports whether a version has bytes that are known to be bad, and that no peer heals.
	Damaged func(*api.Content) bool
}

// Below reports whether a path is top or lies under it.
func Below(top, path string) bool {
	return top == "" || path == top || strings.HasPrefix(path, top+"/")
}

// changesTree leaves out the events that only add a version to history.
func changesTree(event *api.Event) bool { return !event.Place.IsZero() || event.Object == api.Root }

// isBare reports whether an event had contents, and history has given them up.
func isBare(event *api.Event) bool {
	return event.Gone.Kind != 0 && event.Gone.Kind != api.KindDir && len(event.Gone.Contents) == 0
}

// WasShown reports whether what an event replaced or removed is what its place showed.
func WasShown(event *api.Event) bool {
	shown := event.Prior.Place.Shown
	if event.Kind == api.Renamed {
		shown = event.Prior.FromPlace.Shown
	}
	return !event.Prior.Hidden && (shown.IsZero() || shown == event.Object)
}

// Refs lists the content that an event keeps.
func Refs(event *api.Event) (refs []api.Ref) {
	for i := range event.Gone.Contents {
		refs = append(refs, event.Gone.Contents[i].Refs()...)
	}
	return refs
}
