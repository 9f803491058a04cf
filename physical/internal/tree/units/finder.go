package units

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// The limits of a Finder's caches. Each is emptied when it is full.
const (
	cachedFolders = 1 << 14
	cachedHeads   = 256
	// maxScopes bounds the work for a folder that concurrent moves gave many paths.
	maxScopes = 32
)

// area says which entries of a folder belong to a unit.
type area uint8

const (
	everything area = iota
	gitFiles        // everything, in a .git folder or a bare repository
	workTree        // what git's index lists
)

// Scope says that entries of some folder belong to a unit.
type Scope struct {
	Unit   api.ObjectID // the folder that has the heads
	Kind   Kind
	Policy api.PolicyID
	// Former says that the unit is no longer recognised, as when it is half removed.
	Former bool
	area   area
	// In a work tree, gitDir has the index, and path leads from the top to this folder.
	gitDir api.ObjectID
	path   string
}

// Finder says which units an entry belongs to, in the tree that is shown. The zero value is
// ready to use. It needs the same lock as the tree.
type Finder struct {
	scopes  map[api.ObjectID][]Scope
	heads   map[vv.Stamp]*Head
	indexes map[api.BlobID]*gitIndex
	// pending is set in a Finder that also sees the records that are merged and not shown. It
	// lists those folders, and the files that view.IsGitMetadata names.
	pending map[api.Place][]api.ObjectID
}

// Heads returns the heads in a folder's records. They must not be changed.
func (f *Finder) Heads(object *api.Object) (heads []*Head) {
	for i := range object.Attrs {
		attr := &object.Attrs[i]
		if attr.Key != firstKey || attr.StandIn {
			continue
		}
		if f.heads[attr.Stamp] == nil {
			f.Remember(decodeHead(object, attr.Origin))
		}
		heads = append(heads, f.heads[attr.Stamp])
	}
	return heads
}

// Remember spares Heads the decoding of one that was just written.
func (f *Finder) Remember(head *Head) {
	if f.heads == nil || len(f.heads) >= cachedHeads {
		f.heads = map[vv.Stamp]*Head{}
	}
	f.heads[head.Stamp] = head
}

// Reset forgets which folders are units.
func (f *Finder) Reset() { f.scopes = nil }

// Notice must be told of each transaction before it is flushed.
func (f *Finder) Notice(tx *view.Tx) {
	if len(f.scopes) == 0 {
		return
	}
	for at := range tx.BucketEdits {
		if isMarker(at.Name) {
			f.Reset()
			return
		}
	}
	for _, e := range tx.Edited {
		row, was := e.Row, &e.Was
		moved := row.IsDir() && (!slices.Equal(row.Dentries, was.Dentries) || row.Host != was.Host || len(row.Parts) != len(was.Parts))
		if _, cached := f.scopes[row.ID()]; cached && (moved || HasHeads(row.Object()) != HasHeads(was.Object()) || f.sidesMayDiffer(e)) ||
			row.Kind() == api.KindLedger || row.Kind() == api.KindFile && row.FirstPlace().Name == dotGit {
			f.Reset()
			return
		}
	}
}

// sidesMayDiffer reports whether an edit may have begun or ended a conflict.
func (f *Finder) sidesMayDiffer(e *rowstore.RowEdit) bool {
	return len(Sides(f.Heads(&e.Row.Known))) != len(Sides(f.Heads(&e.Was.Known)))
}

// Scopes returns those of a folder's entries, the outermost first.
func (f *Finder) Scopes(tx *view.Tx, id api.ObjectID) []Scope {
	if scopes, found := f.scopes[id]; found {
		return scopes
	}
	if f.scopes == nil || f.pending == nil && len(f.scopes) >= cachedFolders {
		f.scopes = map[api.ObjectID][]Scope{}
	}
	f.scopes[id] = nil // concurrent moves can form a cycle
	// A strict folder has one copy, and so no sides.
	if view.InStrict(tx, api.Place{Parent: id}) {
		return nil
	}
	var scopes []Scope
	add := func(scope Scope) {
		if len(scopes) < maxScopes && !slices.Contains(scopes, scope) {
			scopes = append(scopes, scope)
		}
	}
	dir := tx.Row(id)
	for _, at := range f.places(dir) {
		for _, scope := range f.Scopes(tx, at.Parent) {
			add(scope.enter(at.Name))
		}
	}
	// What lies in a .git folder may look like a bare repository.
	inGit := slices.ContainsFunc(scopes, func(s Scope) bool { return s.area == gitFiles })
	for _, kind := range f.kinds(tx, dir, inGit) {
		for _, scope := range f.topScopes(tx, dir, kind) {
			add(scope)
		}
	}
	if linked := f.linkedScopes(tx, dir); len(linked) > 0 && !turnedOff(tx, dir) {
		// A linked work tree may lie inside its bare repository.
		scopes = slices.DeleteFunc(scopes, func(s Scope) bool { return s.area == gitFiles })
		for _, scope := range linked {
			add(scope)
		}
	}
	f.scopes[id] = scopes
	return scopes
}

func (s Scope) enter(name string) Scope {
	switch {
	case s.area != workTree:
	case s.path == "" && name == dotGit:
		s.area, s.gitDir = gitFiles, api.ObjectID{}
	default:
		s.path += name + "/"
	}
	return s
}

// topScopes returns the scopes that begin at a unit's own folder.
func (f *Finder) topScopes(tx *view.Tx, dir *rowstore.Row, as recognition) (scopes []Scope) {
	scope := Scope{Unit: dir.HostID(), Kind: as.kind, Policy: as.policy, Former: as.former}
	switch as.kind {
	case BareGit:
		scope.area = gitFiles
	case WorkTree:
		scope.area = workTree
		for _, git := range f.lookup(tx, dir.ID(), dotGit) {
			scope.gitDir = git.ID()
			scopes = append(scopes, scope)
		}
	default:
	}
	if len(scopes) == 0 {
		return []Scope{scope}
	}
	return scopes
}

// Contains reports whether an entry of the scope's folder belongs to its unit.
func (f *Finder) Contains(tx *view.Tx, scope Scope, name string) bool {
	return scope.area != workTree || scope.path == "" && name == dotGit || f.tracks(tx, scope.gitDir, scope.path+name)
}

// IsTracked reports whether git's index lists a file that is shown.
func (f *Finder) IsTracked(tx *view.Tx, row *rowstore.Row) bool {
	at := row.FirstPlace()
	return !at.IsZero() && slices.ContainsFunc(f.Scopes(tx, at.Parent), func(s Scope) bool { return s.area == workTree && f.Contains(tx, s, at.Name) })
}

// places lists where a row is shown and, if pending records count, every place that they name.
func (f *Finder) places(row *rowstore.Row) (places []api.Place) {
	for _, dentry := range row.Dentries {
		places = append(places, dentry.Place)
	}
	for i := 0; f.pending != nil && i < len(row.Known.Names); i++ {
		if at := row.Known.Names[i].Place; !slices.Contains(places, at) {
			places = append(places, at)
		}
	}
	return places
}

// lookup returns the shared objects that claim a name.
func (f *Finder) lookup(tx *view.Tx, dir api.ObjectID, name string) (rows []*rowstore.Row) {
	bucket := tx.Bucket(api.Place{Parent: tx.Row(dir).HostID(), Name: name})
	for _, id := range slices.Concat(bucket.Dirs, bucket.Files, f.pending[api.Place{Parent: dir, Name: name}]) {
		if row := tx.Row(id); !row.Private && !slices.Contains(rows, row) {
			rows = append(rows, row)
		}
	}
	return rows
}

// contents lists what the files with a name hold.
func (f *Finder) contents(tx *view.Tx, dir api.ObjectID, name string) (refs []api.Ref) {
	for _, row := range f.lookup(tx, dir, name) {
		if row.Kind() != api.KindFile {
			continue
		}
		if shown := row.Content(); shown != nil {
			refs = append(refs, shown.Data)
		}
		for i := 0; f.pending != nil && i < len(row.Known.Contents); i++ {
			// The bytes of one that was made and removed elsewhere never come.
			if content := &row.Known.Contents[i]; slices.Contains(row.Known.Siblings(), content) || tx.IsStored(content) {
				refs = append(refs, content.Data)
			}
		}
	}
	return refs
}
