package bulk

import (
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"ficus/api"
)

// graft exports the volume that a graft point names. One that is not stored here,
// or that is grafted inside itself, leaves an empty folder.
func (out *exporter) graft(point *api.Entry, parent *os.File, path string) error {
	id, err := api.ParseVolumeID(point.Stat.Target)
	if err != nil {
		return err
	}
	outer, child := out.Replica, out.Grafted(id)
	below := exporter{Job: out.Job, links: map[api.ObjectID]string{}, above: append(slices.Clip(out.above), outer.Volume())}
	if child == nil || slices.Contains(below.above, id) {
		why := "is not stored on this node"
		if child != nil {
			why = "is grafted inside itself"
		}
		out.Warn(fmt.Sprintf("%q is left empty: its volume %s", path, why))
		return unix.Mkdirat(int(parent.Fd()), point.Name, 0o755)
	}
	top := api.Entry{Name: point.Name}
	if top.Stat, err = child.Stat(api.Root); err != nil {
		return err
	}
	top.Stat.Mode, top.Stat.Owner, top.Stat.Group = point.Stat.Mode, point.Stat.Owner, point.Stat.Group
	out.Replica = child
	defer func() { out.Replica = outer }()
	return below.entry(&top, parent, path)
}
