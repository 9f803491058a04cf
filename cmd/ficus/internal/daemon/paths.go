package daemon

import (
	"errors"
	"fmt"
	"strings"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
)

// within returns the part of path below dir, and whether path is dir or below it.
func within(dir, path string) (string, bool) {
	if path == dir || dir == "" {
		return "", path == dir
	}
	return strings.CutPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// location is a path in a volume. It need not exist.
type location struct {
	*share
	path string // from the root; empty for the root
}

func locate(shares []*share, target *control.Target) (location, error) {
	for _, s := range shares {
		if path, inside := within(s.dir(), string(target.GetPath())); inside {
			return location{s, path}, nil
		}
	}
	return location{}, fmt.Errorf("%q is not in any Ficus volume; `ficus status` lists the volumes", target.GetPath())
}

func (d *daemon) locate(target *control.Target) (location, error) {
	return locate(d.allShares(), target)
}

// scope returns the place that a target names, or else every volume's root.
func (d *daemon) scope(target *control.Target) ([]location, error) {
	at, err := d.locate(target)
	switch {
	case !target.GetImplied():
		return []location{at}, err
	case err == nil:
		return []location{{share: at.share}}, nil
	}
	var all []location
	for _, s := range d.allShares() {
		all = append(all, location{share: s})
	}
	return all, nil
}

// covers reports whether a path from the root is at the location or below it.
func (l location) covers(path string) bool {
	_, inside := within(l.path, path)
	return inside || l.path == ""
}

func (l location) String() string { return strings.TrimSuffix(l.dir()+"/"+l.path, "/") }

// walk finds what is at the location. The place is zero for the root, and is set
// even if only the last name is missing.
func (l location) walk() (at api.Place, stat api.Stat, err error) {
	if stat, err = l.replica.Stat(api.Root); err != nil || l.path == "" {
		return at, stat, err
	}
	for name := range strings.SplitSeq(l.path, "/") {
		if err != nil {
			at = api.Place{}
			break
		}
		at = api.Place{Parent: stat.ID, Name: name}
		stat, err = l.replica.Lookup(at)
	}
	if err != nil {
		err = fmt.Errorf("%q: %w", l, err)
	}
	return at, stat, err
}

// folder finds the folder at the location, making it and those above if asked to.
func (l location) folder(create bool) (id api.ObjectID, created bool, err error) {
	id = api.Root
	for name := range strings.FieldsFuncSeq(l.path, func(r rune) bool { return r == '/' }) {
		at := api.Place{Parent: id, Name: name}
		stat, err := l.replica.Lookup(at)
		if created = create && errors.Is(err, api.ErrNotFound); created {
			stat, err = l.replica.Outside().Create(at, api.Spec{Kind: api.KindDir, Mode: 0o755, Owner: api.Mounter, Group: api.Mounter})
		}
		if err == nil && stat.Kind != api.KindDir {
			err = api.ErrNotDir
		}
		if err != nil {
			return id, false, fmt.Errorf("%q: %w", l, err)
		}
		id = stat.ID
	}
	return id, created, nil
}
