// Package history lists the earlier versions in a replica's log, and chooses which to
// give up with age or for room. docs/history.md gives the rules.
package history

import (
	"strings"
	"sync"

	"ficus/api"
	"ficus/physical/internal/core"
)

// Below reports whether a path is top or lies under it.
func Below(top, path string) bool {
	return top == "" || path == top || strings.HasPrefix(path, top+"/")
}

// ChangesTree leaves out the events that only add a version to history.
func ChangesTree(event *api.Event) bool { return !event.Place.IsZero() || event.Object == api.Root }

// IsThinned reports whether an event had contents, and history has given them up.
func IsThinned(event *api.Event) bool {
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

// Log reads one replica's log as its history, and trims it.
type Log struct {
	Replica  *core.Replica
	trimming sync.Mutex // held for the whole of a TrimHistory
}

// NewLog must be called once for a replica.
func NewLog(replica *core.Replica) *Log { return &Log{Replica: replica} }
