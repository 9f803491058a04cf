// Package strictfolders handles the commands that make a folder strict or optimistic, and
// that describe strict folders.
package strictfolders

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/cmd/ficus/internal/text"
	"ficus/logical/strict"
	"ficus/physical"
	"ficus/reconcile/mesh"
)

// StrictHandler answers `ficus strict`.
type StrictHandler struct {
	Volumes *volumes.Set
	Mesh    *mesh.Mesh
}

func (h StrictHandler) StrictOn(ctx context.Context, request *control.StrictRequest) (*control.StrictFolder, error) {
	at, stat, err := h.Volumes.Find(request.GetTarget())
	if err != nil {
		return nil, err
	} else if stat.Kind != api.KindDir {
		return nil, at.WrapError(api.ErrNotDir)
	}
	config, was, err := at.Strict.ConfigOf(stat.ID)
	if err != nil {
		return nil, err
	}
	if path, _ := at.StrictPath(config); !was || path != at.Path {
		config, was = strict.Config{Folder: stat.ID}, false
	}
	if config.Path = at.Path; request.Fresh != nil {
		config.Fresh = request.GetFresh()
	}
	if len(request.GetVoters()) > 0 || !was {
		if config.Voters, err = findVoters(at, request.GetVoters()); err != nil {
			return nil, err
		}
	}
	if err := h.reachVoters(ctx, at, config.Voters); err != nil {
		return nil, err
	}
	if !was {
		if err := checkCanBeStrict(ctx, at, stat.ID); err != nil {
			return nil, err
		}
	}
	if err := at.Strict.Declare(config); err != nil {
		return nil, at.WrapError(err)
	}
	if err = h.reachVoters(ctx, at, config.Voters); err == nil {
		err = at.Strict.Establish(ctx, config.Folder)
	}
	if err != nil {
		return nil, fmt.Errorf("%q is strict, but not ready: %w; see `ficus strict status`", at, err)
	}
	for _, status := range at.Strict.Statuses() {
		if status.Charter.Folder == config.Folder {
			return folderOf(at, status), nil
		}
	}
	return nil, fmt.Errorf("another node has just made %q optimistic again", at)
}

func findVoters(at volumes.Location, names [][]byte) (ids []api.MemberID, err error) {
	for _, name := range names {
		members := slices.DeleteFunc(slices.Clone(at.Replica.Members()), func(m api.Member) bool {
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

// reachVoters syncs with the peers, and fails unless every voter was reached.
func (h StrictHandler) reachVoters(ctx context.Context, at volumes.Location, voters []api.MemberID) error {
	results, err := h.Mesh.Sync(ctx, at.Replica.Volume(), 0, nil)
	for _, result := range results {
		if result.Err != nil && slices.Contains(voters, result.Member.ID) {
			return rpc.Error(api.ErrUnreachable, fmt.Sprintf("every voter must be in reach, and %q is not: %v", result.Member.Name, result.Err))
		}
	}
	return err
}

func checkCanBeStrict(ctx context.Context, at volumes.Location, id api.ObjectID) error {
	for _, other := range strictFolders(at) {
		if path, removed := at.StrictPath(other.Charter); !removed && path != at.Path {
			return fmt.Errorf("%q would be inside or around the strict folder %q; `ficus strict off` ends that", at, at.At(path))
		}
	}
	if at.Replica.IsLocal(id) {
		return fmt.Errorf("%q is local; `ficus policy check` says why", at)
	}
	var local []string
	err := at.Replica.Survey(ctx, id, func(file *physical.Placed) {
		if file.Local && len(local) <= text.MaxListed {
			local = append(local, file.Path)
		}
	})
	if err != nil {
		return err
	} else if local != nil {
		return fmt.Errorf("%q has local files (%s), and a strict folder shares all that is in it; move them out first", at, text.List(local))
	}
	conflicts, err := at.Replica.Conflicts()
	if slices.ContainsFunc(conflicts, func(c api.Conflict) bool { return at.Covers(c.Path) || at.IsPartOf(&c) }) {
		return fmt.Errorf("in %q %w; run `ficus resolve`", at, api.ErrConflict)
	}
	return err
}

func (h StrictHandler) StrictOff(ctx context.Context, request *control.StrictRequest) (*control.Empty, error) {
	at, err := h.Volumes.Locate(request.GetTarget())
	if err != nil {
		return nil, err
	}
	for _, status := range strictFolders(at) {
		if path, removed := at.StrictPath(status.Charter); path == at.Path {
			if err := at.Strict.Revoke(status.Charter.Folder, request.GetForce() || removed); err != nil {
				return nil, fmt.Errorf("%w; if that is for good, --force goes ahead without the latest work", at.WrapError(err))
			}
			_, err := h.Mesh.Sync(ctx, at.Replica.Volume(), 0, nil)
			return &control.Empty{}, err
		}
	}
	return nil, fmt.Errorf("%q is not a strict folder; `ficus strict status` lists them", at)
}

func (h StrictHandler) StrictStatus(_ context.Context, target *control.Target) (*control.StrictFolders, error) {
	scope, err := h.Volumes.Scope(target)
	list := &control.StrictFolders{}
	for _, at := range scope {
		list.Folders = append(list.Folders, Describe(at)...)
	}
	return list, err
}

// Describe returns the status of the strict folders at, below or around a location.
func Describe(at volumes.Location) (folders []*control.StrictFolder) {
	for _, status := range strictFolders(at) {
		folders = append(folders, folderOf(at, status))
	}
	return folders
}

// strictFolders lists the strict folders at or below a location, and the one that it lies in.
func strictFolders(at volumes.Location) (found []strict.Status) {
	for _, status := range at.Strict.Statuses() {
		if path, _ := at.StrictPath(status.Charter); at.Covers(path) || at.Under(path) {
			found = append(found, status)
		}
	}
	slices.SortFunc(found, func(a, b strict.Status) int { return cmp.Compare(a.Charter.Path, b.Charter.Path) })
	return found
}

func folderOf(at volumes.Location, status strict.Status) *control.StrictFolder {
	path, removed := at.StrictPath(status.Charter)
	m := &control.StrictFolder{
		Path: []byte(at.At(path).String()), Removed: removed, Fresh: status.Charter.Fresh, Voters: at.MemberNames(status.Voters), View: at.MemberNames(status.View),
		InView: status.InView, LocksLost: status.LocksLost, Messages: status.Calls, Commands: status.Commands,
	}
	if status.Leader != 0 {
		m.Leader = at.MemberNames([]api.MemberID{status.Leader})[0]
	}
	holding := func(h strict.Holder, deep bool) *control.Holding {
		path, _ := at.FolderPath(h.Object, path)
		return &control.Holding{Node: at.MemberNames([]api.MemberID{h.Member})[0], Path: []byte(at.At(path).String()), Deep: deep}
	}
	for _, p := range status.Primaries {
		m.Primaries = append(m.Primaries, holding(p.Holder, p.Deep))
	}
	for _, lock := range status.Locks {
		m.Locks = append(m.Locks, holding(lock, false))
	}
	return m
}
