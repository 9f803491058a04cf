package daemon

import (
	"fmt"
	"path"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/graft"
)

// graftSite is where a volume is shown inside another's mount.
type graftSite struct {
	mount *share
	top   string // of the graft point, from the mount's root
}

func (g *graftSite) dir() string { return path.Join(g.mount.dir(), g.top) }

// where names a volume for people: by its own mount, or by the graft point at which
// it was last found.
func (s *share) where() string {
	if site := s.grafted.Load(); s.dir() == "" && site != nil {
		return site.dir()
	}
	return s.dir()
}

// visible reports whether programs can reach the volume at where.
func (s *share) visible() bool {
	site := s.grafted.Load()
	return s.mounted() != nil || s.dir() == "" && site != nil && site.mount.mounted() != nil
}

// dir is the folder that shows the root of the location's volume.
func (l location) dir() string {
	if l.site != nil {
		return l.site.dir()
	}
	return l.share.dir()
}

// fromMount returns the mount that the location is in, and a path of its volume from there.
func (l location) fromMount(inner string) (mount, whole string) {
	if l.site != nil {
		return l.site.mount.dir(), path.Join(l.site.top, inner)
	}
	return l.share.dir(), inner
}

func shareOf(shares []*share, id api.VolumeID) *share {
	if i := slices.IndexFunc(shares, func(s *share) bool { return s.replica.Volume() == id }); i >= 0 {
		return shares[i]
	}
	return nil
}

// cross returns the location of a path in the volume that a crossing leads to, if
// that is stored here.
func cross(shares []*share, mount *share, c *graft.Crossing) (location, bool) {
	s := shareOf(shares, c.Volume)
	if s == nil || c.Above == nil {
		return location{share: s, path: c.Rest}, s != nil
	}
	site := &graftSite{mount, c.Top}
	s.grafted.Store(site)
	return location{share: s, path: c.Rest, site: site}, true
}

// remoteGraft is the error for a path in a volume that is not stored here.
type remoteGraft struct {
	path, top string
	// above is the root of the nearest volume that is.
	above location
}

func (r remoteGraft) Error() string {
	return fmt.Sprintf("%q is in a grafted volume that this node does not store; `ficus pin %s` makes a replica here, "+
		"and `ficus graft list` names the nodes that have one", r.path, r.top)
}

// locate finds a path in the volume that it belongs to, across graft points.
func locate(shares []*share, target *control.Target) (location, error) {
	at, err := locateMount(shares, target)
	if err != nil {
		return at, err
	}
	c := at.volume.Trace(at.path)
	if point, found := pointOf(shares, at.share, c); found {
		// Two points made under one name are a conflict of the parent's.
		if _, err := point.conflict(); err == nil {
			return point, nil
		}
	}
	if found, stored := cross(shares, at.share, c); stored {
		return found, nil
	}
	failure := remoteGraft{path: at.String(), top: path.Join(at.dir(), c.Top)}
	for stored := false; !stored && c.Above != nil; {
		c = c.Above
		failure.above, stored = cross(shares, at.share, c)
	}
	return location{}, failure
}

// pointOf returns the location of the graft point itself, if the path ends there
// and its parent is stored here.
func pointOf(shares []*share, mount *share, c *graft.Crossing) (location, bool) {
	if c.Above == nil || c.Rest != "" {
		return location{}, false
	}
	return cross(shares, mount, c.Above)
}

// withGrafts adds the roots of the volumes that are grafted below some locations
// and stored here, each once.
func withGrafts(shares []*share, scope []location) ([]location, error) {
	stored := map[api.VolumeID]*share{}
	for _, s := range shares {
		stored[s.replica.Volume()] = s
	}
	for _, at := range scope {
		delete(stored, at.replica.Volume())
	}
	for _, at := range scope {
		if at.dir() == "" {
			continue
		}
		points, err := at.volume.Points()
		if err != nil {
			return nil, err
		}
		for _, point := range points {
			s := stored[point.Volume]
			if s == nil || !at.covers(point.Path) {
				continue
			}
			site := &graftSite{at.share, point.Path}
			if at.site != nil {
				site = &graftSite{at.site.mount, path.Join(at.site.top, point.Path)}
			}
			s.grafted.Store(site)
			delete(stored, point.Volume)
			scope = append(scope, location{share: s, site: site})
		}
	}
	return scope, nil
}

// everywhere returns the root of every volume: the mounts, what is grafted in them,
// and the volumes that no graft point here leads to.
func everywhere(shares []*share) ([]location, error) {
	var mounts []location
	for _, s := range shares {
		if s.dir() != "" {
			mounts = append(mounts, location{share: s})
		}
	}
	all, err := withGrafts(shares, mounts)
	found := map[*share]bool{}
	for _, at := range all {
		found[at.share] = true
	}
	for _, s := range shares {
		if !found[s] {
			s.grafted.Store(nil)
			all = append(all, location{share: s})
		}
	}
	return all, err
}

// deepScope is scope, with the volumes that are grafted below it.
func (d *daemon) deepScope(target *control.Target) ([]location, error) {
	scope, err := d.scope(target)
	if err != nil {
		return nil, err
	}
	return withGrafts(d.allShares(), scope)
}
