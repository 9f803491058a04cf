package tree

import (
	"slices"
	"time"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

const (
	// saveWindow is how long an editor may take between moving a file away, or
	// removing it, and putting its successor in its place.
	saveWindow = 10 * time.Second
	maxSaves   = 256
)

// saveTracker recognises an editor's save that first vacates the name, by renaming or removing
// the old file. It only adds ancestry and picks among names, so it may safely forget.
type saveTracker struct {
	vacated map[api.Place]vacancy
	// backups gives the name that a file had until a save moved it away.
	backups map[api.ObjectID]api.Place
}

type vacancy struct {
	lineage vv.Ancestry
	group   []api.ObjectID
	since   api.Time
}

// NoteVacated records that a shared file with the given ancestry has just left its name.
func (s *saveTracker) NoteVacated(e view.Entry, lineage vv.Ancestry, now api.Time) {
	if e.Row.Kind() != api.KindFile || e.Row.Private {
		return
	}
	if s.vacated == nil || len(s.vacated) >= maxSaves {
		s.vacated = map[api.Place]vacancy{}
	}
	s.vacated[e.At] = vacancy{lineage: lineage, group: e.Group, since: now}
	for _, id := range e.Group {
		delete(s.backups, id)
	}
}

// Awaits reports whether a shared file left a name within the saveWindow.
func (s *saveTracker) Awaits(at api.Place, now api.Time) bool {
	v, found := s.vacated[at]
	return found && time.Duration(now-v.since).Abs() <= saveWindow
}

// Inherit returns the ancestry that a file inherits by taking a name.
func (s *saveTracker) Inherit(at api.Place, now api.Time) vv.Ancestry {
	v, awaited := s.vacated[at], s.Awaits(at, now)
	if delete(s.vacated, at); !awaited {
		return nil
	}
	if s.backups == nil || len(s.backups) >= maxSaves {
		s.backups = map[api.ObjectID]api.Place{}
	}
	for _, id := range v.group {
		s.backups[id] = at
	}
	return v.lineage
}

// OriginalName returns the name at which the siblings that survive an unlink reappear. If the
// unlinked file is an editor's backup, that is the name it had before the save, unless a
// sibling was written under the backup's name.
func (s *saveTracker) OriginalName(row *rowstore.Row, unlinked api.Place) string {
	saved, found := s.backups[row.ID()]
	if found && saved.Parent == unlinked.Parent && !slices.ContainsFunc(row.Object().Siblings(), func(c *api.Content) bool { return c.Place.Name == unlinked.Name }) {
		return saved.Name
	}
	return unlinked.Name
}
