package strict

import (
	"ficus/api"
	"ficus/logical/strict/internal/paths"
	"ficus/logical/strict/internal/table"
)

// position says where an object is. Its folder is nil outside strict folders.
type position struct {
	folder *folder
	paths.Position
}

// claim is what a node must be primary for to change the object. No one path stands for
// all the links of a file, so a hard link takes the whole folder.
func (s position) claim() table.Claim {
	if s.Linked {
		return s.folder.whole()
	}
	return table.Claim{Path: s.Path}
}

// locate costs nothing in a volume without strict folders.
func (l *Layer) locate(id api.ObjectID) (position, error) {
	if len(l.folders()) == 0 {
		return position{}, nil
	}
	epoch := l.paths.Epoch()
	folders := l.current.Load().folders
	p, err := l.paths.Find(epoch, id, func(id api.ObjectID) bool { return folders[id] != nil })
	if p.Path == nil || folders[p.Path[0]] == nil {
		return position{}, err
	}
	return position{folders[p.Path[0]], p}, err
}

func (f *folder) inside(id api.ObjectID) (bool, error) {
	s, err := f.locate(id)
	return s.folder == f, err
}

// primaryFor returns a test for the objects in the folder that this node is primary for,
// or for those that it is not.
func (f *folder) primaryFor(is bool) func(api.ObjectID) (bool, error) {
	return func(id api.ObjectID) (bool, error) {
		s, err := f.locate(id)
		return s.folder == f && f.controls(s.claim()) == is, err
	}
}
