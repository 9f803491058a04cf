package mounts

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/bulk"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/logical"
	"ficus/physical"
)

// CopyHandler answers `ficus import` and `export`.
type CopyHandler struct{ Volumes *volumes.Set }

func (h CopyHandler) Import(request *control.CopyRequest, stream control.Control_ImportServer) error {
	defer h.Volumes.BeginWrite()()
	at, err := h.Volumes.Locate(request.GetTarget())
	if err != nil {
		return err
	}
	if err := checkOutside(h.Volumes.All(), string(request.GetOutside())); err != nil {
		return err
	}
	return at.Exclusively(func() error {
		return importTree(stream.Context(), h.Volumes, string(request.GetOutside()), at, false, stream.Send)
	})
}

func importTree(ctx context.Context, set *volumes.Set, src string, at volumes.Location, fresh bool, send func(*control.Step) error) error {
	vols, report := set.All(), rpc.NewReporter(send)
	defer func() {
		for _, vol := range vols {
			vol.RefreshMounts()
		}
	}()
	dir, created, err := at.Replica.MakeFolder(at.Path)
	if err != nil {
		return at.WrapError(err)
	}
	job := newJob(vols, at.Volume, report)
	job.Home = set.Home
	if job.Skip, err = mountDirs(vols, false); err != nil {
		return err
	}
	job.Exclusively = func(replica *physical.Replica, id api.ObjectID, work func() error) error {
		layer := vols.ByID(replica.Volume()).Strict
		// The caller already controls the folder where the import began.
		if config, found, err := layer.ConfigOf(id); err != nil {
			return err
		} else if found && config.Folder == id && (replica != at.Replica || id != dir) {
			return layer.Exclusively(id, work)
		}
		return work()
	}
	done, err := job.Import(ctx, src, dir, fresh || created)
	return sendTotals(report, done, err)
}

func (h CopyHandler) Export(request *control.CopyRequest, stream control.Control_ExportServer) error {
	if err := checkOutside(h.Volumes.All(), string(request.GetOutside())); err != nil {
		return err
	}
	return export(stream.Context(), h.Volumes.All(), request, stream.Send)
}

// ExportStopped is Export for when no daemon runs. It needs no FUSE and no network.
func ExportStopped(ctx context.Context, home string, request *control.CopyRequest, send func(*control.Step) error) error {
	return volumes.WithStopped(home, func(_ *physical.Store, vols volumes.List) error { return export(ctx, vols, request, send) })
}

func export(ctx context.Context, vols volumes.List, request *control.CopyRequest, send func(*control.Step) error) error {
	at, err := vols.Locate(request.GetTarget())
	if err != nil {
		return err
	}
	dir, err := at.FindFolder()
	if err != nil {
		return err
	}
	if into, err := vols.LocateMount(&control.Target{Path: request.GetOutside()}); err == nil {
		return fmt.Errorf("files in %q would keep its volume from mounting; export to another folder", into.MountDir())
	}
	report := rpc.NewReporter(send)
	job := newJob(vols, at.Volume, report)
	if at.Strict != nil { // a daemon runs
		job.OpenRemote = func(inside string) (api.Files, api.Stat, error) {
			return openRemoteGraft(vols, request.GetTarget(), inside)
		}
	}
	done, err := job.Export(ctx, dir, string(request.GetOutside()))
	return sendTotals(report, done, err)
}

// openRemoteGraft enters a graft below a target, as its mount would.
func openRemoteGraft(vols volumes.List, target *control.Target, inside string) (api.Files, api.Stat, error) {
	mount, err := vols.LocateMount(target)
	if err != nil {
		return nil, api.Stat{}, err
	}
	files, stat, err := mount.LookupMounted(path.Join(mount.Path, inside))
	if err == nil {
		_, err = files.ReadDir(stat.ID, "", 1)
	}
	return files, stat, err
}

func newJob(vols volumes.List, vol *volumes.Volume, report *rpc.Reporter) *bulk.Job {
	return &bulk.Job{Replica: vol.Replica, Progress: report.Progress, Warn: report.Warn, Grafted: func(id api.VolumeID) *physical.Replica {
		if child := vols.ByID(id); child != nil {
			return child.Replica
		}
		return nil
	}}
}

// sendTotals reports what a job has copied, unless it failed.
func sendTotals(report *rpc.Reporter, done api.Progress, err error) error {
	if err == nil {
		report.Step(&control.Step{Copied: &control.Copied{Objects: done.Objects, Bytes: done.Bytes}})
	}
	return err
}

// mountDirs lists where this node's volumes are or would be mounted, bind mounts included.
func mountDirs(vols volumes.List, onlyMounted bool) (dirs []string, err error) {
	for _, vol := range vols {
		if vol.Mounted() != nil {
			binds, bindsErr := logical.Binds(vol.MountDir())
			dirs, err = append(dirs, binds...), errors.Join(err, bindsErr)
		} else if vol.MountDir() != "" && !onlyMounted {
			dirs = append(dirs, vol.MountDir())
		}
	}
	return dirs, err
}

// checkOutside refuses a path in one of this node's mounts. The daemon could deadlock on its
// own mount, and a copy into its own source would never end.
func checkOutside(vols volumes.List, outside string) error {
	dirs, err := mountDirs(vols, true)
	if slices.ContainsFunc(dirs, func(dir string) bool { _, inside := volumes.Within(dir, outside); return inside }) {
		return fmt.Errorf("%q is in a mounted volume; copy between volumes with cp -a", outside)
	}
	return err
}
