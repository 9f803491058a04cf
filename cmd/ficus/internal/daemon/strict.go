package daemon

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path"
	"slices"

	"ficus/api"
	"ficus/api/transport/peerpb"
	"ficus/cmd/ficus/internal/control"
	"ficus/logical/strict"
	"ficus/physical"
	"ficus/reconcile/mesh"
)

// shallowVariable turns deep control off, for the benchmark.
const shallowVariable = "FICUS_STRICT_SHALLOW"

func (d *daemon) newStrictLayer(vol *Volume) *strict.Layer {
	return strict.New(strict.Options{
		Replica: vol.replica, Store: d.store, Network: mesh.Circle{Mesh: d.mesh, Volume: vol.replica.Volume()},
		Shallow: os.Getenv(shallowVariable) != "", Log: d.Logger,
	})
}

func (d *daemon) answerStrict(ctx context.Context, volume api.VolumeID, from api.MemberID, call *peerpb.StrictCall) error {
	if vol := volumeByID(d.All(), volume); vol != nil {
		return vol.strict.Answer(ctx, from, call)
	}
	return fmt.Errorf("the volume is %w", api.ErrUnreachable)
}

// exclusively is strict.Layer.Exclusively for a location, which need not exist yet.
func (l location) exclusively(work func() error) error {
	for dir := l.path; ; dir = path.Dir(dir) {
		if dir == "." {
			dir = ""
		}
		if _, stat, err := l.replica.Find(dir); err == nil {
			return l.strict.Exclusively(stat.ID, work)
		} else if dir == "" {
			return err
		}
	}
}

func (v *Volume) strictPath(c strict.Charter) (path string, removed bool) {
	if c.Folder == api.Root {
		return "", false
	}
	if path, err := v.replica.PathOf(c.Folder); err == nil {
		return path, false
	}
	return c.Path, true
}

// strictFolders lists those at or below a location, and the one that it lies in.
func (l location) strictFolders() (found []strict.Status) {
	for _, status := range l.strict.Statuses() {
		if path, _ := l.strictPath(status.Charter); l.covers(path) || (location{path: path}).covers(l.path) {
			found = append(found, status)
		}
	}
	slices.SortFunc(found, func(a, b strict.Status) int { return cmp.Compare(a.Charter.Path, b.Charter.Path) })
	return found
}

func (l location) voters(names [][]byte) (ids []api.MemberID, err error) {
	for _, name := range names {
		members := slices.DeleteFunc(slices.Clone(l.replica.Members()), func(m api.Member) bool {
			return m.Retired || m.Name != string(name) && m.ID.String() != string(name)
		})
		switch {
		case len(members) != 1:
			return nil, fmt.Errorf("%d members are called %q; `ficus peers` lists their names and ids", len(members), name)
		case members[0].OnDemand || members[0].ReadOnly:
			return nil, fmt.Errorf("%q cannot vote: a voter stores everything, and may write", name)
		case slices.Contains(ids, members[0].ID):
			return nil, fmt.Errorf("%q is named twice", name)
		}
		ids = append(ids, members[0].ID)
	}
	return ids, nil
}

// reachVoters exchanges with each.
func (d *daemon) reachVoters(ctx context.Context, at location, voters []api.MemberID) error {
	results, err := d.mesh.Sync(ctx, at.replica.Volume(), 0, nil)
	for _, result := range results {
		if result.Err != nil && slices.Contains(voters, result.Member.ID) {
			return explained{fmt.Sprintf("every voter must be in reach, and %q is not: %v", result.Member.Name, result.Err), api.ErrUnreachable}
		}
	}
	return err
}

func (l location) checkCanBeStrict(ctx context.Context, id api.ObjectID) error {
	for _, other := range l.strictFolders() {
		if path, removed := l.strictPath(other.Charter); !removed && path != l.path {
			return fmt.Errorf("%q would be inside or around the strict folder %q; `ficus strict off` ends that", l, location{l.Volume, path, l.site})
		}
	}
	if l.replica.IsLocal(id) {
		return fmt.Errorf("%q is local; `ficus policy check` says why", l)
	}
	var local []string
	err := l.replica.Survey(ctx, id, func(file *physical.Placed) {
		if file.Local && len(local) <= maxListed {
			local = append(local, file.Path)
		}
	})
	if err != nil {
		return err
	} else if local != nil {
		return fmt.Errorf("%q has local files (%s), and a strict folder shares all that is in it; move them out first", l, listed(local))
	}
	conflicts, err := l.replica.Conflicts()
	if slices.ContainsFunc(conflicts, func(c api.Conflict) bool { return l.covers(c.Path) }) {
		return fmt.Errorf("in %q %w; `ficus resolve` settles it", l, api.ErrConflict)
	}
	return err
}

func (d *daemon) StrictOn(ctx context.Context, request *control.StrictRequest) (*control.StrictFolder, error) {
	at, stat, err := d.find(request.GetTarget())
	if err != nil {
		return nil, err
	} else if stat.Kind != api.KindDir {
		return nil, at.WrapError(api.ErrNotDir)
	}
	charter, was, err := at.strict.Charter(stat.ID)
	if err != nil {
		return nil, err
	}
	if path, _ := at.strictPath(charter); !was || path != at.path {
		charter, was = strict.Charter{Folder: stat.ID}, false
	}
	if charter.Path = at.path; request.Fresh != nil {
		charter.Fresh = request.GetFresh()
	}
	if len(request.GetVoters()) > 0 || !was {
		if charter.Voters, err = at.voters(request.GetVoters()); err != nil {
			return nil, err
		}
	}
	if err := d.reachVoters(ctx, at, charter.Voters); err != nil {
		return nil, err
	}
	if !was {
		if err := at.checkCanBeStrict(ctx, stat.ID); err != nil {
			return nil, err
		}
	}
	if err := at.strict.Declare(charter); err != nil {
		return nil, at.WrapError(err)
	}
	if err = d.reachVoters(ctx, at, charter.Voters); err == nil {
		err = at.strict.Establish(ctx, charter.Folder)
	}
	if err != nil {
		return nil, fmt.Errorf("%q is strict, but not ready: %w; see `ficus strict status`", at, err)
	}
	for _, status := range at.strict.Statuses() {
		if status.Charter.Folder == charter.Folder {
			return at.strictFolderOf(status), nil
		}
	}
	return nil, fmt.Errorf("another node has just made %q optimistic again", at)
}

func (d *daemon) StrictOff(ctx context.Context, request *control.StrictRequest) (*control.Empty, error) {
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return nil, err
	}
	for _, status := range at.strictFolders() {
		if path, removed := at.strictPath(status.Charter); path == at.path {
			if err := at.strict.Revoke(status.Charter.Folder, request.GetForce() || removed); err != nil {
				return nil, fmt.Errorf("%w; if that is for good, --force goes ahead without the latest work", at.WrapError(err))
			}
			_, err := d.mesh.Sync(ctx, at.replica.Volume(), 0, nil)
			return &control.Empty{}, err
		}
	}
	return nil, fmt.Errorf("%q is not a strict folder; `ficus strict status` lists them", at)
}

func (d *daemon) StrictStatus(_ context.Context, target *control.Target) (*control.StrictFolders, error) {
	scope, err := d.scope(target)
	list := &control.StrictFolders{}
	for _, at := range scope {
		for _, status := range at.strictFolders() {
			list.Folders = append(list.Folders, at.strictFolderOf(status))
		}
	}
	return list, err
}

func (l location) strictFolderOf(status strict.Status) *control.StrictFolder {
	path, removed := l.strictPath(status.Charter)
	m := &control.StrictFolder{
		Path: []byte(location{l.Volume, path, l.site}.String()), Removed: removed, Fresh: status.Charter.Fresh, Voters: l.names(status.Voters), View: l.names(status.View),
		InView: status.InView, LocksLost: status.LocksLost, Messages: status.Calls, Commands: status.Commands,
	}
	if status.Leader != 0 {
		m.Leader = l.names([]api.MemberID{status.Leader})[0]
	}
	holding := func(h strict.Holder, deep bool) *control.Holding {
		path, _ := l.strictPath(strict.Charter{Folder: h.Object, Path: path})
		return &control.Holding{Node: l.names([]api.MemberID{h.Member})[0], Path: []byte(location{l.Volume, path, l.site}.String()), Deep: deep}
	}
	for _, p := range status.Primaries {
		m.Primaries = append(m.Primaries, holding(p.Holder, p.Deep))
	}
	for _, lock := range status.Locks {
		m.Locks = append(m.Locks, holding(lock, false))
	}
	return m
}
