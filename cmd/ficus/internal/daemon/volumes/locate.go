package volumes

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/graft"
)

// List is a snapshot of a node's volumes, in which to look up paths.
type List []*Volume

// ByID returns nil for a volume that is not stored here.
func (vols List) ByID(id api.VolumeID) *Volume {
	if i := slices.IndexFunc(vols, func(vol *Volume) bool { return vol.Replica.Volume() == id }); i >= 0 {
		return vols[i]
	}
	return nil
}

// ToMount finds the one volume whose id has a prefix or, without a prefix, the one that belongs at dir.
func (vols List) ToMount(dir, volume string) (*Volume, error) {
	var matches List
	for _, vol := range vols {
		if volume == "" && vol.MountDir() == dir || volume != "" && strings.HasPrefix(vol.Replica.Volume().String(), volume) {
			matches = append(matches, vol)
		}
	}
	switch {
	case len(matches) == 1:
		return matches[0], nil
	case volume != "":
		return nil, fmt.Errorf("%d volumes have an id that starts with %q; `ficus status` lists them", len(matches), volume)
	}
	return nil, fmt.Errorf("no volume is known at %q; make one with `ficus init`, or move one there with `ficus mount --volume ID`", dir)
}

// LocateMount finds a path in a mount, and ignores graft points.
func (vols List) LocateMount(target *control.Target) (Location, error) {
	for _, vol := range vols {
		if path, inside := Within(vol.MountDir(), string(target.GetPath())); inside && vol.MountDir() != "" {
			return Location{Volume: vol, Path: path}, nil
		}
	}
	return Location{}, fmt.Errorf("%q is not in any Ficus volume; `ficus status` lists the volumes", target.GetPath())
}

// Locate finds a path in the volume that it belongs to, across graft points.
func (vols List) Locate(target *control.Target) (Location, error) {
	at, err := vols.LocateMount(target)
	if err != nil {
		return at, err
	}
	c := at.Graft.Trace(at.Path)
	if point, found := vols.pointOf(at.Volume, c); found {
		// Two graft points with one name are a conflict in the parent volume.
		if _, err := point.Conflict(); err == nil {
			return point, nil
		}
	}
	if found, stored := vols.locationOf(at.Volume, c); stored {
		return found, nil
	}
	failure := remoteGraft{path: at.String(), top: path.Join(at.Dir(), c.Top)}
	for stored := false; !stored && c.Above != nil; {
		c = c.Above
		failure.above, stored = vols.locationOf(at.Volume, c)
	}
	return Location{}, failure
}

// locationOf returns where a trace through graft points ends, if that volume is stored here.
func (vols List) locationOf(mount *Volume, c *graft.Crossing) (Location, bool) {
	vol := vols.ByID(c.Volume)
	if vol == nil || c.Above == nil {
		return Location{Volume: vol, Path: c.Rest}, vol != nil
	}
	return vol.FoundAt(&GraftSite{mount, c.Top}).At(c.Rest), true
}

// pointOf returns the location of the graft point itself, if a trace ends there and the
// parent volume is stored here.
func (vols List) pointOf(mount *Volume, c *graft.Crossing) (Location, bool) {
	if c.Above == nil || c.Rest != "" {
		return Location{}, false
	}
	return vols.locationOf(mount, c.Above)
}

// LocatePoint returns the graft point that a target names, if it names one, in the parent volume.
func (vols List) LocatePoint(target *control.Target) (Location, bool) {
	mount, err := vols.LocateMount(target)
	if err != nil {
		return Location{}, false
	}
	return vols.pointOf(mount.Volume, mount.Graft.Trace(mount.Path))
}

// remoteGraft is the error for a path in a volume that is not stored here.
type remoteGraft struct {
	path, top string
	// above is in the nearest enclosing volume that is stored here.
	above Location
}

func (r remoteGraft) Error() string {
	return fmt.Sprintf("%q is in a grafted volume that this node does not store; `ficus pin %s` makes a replica here, "+
		"and `ficus graft list` names the nodes that have one", r.path, r.top)
}

// WithGrafts adds the roots of the volumes that are grafted below some locations
// and stored here, each once.
func (vols List) WithGrafts(scope []Location) ([]Location, error) {
	stored := map[api.VolumeID]*Volume{}
	for _, vol := range vols {
		stored[vol.Replica.Volume()] = vol
	}
	for _, at := range scope {
		delete(stored, at.Replica.Volume())
	}
	for _, at := range scope {
		if at.Dir() == "" {
			continue
		}
		points, err := at.Graft.Points()
		if err != nil {
			return nil, err
		}
		for _, point := range points {
			vol := stored[point.Volume]
			if vol == nil || !at.Covers(point.Path) {
				continue
			}
			delete(stored, point.Volume)
			scope = append(scope, vol.FoundAt(at.SiteOf(point.Path)))
		}
	}
	return scope, nil
}

// Mounts returns the root of each volume that has a mount point of its own.
func (vols List) Mounts() (roots []Location) {
	for _, vol := range vols {
		if vol.MountDir() != "" {
			roots = append(roots, Location{Volume: vol})
		}
	}
	return roots
}

// Roots returns the root of every volume: the mounts, what is grafted in them,
// and the volumes that no graft point here leads to.
func (vols List) Roots() ([]Location, error) {
	all, err := vols.WithGrafts(vols.Mounts())
	found := map[*Volume]bool{}
	for _, at := range all {
		found[at.Volume] = true
	}
	for _, vol := range vols {
		if !found[vol] {
			vol.grafted.Store(nil)
			all = append(all, Location{Volume: vol})
		}
	}
	return all, err
}

// Locate is List.Locate, and also wakes the volume.
func (s *Set) Locate(target *control.Target) (Location, error) {
	at, err := s.All().Locate(target)
	if err == nil {
		at.Wake()
	}
	return at, err
}

// Find is Locate for a target that must exist.
func (s *Set) Find(target *control.Target) (Location, api.Stat, error) {
	at, err := s.Locate(target)
	if err != nil {
		return at, api.Stat{}, err
	}
	_, stat, err := at.Find()
	return at, stat, err
}

// Scope returns the place that a target names. An implied target means the root of the
// volume that it is in or, outside any, of every volume.
func (s *Set) Scope(target *control.Target) ([]Location, error) {
	at, err := s.Locate(target)
	if remote, is := errors.AsType[remoteGraft](err); is && target.GetImplied() {
		at, err = remote.above, nil
	}
	switch {
	case !target.GetImplied():
		return []Location{at}, err
	case err == nil:
		return []Location{{Volume: at.Volume, Site: at.Site}}, nil
	}
	return s.All().Roots()
}

// ScopeWithGrafts is Scope, with the stored volumes that are grafted below it.
func (s *Set) ScopeWithGrafts(target *control.Target) ([]Location, error) {
	scope, err := s.Scope(target)
	if err != nil {
		return nil, err
	}
	return s.All().WithGrafts(scope)
}
