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
	mount *Volume
	top   string // of the graft point, from the mount's root
}

func (g *graftSite) dir() string { return path.Join(g.mount.dir(), g.top) }

// DisplayDir names a volume for people: by its own mount, or by the graft point at which
// it was last found.
func (v *Volume) DisplayDir() string {
	if site := v.grafted.Load(); v.dir() == "" && site != nil {
		return site.dir()
	}
	return v.dir()
}

// visible reports whether programs can reach the volume at where.
func (v *Volume) visible() bool {
	site := v.grafted.Load()
	return v.mounted() != nil || v.dir() == "" && site != nil && site.mount.mounted() != nil
}

// dir is the folder that shows the root of the location's volume.
func (l location) dir() string {
	if l.site != nil {
		return l.site.dir()
	}
	return l.Volume.dir()
}

// fromMount returns the mount that the location is in, and a path of its volume from there.
func (l location) fromMount(inner string) (mount, whole string) {
	if l.site != nil {
		return l.site.mount.dir(), path.Join(l.site.top, inner)
	}
	return l.Volume.dir(), inner
}

func volumeByID(vols []*Volume, id api.VolumeID) *Volume {
	if i := slices.IndexFunc(vols, func(vol *Volume) bool { return vol.replica.Volume() == id }); i >= 0 {
		return vols[i]
	}
	return nil
}

// locationOf returns the location of a path in the volume that a crossing leads to, if
// that is stored here.
func locationOf(vols []*Volume, mount *Volume, c *graft.Crossing) (location, bool) {
	vol := volumeByID(vols, c.Volume)
	if vol == nil || c.Above == nil {
		return location{Volume: vol, path: c.Rest}, vol != nil
	}
	site := &graftSite{mount, c.Top}
	vol.grafted.Store(site)
	return location{Volume: vol, path: c.Rest, site: site}, true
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
func locate(vols []*Volume, target *control.Target) (location, error) {
	at, err := locateMount(vols, target)
	if err != nil {
		return at, err
	}
	c := at.volume.Trace(at.path)
	if point, found := pointOf(vols, at.Volume, c); found {
		// Two points made under one name are a conflict of the parent's.
		if _, err := point.conflict(); err == nil {
			return point, nil
		}
	}
	if found, stored := locationOf(vols, at.Volume, c); stored {
		return found, nil
	}
	failure := remoteGraft{path: at.String(), top: path.Join(at.dir(), c.Top)}
	for stored := false; !stored && c.Above != nil; {
		c = c.Above
		failure.above, stored = locationOf(vols, at.Volume, c)
	}
	return location{}, failure
}

// pointOf returns the location of the graft point itself, if the path ends there
// and its parent is stored here.
func pointOf(vols []*Volume, mount *Volume, c *graft.Crossing) (location, bool) {
	if c.Above == nil || c.Rest != "" {
		return location{}, false
	}
	return locationOf(vols, mount, c.Above)
}

// withGrafts adds the roots of the volumes that are grafted below some locations
// and stored here, each once.
func withGrafts(vols []*Volume, scope []location) ([]location, error) {
	stored := map[api.VolumeID]*Volume{}
	for _, vol := range vols {
		stored[vol.replica.Volume()] = vol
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
			vol := stored[point.Volume]
			if vol == nil || !at.covers(point.Path) {
				continue
			}
			site := &graftSite{at.Volume, point.Path}
			if at.site != nil {
				site = &graftSite{at.site.mount, path.Join(at.site.top, point.Path)}
			}
			vol.grafted.Store(site)
			delete(stored, point.Volume)
			scope = append(scope, location{Volume: vol, site: site})
		}
	}
	return scope, nil
}

// Roots returns the root of every volume: the mounts, what is grafted in them,
// and the volumes that no graft point here leads to.
func Roots(vols []*Volume) ([]location, error) {
	var mounts []location
	for _, vol := range vols {
		if vol.dir() != "" {
			mounts = append(mounts, location{Volume: vol})
		}
	}
	all, err := withGrafts(vols, mounts)
	found := map[*Volume]bool{}
	for _, at := range all {
		found[at.Volume] = true
	}
	for _, vol := range vols {
		if !found[vol] {
			vol.grafted.Store(nil)
			all = append(all, location{Volume: vol})
		}
	}
	return all, err
}

// ScopeWithGrafts is scope, with the volumes that are grafted below it.
func (d *daemon) ScopeWithGrafts(target *control.Target) ([]location, error) {
	scope, err := d.scope(target)
	if err != nil {
		return nil, err
	}
	return withGrafts(d.All(), scope)
}
