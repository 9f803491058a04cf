package bulk

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"ficus/api"
)

var errNotStored = errors.New("it is a graft whose volume this node does not store")

// graft imports into the volume that a graft point names.
func (in *importer) graft(from *source, point *api.Stat) error {
	id, err := api.ParseVolumeID(point.Target)
	if err != nil {
		return err
	}
	child := in.Grafted(id)
	if child == nil {
		return fmt.Errorf("%w, so all in it is left out; `ficus pin` makes a replica here", errNotStored)
	}
	return in.volume(child, from, api.Root, false)
}

// graft exports the volume that a graft point names. One that is out of reach, or that is
// grafted inside itself, leaves an empty folder.
func (out *exporter) graft(point *api.Entry, parent *os.File, path string) error {
	id, err := api.ParseVolumeID(point.Stat.Target)
	if err != nil {
		return err
	}
	below := exporter{Job: out.Job, top: out.top, links: map[api.ObjectID]string{}, above: append(slices.Clip(out.above), out.replica.Volume())}
	top := api.Entry{Name: point.Name}
	switch below.replica = out.Grafted(id); {
	case slices.Contains(below.above, id):
		out.warn(path, "is left empty: its volume is grafted inside itself")
		return unix.Mkdirat(int(parent.Fd()), point.Name, 0o755)
	case below.replica != nil:
		below.files = below.replica
		if top.Stat, err = below.files.Stat(api.Root); err == nil {
			err = below.warnOmitted("", path)
		}
	case out.OpenRemote == nil:
		err = errNotStored
	default:
		inside, _ := filepath.Rel(out.top, path) // path is always below top
		if below.files, top.Stat, err = out.OpenRemote(inside); err != nil {
			err = fmt.Errorf("%w, and %s", errNotStored, err.Error())
		}
	}
	if err != nil {
		return errors.Join(fmt.Errorf("it is left empty: %w", err), unix.Mkdirat(int(parent.Fd()), point.Name, 0o755))
	}
	top.Stat.Mode, top.Stat.Owner, top.Stat.Group = point.Stat.Mode, point.Stat.Owner, point.Stat.Group
	return below.entry(&top, parent, path)
}
