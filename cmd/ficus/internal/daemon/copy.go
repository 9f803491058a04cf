package daemon

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"ficus/api"
	"ficus/cmd/ficus/internal/bulk"
	"ficus/cmd/ficus/internal/control"
	"ficus/graft"
	"ficus/logical"
	"ficus/physical"
	"ficus/volume/policy"
)

// mountDirs lists where this node's volumes are or would be mounted, bind mounts included.
func mountDirs(vols []*Volume, onlyMounted bool) (dirs []string, err error) {
	for _, vol := range vols {
		if vol.mounted() != nil {
			binds, bindsErr := logical.Binds(vol.dir())
			dirs, err = append(dirs, binds...), errors.Join(err, bindsErr)
		} else if vol.dir() != "" && !onlyMounted {
			dirs = append(dirs, vol.dir())
		}
	}
	return dirs, err
}

// checkOutside refuses a path in one of our mounts: a process that waits for
// itself may wait for ever, and a copy into its own source never ends.
func (d *daemon) checkOutside(outside string) error {
	dirs, err := mountDirs(d.All(), true)
	if slices.ContainsFunc(dirs, func(dir string) bool { _, inside := within(dir, outside); return inside }) {
		return fmt.Errorf("%q is in a mounted volume; copy between volumes with cp -a", outside)
	}
	return err
}

func newJob(vols []*Volume, vol *Volume, report *reporter) *bulk.Job {
	return &bulk.Job{Replica: vol.replica, Progress: report.progress, Warn: report.warn, Grafted: func(id api.VolumeID) *physical.Replica {
		if child := volumeByID(vols, id); child != nil {
			return child.replica
		}
		return nil
	}}
}

func (r *reporter) copied(done api.Progress, err error) error {
	if err == nil {
		r.step(&control.Step{Copied: &control.Copied{Objects: done.Objects, Bytes: done.Bytes}})
	}
	return err
}

func (d *daemon) Import(request *control.CopyRequest, stream control.Control_ImportServer) error {
	d.writeMu.RLock()
	defer d.writeMu.RUnlock()
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return err
	}
	if err := d.checkOutside(string(request.GetOutside())); err != nil {
		return err
	}
	return at.exclusively(func() error {
		return d.importTree(stream.Context(), string(request.GetOutside()), at, false, stream.Send)
	})
}

func (d *daemon) importTree(ctx context.Context, src string, at location, fresh bool, send func(*control.Step) error) error {
	vols, report := d.All(), newReporter(send)
	defer func() {
		for _, vol := range vols {
			vol.RefreshMounts()
		}
	}()
	dir, created, err := at.replica.MakeFolder(at.path)
	if err != nil {
		return at.WrapError(err)
	}
	job := newJob(vols, at.Volume, report)
	job.Home = d.Home
	if job.Skip, err = mountDirs(vols, false); err != nil {
		return err
	}
	job.Control = func(replica *physical.Replica, id api.ObjectID, work func() error) error {
		layer := volumeByID(vols, replica.Volume()).strict
		// The caller has control of the one that the import began in.
		if charter, found, err := layer.Charter(id); err != nil {
			return err
		} else if found && charter.Folder == id && (replica != at.replica || id != dir) {
			return layer.Exclusively(id, work)
		}
		return work()
	}
	return report.copied(job.Import(ctx, src, dir, fresh || created))
}

func (d *daemon) Export(request *control.CopyRequest, stream control.Control_ExportServer) error {
	if err := d.checkOutside(string(request.GetOutside())); err != nil {
		return err
	}
	return export(stream.Context(), d.All(), request, stream.Send)
}

func export(ctx context.Context, vols []*Volume, request *control.CopyRequest, send func(*control.Step) error) error {
	at, err := locate(vols, request.GetTarget())
	if err != nil {
		return err
	}
	_, dir, err := at.Find()
	if err != nil {
		return err
	} else if dir.Kind != api.KindDir {
		return at.WrapError(api.ErrNotDir)
	}
	if into, err := locateMount(vols, &control.Target{Path: request.GetOutside()}); err == nil {
		return fmt.Errorf("files in %q would keep its volume from mounting; export to another folder", into.dir())
	}
	report := newReporter(send)
	job := newJob(vols, at.Volume, report)
	if at.strict != nil { // a daemon runs
		job.Visit = func(inside string) (api.Files, api.Stat, error) { return visit(vols, request.GetTarget(), inside) }
	}
	return report.copied(job.Export(ctx, dir.ID, string(request.GetOutside())))
}

// visit enters a graft below a target as its mount would.
func visit(vols []*Volume, target *control.Target, inside string) (api.Files, api.Stat, error) {
	mount, err := locateMount(vols, target)
	if err != nil {
		return nil, api.Stat{}, err
	}
	files, stat := mount.volume.Namespace(), api.Stat{ID: api.Root}
	for name := range strings.SplitSeq(path.Join(mount.path, inside), "/") {
		if stat, err = files.Lookup(api.Place{Parent: stat.ID, Name: name}); err != nil {
			return nil, stat, err
		}
	}
	_, err = files.ReadDir(stat.ID, "", 1)
	return files, stat, err
}

// ExportStopped is Export for when no daemon runs. It needs no FUSE and no network.
func ExportStopped(ctx context.Context, home string, request *control.CopyRequest, send func(*control.Step) error) error {
	return withStopped(home, func(_ *physical.Store, vols []*Volume) error { return export(ctx, vols, request, send) })
}

// withStopped opens a home's volumes in this process, for as long as work takes.
func withStopped(home string, work func(*physical.Store, []*Volume) error) (err error) {
	if err := physical.CheckFormat(home); err != nil {
		return err
	}
	if !physical.Exists(home) {
		return fmt.Errorf("there is no Ficus store in %q; set FICUS_HOME or --home to the folder that has it", home)
	}
	store, err := physical.Open(home, physical.Options{Manual: true, Placer: policy.Place})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	var vols []*Volume
	grafts := graft.NewNode(graft.Options{})
	for _, replica := range store.Replicas() {
		vol, err := loadVolume(replica)
		if err != nil {
			return err
		}
		vol.addToGrafts(grafts)
		vols = append(vols, vol)
	}
	return work(store, vols)
}
