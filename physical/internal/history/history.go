// Package history lists the earlier versions in a replica's log, and chooses which to drop as
// they age or when the disk is short. docs/history.md gives the rules.
package history

import (
	"strings"
	"sync"

	"ficus/api"
	"ficus/physical/internal/core"
)

// Log reads one replica's log as its history, and trims it.
type Log struct {
	Replica  *core.Replica
	trimming sync.Mutex // held for the whole of a TrimHistory
}

// NewLog returns a replica's Log. There must be only one for each replica.
func NewLog(replica *core.Replica) *Log { return &Log{Replica: replica} }

// Below reports whether a path is top or lies under it.
func Below(top, path string) bool {
	return top == "" || path == top || strings.HasPrefix(path, top+"/")
}

// ChangesTree reports whether an event concerns the tree, and does not only add a version to history.
func ChangesTree(event *api.Event) bool { return !event.Place.IsZero() || event.Object == api.Root }

// IsThinned reports whether an event had contents, and history has dropped them.
func IsThinned(event *api.Event) bool {
	return event.Gone.Kind != 0 && event.Gone.Kind != api.KindDir && len(event.Gone.Contents) == 0
}

// WasShown reports whether the version that an event ended was the one shown at its place.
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
