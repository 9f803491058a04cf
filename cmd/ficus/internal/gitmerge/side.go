package gitmerge

import (
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"ficus/api"
)

// Side is one node's state of a unit.
type Side struct {
	Node string
	// Entries has, by path from the volume's root, all that is in the unit's folder, and what
	// differs outside it. The root itself is ".".
	Entries map[string]Entry
}

// HasFiles is false for a side that has removed the unit.
func (s Side) HasFiles() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(s.Entries)), Entry.isBlob)
}

// Entry is what a side has at a path.
type Entry struct {
	Kind api.Kind // zero if only the side that is shown has something
	// Differs says that the side that is shown has something else, or nothing.
	Differs bool
	Mode    fs.FileMode
	Link    string
	CopyTo  func(io.Writer) error
}

// isBlob reports whether git can store an entry.
func (e Entry) isBlob() bool { return e.Kind == api.KindFile || e.Kind == api.KindSymlink }

// side is a Side with a folder in which git can read it. For the shown side that is the mount,
// and for the others a scratch folder that gets files as they are needed.
type side struct {
	Side
	shown bool
	dir   string
	// root keeps a peer's symlinks from leading a write out of dir.
	root  *os.Root
	paths []string
}

func openSide(from Side, dir string, shown bool) (s *side, err error) {
	s = &side{Side: from, shown: shown, paths: slices.Sorted(maps.Keys(from.Entries))}
	if s.dir, err = filepath.EvalSymlinks(dir); err == nil {
		s.root, err = os.OpenRoot(s.dir)
	}
	return s, err
}

func (s *side) close() { _ = s.root.Close() } // nothing is buffered

// within returns the part of a path below a folder.
func within(dir, name string) (string, bool) {
	if dir == "." {
		return name, name != "."
	}
	return strings.CutPrefix(name, dir+"/")
}

// below lists the paths below a folder, in order.
func (s *side) below(dir string) []string {
	if dir == "." {
		return s.paths
	}
	first, _ := slices.BinarySearch(s.paths, dir+"/")
	end, _ := slices.BinarySearch(s.paths, dir+string(rune('/'+1)))
	return s.paths[first:end]
}

// has reports whether there is something at a path. The shown side may have got it since it was listed.
func (s *side) has(name string) bool {
	if !s.shown {
		return s.Entries[name].Kind != 0
	}
	_, err := s.root.Lstat(name)
	return err == nil
}

// read returns a small file without its last line end, or "" if there is no such file.
func (s *side) read(name string) (string, error) {
	if err := s.fetch(name); err != nil {
		return "", err
	}
	if info, err := s.root.Lstat(name); err != nil || !info.Mode().IsRegular() {
		return "", nil //nolint:nilerr // git takes it for absent too
	}
	data, err := s.root.ReadFile(name)
	return strings.TrimRight(string(data), "\r\n"), err
}

// fetch makes some entries readable in the side's folder.
func (s *side) fetch(names ...string) error {
	for i := 0; i < len(names) && !s.shown; i++ {
		if err := s.copyIfMissing(s, names[i]); err != nil {
			return err
		}
	}
	return nil
}

// copyIfMissing writes another side's entry to this side's folder. A file appears whole or not at all.
func (s *side) copyIfMissing(from *side, name string) error {
	entry := from.Entries[name]
	if _, err := s.root.Lstat(name); err == nil || entry.Kind == 0 {
		return nil
	} else if entry.Kind == api.KindDir {
		return s.root.MkdirAll(name, 0o777)
	} else if err := s.root.MkdirAll(path.Dir(name), 0o777); err != nil {
		return err
	} else if entry.Kind == api.KindSymlink {
		return s.root.Symlink(entry.Link, name)
	}
	return s.write(name, entry.Mode, entry.CopyTo)
}

func (s *side) write(name string, mode fs.FileMode, fill func(io.Writer) error) error {
	temporary := path.Join(path.Dir(name), "tmp_obj_"+rand.Text()) // `git gc` clears these among the objects
	file, err := s.root.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode|0o400)
	if err != nil {
		return err
	}
	if err = errors.Join(fill(file), file.Close()); err == nil {
		err = s.root.Rename(temporary, name)
	}
	if err != nil {
		return errors.Join(err, s.root.Remove(temporary))
	}
	return nil
}
