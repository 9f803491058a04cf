package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/graft"
	"ficus/physical"
	"ficus/vv"
)

// restoreJob is one restore, through all the volumes at and below its path.
type restoreJob struct {
	ctx    context.Context
	vols   []*Volume
	report *reporter
	// asked is what every volume is asked for.
	asked physical.Restoring

	visited map[api.VolumeID]bool
	// removedGrafts holds the volumes whose graft points were among the removals.
	removedGrafts map[api.VolumeID]bool
	done          api.Progress
	failed        int
	first         error
}

func (d *daemon) Restore(request *control.RestoreRequest, stream control.Control_RestoreServer) error {
	d.writeMu.RLock()
	defer d.writeMu.RUnlock()
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return err
	}
	r := &restoreJob{
		ctx: stream.Context(), vols: d.All(), report: newReporter(stream.Send),
		visited: map[api.VolumeID]bool{}, removedGrafts: map[api.VolumeID]bool{},
	}
	_, stat, _ := at.Find() // it may well be missing
	switch {
	case request.GetVersion() != "":
		if r.asked.Version, err = vv.ParseStamp(request.GetVersion()); err != nil {
			return fmt.Errorf("%w; `ficus history` lists them", err)
		}
	case request.At != nil:
		r.asked.At, r.asked.Exact = new(api.Time(request.GetAt())), request.GetExact()
		at = pointOr(r.vols, request.GetTarget(), at)
	case stat.Kind == 0 || stat.Kind == api.KindDir:
		if err := r.findRemovalStart(at); err != nil {
			return at.WrapError(err)
		}
	}
	err = r.restore(at, r.asked)
	r.report.step(&control.Step{Copied: &control.Copied{Objects: r.done.Objects}})
	switch {
	case errors.Is(err, api.ErrNotFound) && r.done.Objects == 0 && r.failed == 0:
		return fmt.Errorf("nothing to restore: %w; %s", at.WrapError(err), historyAdvice(at))
	case err != nil && !errors.Is(err, api.ErrNotFound):
		return at.WrapError(err)
	case r.failed > 0:
		return fmt.Errorf("%d could not be restored, and %d were; the first is %w", r.failed, r.done.Objects, r.first)
	}
	return nil
}

func historyAdvice(at location) string {
	if reach, err := physical.ReachOf(at.replica); err == nil && reach.CutAt != 0 {
		return "history was cut short for lack of room, and `ficus history` shows what is left"
	}
	return "`ficus history` shows what there is"
}

// pointOr returns the graft point that a target names, which has that folder's mode and name.
func pointOr(vols []*Volume, target *control.Target, other location) location {
	mount, err := locateMount(vols, target)
	if err != nil {
		return other
	}
	if point, found := pointOf(vols, mount.Volume, mount.volume.Trace(mount.path)); found {
		return point
	}
	return other
}

func (r *restoreJob) fail(at location, err error) {
	err = at.WrapError(err)
	r.failed, r.first = r.failed+1, cmp.Or(r.first, err)
	r.report.warn(err.Error())
}

// findRemovalStart finds when the latest run of removals began, as `rm -r` goes through grafts.
func (r *restoreJob) findRemovalStart(at location) error {
	var all []physical.Removal
	seen := map[api.VolumeID]bool{}
	var add func(at location, until *api.Time) error
	add = func(at location, until *api.Time) error {
		if at.Volume == nil || seen[at.replica.Volume()] {
			return nil
		}
		seen[at.replica.Volume()] = true
		removals, err := physical.Removals(at.replica, at.path)
		all = append(all, slices.DeleteFunc(removals, func(x physical.Removal) bool { return until != nil && x.Time > *until })...)
		points, pointsErr := pointsAt(at)
		for _, point := range points {
			err = errors.Join(err, add(location{Volume: volumeByID(r.vols, point.Volume)}, until))
		}
		return errors.Join(err, pointsErr)
	}
	err := add(at, nil)
	for grown := len(all) > 0; grown && err == nil; {
		r.asked.RemovedSince, grown = new(physical.RunStart(all)), false
		for _, x := range all {
			if x.Graft != nil && x.Time >= *r.asked.RemovedSince && !r.removedGrafts[*x.Graft] {
				r.removedGrafts[*x.Graft], grown = true, true
				err = errors.Join(err, add(location{Volume: volumeByID(r.vols, *x.Graft)}, &x.Time))
			}
		}
	}
	return err
}

// pointsAt lists the graft points of the location's own volume, at or below it.
func pointsAt(at location) ([]graft.Point, error) {
	points, err := at.volume.Points()
	paths := map[string]bool{}
	for _, point := range points {
		paths[point.Path] = true
	}
	return slices.DeleteFunc(points, func(point graft.Point) bool {
		return !at.covers(point.Path) || point.Loops || underAny(paths, path.Dir(point.Path))
	}), err
}

func underAny(tops map[string]bool, inner string) bool {
	for ; inner != "."; inner = path.Dir(inner) {
		if tops[inner] {
			return true
		}
	}
	return false
}

// restore does one volume, and then those that are grafted in what it restored.
func (r *restoreJob) restore(at location, restoring physical.Restoring) error {
	r.visited[at.replica.Volume()] = true
	defer at.RefreshMounts()
	newer := map[string]bool{}
	restoring.Path = at.path
	restoring.Report = func(inner string, err error) {
		if err != nil {
			r.fail(location{at.Volume, inner, at.site}, err)
			return
		}
		if r.done.Objects++; r.done.Objects <= control.ListedRestores {
			r.report.step(&control.Step{Restored: []byte(path.Join(at.dir(), inner))})
		}
		r.report.progress(r.done)
	}
	restoring.Newer = func(inner string) {
		newer[inner] = true
		r.report.step(&control.Step{Newer: []byte(path.Join(at.dir(), inner))})
	}
	restoring.Remade = func(was, now api.ObjectID, inner string) error {
		return r.copyPolicies(location{at.Volume, inner, at.site}, was, now)
	}
	err := withStrictFolders(at, func(barred map[api.ObjectID]error) error {
		restoring.Barred = barred
		return at.replica.Restore(r.ctx, restoring)
	})
	if !restoring.Version.IsZero() || err != nil && (restoring.At != nil || !errors.Is(err, api.ErrNotFound)) {
		return err
	}
	points, pointsErr := pointsAt(at)
	for _, point := range points {
		if !r.visited[point.Volume] && !underAny(newer, point.Path) && r.ctx.Err() == nil {
			r.restoreGraft(at, point)
		}
	}
	return cmp.Or(pointsErr, r.ctx.Err(), err)
}

// restoreGraft restores the volume of a graft point.
func (r *restoreJob) restoreGraft(above location, point graft.Point) {
	site := &graftSite{above.Volume, point.Path}
	if above.site != nil {
		site = &graftSite{above.site.mount, path.Join(above.site.top, point.Path)}
	}
	at, restoring := location{Volume: volumeByID(r.vols, point.Volume), site: site}, r.asked
	// An empty one was removed with its point, however much later that was heard of here.
	emptied := r.removedGrafts[point.Volume] && !hasEntries(site)
	if at.Volume == nil {
		err := errors.New("this node does not store the volume that is grafted there; run the restore on one that does, as `ficus graft list` names them")
		if restoring.At != nil || emptied {
			r.fail(at, err)
		} else if !r.removedGrafts[point.Volume] {
			r.report.warn(at.WrapError(err).Error())
		}
		return
	}
	if restoring.At == nil && restoring.RemovedSince == nil {
		return
	}
	if emptied {
		if removals, _ := physical.Removals(at.replica, ""); len(removals) > 0 { // the restore meets the same failure
			restoring.RemovedSince = new(min(*restoring.RemovedSince, physical.RunStart(removals)))
		}
	}
	if err := r.restore(at, restoring); err != nil && (restoring.At != nil || !errors.Is(err, api.ErrNotFound)) {
		r.fail(at, err)
	}
}

// hasEntries looks into a graft, over the network if it must.
func hasEntries(site *graftSite) bool {
	files, dir := site.mount.volume.Namespace(), api.Root
	for name := range strings.SplitSeq(site.top, "/") {
		stat, err := files.Lookup(api.Place{Parent: dir, Name: name})
		if err != nil {
			return false
		}
		dir = stat.ID
	}
	entries, _ := files.ReadDir(dir, "", 1) // one that is out of reach may be empty
	return len(entries) > 0
}

// withStrictFolders runs work with control of the strict folder that a location is in, or of those
// below it. It tells work of the strict folders that it must leave alone.
func withStrictFolders(at location, work func(barred map[api.ObjectID]error) error) error {
	var below []api.ObjectID
	barred := map[api.ObjectID]error{}
	for _, status := range at.strict.Statuses() {
		switch path, removed := at.strictPath(status.Charter); {
		case removed || (location{path: path}).covers(at.path):
		case at.covers(path):
			below = append(below, status.Charter.Folder)
		default:
			barred[status.Charter.Folder] = fmt.Errorf("%w: it is in another strict folder", api.ErrBusy)
		}
	}
	// All nodes take them in one order.
	slices.SortFunc(below, api.ObjectID.Compare)
	var take func(folders []api.ObjectID) error
	take = func(folders []api.ObjectID) error {
		if len(folders) == 0 {
			return work(barred)
		}
		held := false
		err := at.strict.Exclusively(folders[0], func() error {
			held = true
			return take(folders[1:])
		})
		if !held {
			barred[folders[0]] = err
			return take(folders[1:])
		}
		return err
	}
	return at.exclusively(func() error { return take(below) })
}

// copyPolicies gives a folder the policies of the one that it stands for. Without them, its
// local files would be shared.
func (r *restoreJob) copyPolicies(at location, was, now api.ObjectID) error {
	for _, status := range at.strict.Statuses() {
		if status.Charter.Folder == was {
			r.report.warn(fmt.Sprintf("%q was a strict folder; `ficus strict on` makes it one again", at))
		}
	}
	for _, e := range at.replicator.Plan().Entries {
		// An earlier restore may have passed the policy on to a folder that has gone again.
		path, removed := at.folderOf(e)
		if e.Folder != was && (!e.Local || !removed || path != at.path) {
			continue
		}
		p := e.Policy
		p.Folder, p.Path = now, at.path
		err := at.replicator.SetPolicy(r.ctx, p)
		if removed && err == nil {
			err = at.replicator.RemovePolicy(e.ID)
		}
		if err != nil {
			return fmt.Errorf("its policy for %q: %w", p.Name, err)
		}
	}
	return nil
}
