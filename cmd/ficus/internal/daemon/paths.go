package daemon

import (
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

// explain puts the location's path in front of an error.
func (l location) explain(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%q: %w", l, err)
}

// walk finds what is at the location.
func (l location) walk() (api.Place, api.Stat, error) {
	at, stat, err := l.replica.Find(l.path)
	return at, stat, l.explain(err)
}
