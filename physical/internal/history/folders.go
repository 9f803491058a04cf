package history

import (
	"path"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/tree/view"
)

// Folders finds where the folders that events refer to are now, or were when they were removed.
type Folders struct {
	replica *core.Replica
	removed map[api.ObjectID]api.Place
	found   map[api.ObjectID]folder
	err     error
}

type folder struct {
	path   string
	Parent api.ObjectID
	known  bool
}

// NewFolders reads the removed folders from a replica's log.
func NewFolders(replica *core.Replica) (*Folders, error) {
	f := &Folders{replica: replica, removed: map[api.ObjectID]api.Place{}, found: map[api.ObjectID]folder{api.Root: {known: true}}}
	return f, replica.Tree.Events(0, func(event api.Event) bool {
		if event.Kind == api.Removed && event.Gone.Kind == api.KindDir {
			f.removed[event.Object] = event.Place
		}
		return true
	})
}

// Err returns the first failure to read a folder.
func (f *Folders) Err() error { return f.err }

// Path returns the path of a place, by its folders' latest names. If those are unknown it returns was.
func (f *Folders) Path(at api.Place, was string) string {
	if dir := f.FindFolder(at.Parent); dir.known {
		return path.Join(dir.path, at.Name)
	}
	return was
}

// FindFolder returns a folder's latest path and parent.
func (f *Folders) FindFolder(id api.ObjectID) folder {
	found, tried := f.found[id]
	if tried || id.IsZero() || f.err != nil {
		return found
	}
	f.found[id] = found // removed folders can form a cycle
	f.err = f.replica.View(func(tx *view.Tx) error {
		if row := tx.Row(id); row.Visible() {
			found = folder{tx.PathOf(row), row.Dentries[0].Host, true}
		}
		return nil
	})
	if at, removed := f.removed[id]; removed && !found.known {
		above := f.FindFolder(at.Parent)
		found = folder{path.Join(above.path, at.Name), at.Parent, above.known}
	}
	f.found[id] = found
	return found
}
