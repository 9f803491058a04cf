package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/graft"
	"ficus/physical"
	"ficus/vv"
)

// restoreJob is one restore, through all the volumes at and below its path.
type restoreJob struct {
	ctx    context.Context
	vols   volumes.List
	report *rpc.Reporter
	// asked is the request that each volume gets.
	asked physical.Restoring

	visited map[api.VolumeID]bool
	// removedGrafts holds the volumes whose graft points were among the removals.
	removedGrafts map[api.VolumeID]bool
	done          api.Progress
	failed        int
	first         error
}

func (h HistoryHandler) Restore(request *control.RestoreRequest, stream control.Control_RestoreServer) error {
	defer h.Volumes.BeginWrite()()
	at, err := h.Volumes.Locate(request.GetTarget())
	if err != nil {
		return err
	}
	r := &restoreJob{
		ctx: stream.Context(), vols: h.Volumes.All(), report: rpc.NewReporter(stream.Send),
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
		// A graft point, and not its volume's root, holds that folder's name and mode.
		if point, found := r.vols.LocatePoint(request.GetTarget()); found {
			at = point
		}
	case stat.Kind == 0 || stat.Kind == api.KindDir:
		if err := r.findRemovalStart(at); err != nil {
			return at.WrapError(err)
		}
	}
	err = r.restore(at, r.asked)
	r.report.Step(&control.Step{Copied: &control.Copied{Objects: r.done.Objects}})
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

func historyAdvice(at volumes.Location) string {
	if reach, err := physical.ReachOf(at.Replica); err == nil && reach.CutAt != 0 {
		return "history was cut short for lack of room, and `ficus history` shows what is left"
	}
	return "`ficus history` shows what there is"
}

func (r *restoreJob) fail(at volumes.Location, err error) {
	err = at.WrapError(err)
	r.failed, r.first = r.failed+1, cmp.Or(r.first, err)
	r.report.Warn(err.Error())
}

// findRemovalStart finds when the latest run of removals began. It looks into grafts, as `rm -r` does.
func (r *restoreJob) findRemovalStart(at volumes.Location) error {
	var all []physical.Removal
	seen := map[api.VolumeID]bool{}
	var add func(at volumes.Location, until *api.Time) error
	add = func(at volumes.Location, until *api.Time) error {
		if at.Volume == nil || seen[at.Replica.Volume()] {
			return nil
		}
		seen[at.Replica.Volume()] = true
		removals, err := physical.Removals(at.Replica, at.Path)
		all = append(all, slices.DeleteFunc(removals, func(x physical.Removal) bool { return until != nil && x.Time > *until })...)
		points, pointsErr := pointsAt(at)
		for _, point := range points {
			err = errors.Join(err, add(volumes.Location{Volume: r.vols.ByID(point.Volume)}, until))
		}
		return errors.Join(err, pointsErr)
	}
	err := add(at, nil)
	for grown := len(all) > 0; grown && err == nil; {
		r.asked.RemovedSince, grown = new(physical.RunStart(all)), false
		for _, x := range all {
			if x.Graft != nil && x.Time >= *r.asked.RemovedSince && !r.removedGrafts[*x.Graft] {
				r.removedGrafts[*x.Graft], grown = true, true
				err = errors.Join(err, add(volumes.Location{Volume: r.vols.ByID(*x.Graft)}, &x.Time))
			}
		}
	}
	return err
}

// pointsAt lists the graft points of the location's own volume, at or below it.
func pointsAt(at volumes.Location) ([]graft.Point, error) {
	points, err := at.Graft.Points()
	paths := map[string]bool{}
	for _, point := range points {
		paths[point.Path] = true
	}
	return slices.DeleteFunc(points, func(point graft.Point) bool {
		return !at.Covers(point.Path) || point.Loops || underAny(paths, path.Dir(point.Path))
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

// restore restores one volume, and then the volumes that are grafted in what it restored.
func (r *restoreJob) restore(at volumes.Location, restoring physical.Restoring) error {
	r.visited[at.Replica.Volume()] = true
	defer at.RefreshMounts()
	newer := map[string]bool{}
	restoring.Path = at.Path
	restoring.Report = func(inner string, err error) {
		if err != nil {
			r.fail(at.At(inner), err)
			return
		}
		if r.done.Objects++; r.done.Objects <= control.ListedRestores {
			r.report.Step(&control.Step{Restored: []byte(path.Join(at.Dir(), inner))})
		}
		r.report.Progress(r.done)
	}
	restoring.Newer = func(inner string) {
		newer[inner] = true
		r.report.Step(&control.Step{Newer: []byte(path.Join(at.Dir(), inner))})
	}
	restoring.Remade = func(was, now api.ObjectID, inner string) error {
		return r.copyPolicies(at.At(inner), was, now)
	}
	err := withStrictFolders(at, func(barred map[api.ObjectID]error) error {
		restoring.Barred = barred
		return at.Replica.Restore(r.ctx, restoring)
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
func (r *restoreJob) restoreGraft(above volumes.Location, point graft.Point) {
	site := above.SiteOf(point.Path)
	at, restoring := volumes.Location{Volume: r.vols.ByID(point.Volume), Site: site}, r.asked
	// An empty graft was emptied along with the removal of its point, even if this node
	// learned of the two at different times.
	emptied := r.removedGrafts[point.Volume] && !hasEntries(site)
	if at.Volume == nil {
		err := errors.New("this node does not store the volume that is grafted there; run the restore on one that does, as `ficus graft list` names them")
		if restoring.At != nil || emptied {
			r.fail(at, err)
		} else if !r.removedGrafts[point.Volume] {
			r.report.Warn(at.WrapError(err).Error())
		}
		return
	}
	if restoring.At == nil && restoring.RemovedSince == nil {
		return
	}
	if emptied {
		if removals, _ := physical.Removals(at.Replica, ""); len(removals) > 0 { // the restore meets the same failure
			restoring.RemovedSince = new(min(*restoring.RemovedSince, physical.RunStart(removals)))
		}
	}
	if err := r.restore(at, restoring); err != nil && (restoring.At != nil || !errors.Is(err, api.ErrNotFound)) {
		r.fail(at, err)
	}
}

// hasEntries looks into a graft, over the network if need be. An unreachable one counts as empty.
func hasEntries(site *volumes.GraftSite) bool {
	files, dir, err := site.Mount.LookupMounted(site.Top)
	if err != nil {
		return false
	}
	entries, _ := files.ReadDir(dir.ID, "", 1)
	return len(entries) > 0
}

// withStrictFolders runs work with exclusive control of the strict folder that a location is in,
// or of those below it. It passes work the strict folders that it must leave alone.
func withStrictFolders(at volumes.Location, work func(barred map[api.ObjectID]error) error) error {
	var below []api.ObjectID
	barred := map[api.ObjectID]error{}
	for _, status := range at.Strict.Statuses() {
		switch path, removed := at.StrictPath(status.Charter); {
		case removed || at.Under(path):
		case at.Covers(path):
			below = append(below, status.Charter.Folder)
		default:
			barred[status.Charter.Folder] = fmt.Errorf("%w: it is in another strict folder", api.ErrBusy)
		}
	}
	// All nodes take them in the same order, to avoid deadlock.
	slices.SortFunc(below, api.ObjectID.Compare)
	var take func(folders []api.ObjectID) error
	take = func(folders []api.ObjectID) error {
		if len(folders) == 0 {
			return work(barred)
		}
		held := false
		err := at.Strict.Exclusively(folders[0], func() error {
			held = true
			return take(folders[1:])
		})
		if !held {
			barred[folders[0]] = err
			return take(folders[1:])
		}
		return err
	}
	return at.Exclusively(func() error { return take(below) })
}

// copyPolicies gives a recreated folder the policies of the one that it replaces. Without them,
// its local files would be shared.
func (r *restoreJob) copyPolicies(at volumes.Location, was, now api.ObjectID) error {
	for _, status := range at.Strict.Statuses() {
		if status.Charter.Folder == was {
			r.report.Warn(fmt.Sprintf("%q was a strict folder; `ficus strict on` makes it one again", at))
		}
	}
	for _, e := range at.Replicator.Plan().Entries {
		// An earlier restore may have passed the policy on to a folder that has gone again.
		path, removed := at.FolderPath(e.Folder, e.Path)
		if e.Folder != was && (!e.Local || !removed || path != at.Path) {
			continue
		}
		p := e.Policy
		p.Folder, p.Path = now, at.Path
		err := at.Replicator.SetPolicy(r.ctx, p)
		if removed && err == nil {
			err = at.Replicator.RemovePolicy(e.ID)
		}
		if err != nil {
			return fmt.Errorf("its policy for %q: %w", p.Name, err)
		}
	}
	return nil
}
