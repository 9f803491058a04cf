package history

import (
	"path"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/tree/view"
)

// Folders follows the folders of events to where they are now, or were last.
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

// NewFolders reads the log.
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

// Path spells out a place by its folders' latest names. Failing that it gives the path as it was.
func (f *Folders) Path(at api.Place, was string) string {
	if dir := f.FindFolder(at.Parent); dir.known {
		return path.Join(dir.path, at.Name)
	}
	return was
}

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
