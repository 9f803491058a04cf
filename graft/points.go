package graft

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"ficus/api"
	"ficus/api/measure"
	"ficus/volume"
)

// Crossing is the last graft point that a path passes.
type Crossing struct {
	Volume api.VolumeID
	// Top is the point's path, and Rest what is left of the path that was traced.
	Top, Rest string
	// Above is the crossing before. It is nil for the top volume, which no point leads to.
	Above *Crossing
	graft *graft
}

// Trace follows a path for as far as it exists and can be reached.
func (v *Volume) Trace(whole string) *Crossing {
	ns := v.Namespace()
	c, dir := &Crossing{Volume: v.ID(), Rest: whole, graft: &ns.root}, api.Root
	for rest := whole; rest != ""; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		stat, err := ns.Lookup(api.Place{Parent: dir, Name: name})
		if err != nil {
			break
		}
		if dir = stat.ID; isTop(dir) {
			g := ns.graftOf(dir)
			c = &Crossing{Volume: g.volume, Top: strings.TrimSuffix(whole[:len(whole)-len(rest)], "/"), Rest: rest, Above: c, graft: g}
		}
	}
	return c
}

// CheckVacant returns the place that a path names, or the reason why no graft point can be made there.
func (v *Volume) CheckVacant(path string) (api.Place, error) {
	at, _, err := v.replica.Find(path)
	self, _ := volume.Lookup(v.replica, v.replica.Self())
	switch {
	case err == nil:
		return at, api.ErrExists
	case !errors.Is(err, api.ErrNotFound) || at.IsZero():
		return at, err
	case self.ReadOnly:
		return at, api.ErrReadOnly
	}
	return at, nil
}

// reaches reports whether a volume is v, or is grafted below it, as far as the
// replicas here show.
func (v *Volume) reaches(id api.VolumeID, seen map[*Volume]bool) (bool, error) {
	if v.ID() == id || seen[v] {
		return v.ID() == id, nil
	}
	seen[v] = true
	points, err := v.points(nil)
	for _, below := range points {
		found := below == id
		if child := v.node.Local(below); !found && child != nil {
			found, err = child.reaches(id, seen)
		}
		if found || err != nil {
			return found, err
		}
	}
	return false, err
}

// Graft makes a point for child where the crossing's path ends. The crossing's
// volume must be stored here. Unless private, its members may then enter the child.
func (c *Crossing) Graft(child *Volume, private bool) error {
	n := child.node
	parent := n.Local(c.Volume)
	if parent == nil {
		return api.ErrAbsent
	}
	defer n.Propagate()
	n.propagator.working.Lock()
	defer n.propagator.working.Unlock()
	at, err := parent.CheckVacant(c.Rest)
	if err != nil {
		return err
	}
	for above := c; above != nil; above = above.Above {
		if loops, err := child.reaches(above.Volume, map[*Volume]bool{}); err != nil || loops {
			return cmp.Or(err, fmt.Errorf("that would make a cycle: %w", api.ErrLoop))
		}
	}
	root, err := child.replica.Stat(api.Root)
	if err != nil {
		return err
	}
	access := open
	if private {
		access = closed
	}
	if err := child.replica.SetNotes(notes{parentNote + parent.ID().String(): access}); err != nil {
		return fmt.Errorf("the volume to graft: %w", err)
	}
	table := map[string][]byte{}
	for name, value := range child.entries(private) {
		table[name] = []byte(value)
	}
	spec := api.Spec{Kind: api.KindGraft, Mode: root.Mode, Owner: root.Owner, Group: root.Group, Target: child.ID().String()}
	if _, err := parent.replica.Put(at, spec, api.Ref{}, root.Mtime, table); err != nil {
		return err
	}
	return parent.replica.Sync()
}

// Point describes a graft point.
type Point struct {
	Path   string // from the root of the volume that was asked
	Volume api.VolumeID
	Table
	Loops    bool
	Attached bool
	Host     string // the node that is being visited
	// Calls counts what has been asked of hosts.
	Calls measure.Figures
}

// Points lists the graft points below v in path order, without using the network.
// So those inside a volume that is not stored here are left out.
func (v *Volume) Points() ([]Point, error) {
	points, err := v.pointsBelow(&v.Namespace().root, "")
	slices.SortFunc(points, func(a, b Point) int { return strings.Compare(a.Path, b.Path) })
	return points, err
}

func (v *Volume) pointsBelow(g *graft, top string) (points []Point, err error) {
	ids, err := v.replica.GraftPoints()
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		below, point, err := v.point(g, id, top)
		if errors.Is(err, api.ErrNotFound) {
			continue // it has just been removed
		} else if err != nil {
			return nil, err
		}
		points = append(points, point)
		if child := v.node.Local(point.Volume); child != nil && !point.Loops {
			more, err := child.pointsBelow(below, point.Path)
			if err != nil {
				return nil, err
			}
			points = append(points, more...)
		}
	}
	return points, nil
}

func (v *Volume) point(above *graft, id api.ObjectID, top string) (g *graft, point Point, err error) {
	stat, statErr := v.replica.Stat(id)
	where, pathErr := v.replica.PathOf(id)
	table, tableErr := readTable(v.replica, id)
	if err := errors.Join(statErr, pathErr, tableErr); err != nil {
		return nil, point, err
	}
	if g, err = above.below(&stat); err != nil {
		return nil, point, err
	}
	point = Point{Path: path.Join(top, where), Volume: g.volume, Table: table, Loops: g.loops}
	v.node.mu.Lock()
	a, meter := g.current, g.meter
	v.node.mu.Unlock()
	if point.Attached = a != nil; a != nil && a.host != nil {
		point.Host = a.host.Name
	}
	if meter != nil {
		for _, f := range meter.Figures() {
			point.Calls = measure.Figures{Calls: point.Calls.Calls + f.Calls, Errors: point.Calls.Errors + f.Errors, Time: point.Calls.Time + f.Time}
		}
	}
	return g, point, nil
}

// WasGrafted reports whether the volume has ever been given a graft point.
func (v *Volume) WasGrafted() (bool, error) {
	recorded, err := v.replica.Notes()
	return len(notes(recorded).volumes(parentNote)) > 0, err
}
