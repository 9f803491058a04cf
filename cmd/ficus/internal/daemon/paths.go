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
	*Volume
	path string     // from the root; empty for the root
	site *graftSite // nil unless it was reached through a graft point
}

// locateMount finds a path in a mount, and takes no notice of graft points.
func locateMount(vols []*Volume, target *control.Target) (location, error) {
	for _, vol := range vols {
		if path, inside := within(vol.dir(), string(target.GetPath())); inside && vol.dir() != "" {
			return location{Volume: vol, path: path}, nil
		}
	}
	return location{}, fmt.Errorf("%q is not in any Ficus volume; `ficus status` lists the volumes", target.GetPath())
}

func (d *daemon) locate(target *control.Target) (location, error) {
	at, err := locate(d.All(), target)
	if err == nil {
		at.background.wake()
	}
	return at, err
}

// scope returns the place that a target names, or else every volume's root.
func (d *daemon) scope(target *control.Target) ([]location, error) {
	at, err := d.locate(target)
	if remote, is := errors.AsType[remoteGraft](err); is && target.GetImplied() {
		at, err = remote.above, nil
	}
	switch {
	case !target.GetImplied():
		return []location{at}, err
	case err == nil:
		return []location{{Volume: at.Volume, site: at.site}}, nil
	}
	return Roots(d.All())
}

// covers reports whether a path from the root is at the location or below it.
func (l location) covers(path string) bool {
	_, inside := within(l.path, path)
	return inside || l.path == ""
}

func (l location) String() string { return strings.TrimSuffix(l.dir()+"/"+l.path, "/") }

// WrapError puts the location's path in front of an error.
func (l location) WrapError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%q: %w", l, err)
}

// Find finds what is at the location.
func (l location) Find() (api.Place, api.Stat, error) {
	at, stat, err := l.replica.Find(l.path)
	return at, stat, l.WrapError(err)
}
