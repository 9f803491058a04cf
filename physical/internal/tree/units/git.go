package units

import (
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

const (
	dotGit            = ".git"
	indexName         = "index"
	sharedIndexPrefix = "sharedindex."
	// cachedIndexes bounds the memory of parsed indexes, which take 8 bytes for each path.
	cachedIndexes = 32
	// maxIndexBytes is about five million files.
	maxIndexBytes = 512 << 20
)

// isGitScratch reports whether git writes a file of its own folder even when it changes nothing.
func isGitScratch(name string) bool {
	return strings.HasSuffix(name, ".lock") || name == "FETCH_HEAD" || name == "gitk.cache"
}

// tracks reports whether an index lists a path, or something below it. An index that cannot be
// read lists everything.
func (f *Finder) tracks(tx *view.Tx, gitDir api.ObjectID, path string) bool {
	if gitDir.IsZero() {
		return false
	}
	for names := []string{indexName}; len(names) > 0; names = names[1:] {
		for _, data := range f.contents(tx, gitDir, names[0]) {
			index := f.index(tx, data)
			if index == nil || index.has(path) {
				return true
			}
			if index.shared != "" && names[0] == indexName {
				names = append(names, sharedIndexPrefix+index.shared)
			}
		}
	}
	return false
}

// index returns nil for one that is absent or malformed.
func (f *Finder) index(tx *view.Tx, data api.Ref) *gitIndex {
	index, cached := f.indexes[data.BlobID]
	if cached || data.Size > maxIndexBytes {
		return index
	}
	bytes := tx.FirstBytes(data, int(data.Size))
	if int64(len(bytes)) != data.Size {
		return nil // it may come yet
	}
	if f.indexes == nil || len(f.indexes) >= cachedIndexes {
		f.indexes = map[api.BlobID]*gitIndex{}
	}
	f.indexes[data.BlobID] = parseGitIndex(bytes)
	return f.indexes[data.BlobID]
}

// sameIndex reports whether two indexes differ only in what git caches about the files.
func (f *Finder) sameIndex(tx *view.Tx, a, b *api.Content) bool {
	if a == nil || b == nil {
		return false
	}
	first, second := f.index(tx, a.Data), f.index(tx, b.Data)
	return first != nil && second != nil && first.digest == second.digest
}

// MayBeMoot is a first test for IsMoot, by the name alone.
func MayBeMoot(name string) bool { return name == indexName || isGitScratch(name) }

// IsMoot reports whether a conflict is only between what two gits wrote while they looked.
func (f *Finder) IsMoot(tx *view.Tx, conflict *api.Conflict) bool {
	at := conflict.Place
	if !slices.ContainsFunc(f.Scopes(tx, at.Parent), func(s Scope) bool { return s.area == gitFiles }) {
		return false
	}
	return isGitScratch(at.Name) || at.Name == indexName && conflict.Kind == api.UpdateUpdate &&
		!slices.ContainsFunc(conflict.Versions, func(v api.Version) bool { return !f.sameIndex(tx, &v.Content, &conflict.Versions[0].Content) })
}

// linkedScopes finds the unit of a submodule or a linked work tree. Its .git is a file, which
// names a folder inside another repository.
func (f *Finder) linkedScopes(tx *view.Tx, dir *rowstore.Row) (scopes []Scope) {
	if dir.Children == 0 && f.pending == nil && len(dir.Parts) == 0 && dir.Host.IsZero() {
		return nil
	}
	for _, data := range f.contents(tx, dir.ID(), dotGit) {
		target, isLink := strings.CutPrefix(strings.TrimRight(string(tx.FirstBytes(data, api.MaxTarget)), "\r\n"), "gitdir: ")
		if !isLink {
			continue
		}
		for _, gitDir := range f.resolve(tx, dir.ID(), target) {
			for _, owner := range f.Scopes(tx, gitDir) {
				if owner.area == gitFiles {
					scopes = append(scopes, Scope{Unit: owner.Unit, Kind: owner.Kind, area: workTree, gitDir: gitDir})
				}
			}
		}
	}
	return scopes
}

// resolve follows a path to folders. An absolute one begins with wherever its author had
// mounted the volume, so the longest end of it that leads anywhere counts.
func (f *Finder) resolve(tx *view.Tx, from api.ObjectID, path string) (found []api.ObjectID) {
	names := strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
	if !strings.HasPrefix(path, "/") {
		return f.walk(tx, from, names)
	}
	for ; len(names) > 0 && len(found) == 0; names = names[1:] {
		found = f.walk(tx, api.Root, names)
	}
	return found
}

func (f *Finder) walk(tx *view.Tx, from api.ObjectID, names []string) []api.ObjectID {
	dirs := []api.ObjectID{from}
	for _, name := range names {
		var next []api.ObjectID
		for _, dir := range dirs[:min(len(dirs), maxScopes)] {
			switch name {
			case ".":
				next = append(next, dir)
			case "..":
				for _, at := range f.places(tx.Row(dir)) {
					next = append(next, at.Parent)
				}
			default:
				for _, row := range f.lookup(tx, dir, name) {
					if row.IsDir() {
						next = append(next, row.ID())
					}
				}
			}
		}
		dirs = next
	}
	return dirs
}
