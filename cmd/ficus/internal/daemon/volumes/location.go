package volumes

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"ficus/api"
	"ficus/volume"
)

// Location is a path in a volume. It need not exist.
type Location struct {
	*Volume
	Path string     // from the volume's root; empty for the root
	Site *GraftSite // nil unless the volume was reached through a graft point
}

// GraftSite is where a volume appears inside another's mount.
type GraftSite struct {
	Mount *Volume
	Top   string // the graft point's path from the mount's root
}

func (g *GraftSite) dir() string { return path.Join(g.Mount.MountDir(), g.Top) }

// Root returns the volume's root, at the graft point where it was last found.
func (v *Volume) Root() Location { return Location{Volume: v, Site: v.grafted.Load()} }

// FoundAt remembers a graft point of the volume, and returns the root as seen through it.
func (v *Volume) FoundAt(site *GraftSite) Location {
	v.grafted.Store(site)
	return Location{Volume: v, Site: site}
}

// At returns the location of another path in the same volume.
func (l Location) At(path string) Location { return Location{l.Volume, path, l.Site} }

// SiteOf returns the site of a graft point, given its path in the location's volume.
func (l Location) SiteOf(point string) *GraftSite {
	if l.Site != nil {
		return &GraftSite{l.Site.Mount, path.Join(l.Site.Top, point)}
	}
	return &GraftSite{l.Volume, point}
}

// Dir is the folder that shows the root of the location's volume.
func (l Location) Dir() string {
	if l.Site != nil {
		return l.Site.dir()
	}
	return l.MountDir()
}

// FromMount returns the mount that the location is in, and a path of its volume from there.
func (l Location) FromMount(inner string) (mount, whole string) {
	if l.Site != nil {
		return l.Site.Mount.MountDir(), path.Join(l.Site.Top, inner)
	}
	return l.MountDir(), inner
}

func (l Location) String() string { return strings.TrimSuffix(l.Dir()+"/"+l.Path, "/") }

// Title names the volume in a message.
func (l Location) Title() string {
	if l.Dir() == "" {
		return "volume " + l.Replica.Volume().String()
	}
	return strconv.Quote(l.Dir())
}

// Within returns the part of path below dir, and whether path is dir or below it.
func Within(dir, path string) (string, bool) {
	if path == dir || dir == "" {
		return "", path == dir
	}
	return strings.CutPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// Covers reports whether a path from the root is at the location or below it.
func (l Location) Covers(path string) bool {
	_, inside := Within(l.Path, path)
	return inside || l.Path == ""
}

// Under reports whether the location is at or below a path from the root.
func (l Location) Under(path string) bool { return l.At(path).Covers(l.Path) }

// CheckRoot refuses a location that is not a whole volume.
func (l Location) CheckRoot() error {
	if l.Path != "" {
		return fmt.Errorf("%q is only a part of the volume at %q; give that folder", l, l.Dir())
	}
	return nil
}

// WrapError puts the location's path in front of an error.
func (l Location) WrapError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%q: %w", l, err)
}

// FindFolder is Find for a location that must be a folder.
func (l Location) FindFolder() (api.ObjectID, error) {
	_, stat, err := l.Find()
	if err == nil && stat.Kind != api.KindDir {
		err = l.WrapError(api.ErrNotDir)
	}
	return stat.ID, err
}

// Find looks up what is at the location.
func (l Location) Find() (api.Place, api.Stat, error) {
	at, stat, err := l.Replica.Find(l.Path)
	return at, stat, l.WrapError(err)
}

// Conflict returns the conflict at the location, or api.ErrNotFound.
func (l Location) Conflict() (*api.Conflict, error) {
	var conflict api.Conflict
	place, _, err := l.Replica.Find(l.Path)
	if err == nil {
		conflict, err = l.Replica.Conflict(place)
	}
	if !IsMissing(err) {
		return &conflict, err
	}
	// A unit that this side has removed has a conflict, and no entry to find it by.
	all, listErr := l.Replica.Conflicts()
	if i := slices.IndexFunc(all, func(c api.Conflict) bool { return c.Kind == api.UnitConflict && c.Path == l.Path }); i >= 0 {
		return &all[i], nil
	}
	return nil, cmp.Or(listErr, err)
}

// IsMissing reports whether an error says that a path leads to nothing.
func IsMissing(err error) bool {
	return errors.Is(err, api.ErrNotFound) || errors.Is(err, api.ErrNotDir)
}

// Exclusively runs work with exclusive control of the strict folder that the location is in, if any.
func (l Location) Exclusively(work func() error) error {
	for dir := l.Path; ; dir = path.Dir(dir) {
		if dir == "." {
			dir = ""
		}
		if _, stat, err := l.Replica.Find(dir); err == nil {
			return l.Strict.Exclusively(stat.ID, work)
		} else if dir == "" {
			return err
		}
	}
}

// Member is a member of one volume.
type Member struct {
	*Volume
	api.Member
}

// FindMember looks for a node, by name or id, in each of some volumes.
func FindMember(scope []Location, node string) ([]Member, error) {
	var found []Member
	err := fmt.Errorf("no volume has a node %q", node)
	for _, at := range scope {
		m, findErr := volume.Find(at.Replica, node)
		switch {
		case findErr == nil:
			found = append(found, Member{at.Volume, m})
		case !errors.Is(findErr, api.ErrNotFound):
			return nil, findErr
		case len(scope) == 1:
			err = findErr
		}
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("%w; `ficus peers` lists the members", err)
	}
	return found, nil
}
