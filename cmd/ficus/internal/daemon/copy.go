package daemon

import (
	"context"
	"errors"
	"fmt"

	"ficus/api"
	"ficus/cmd/ficus/internal/bulk"
	"ficus/cmd/ficus/internal/control"
	"ficus/graft"
	"ficus/physical"
	"ficus/volume/policy"
)

// checkOutside refuses a path in one of our mounts: a process that waits for
// itself may wait for ever.
func (d *daemon) checkOutside(path string) error {
	if at, err := locateMount(d.allShares(), &control.Target{Path: []byte(path)}); err == nil && at.mounted() != nil {
		return fmt.Errorf("%q is in a mounted volume; copy between volumes with cp -a", path)
	}
	return nil
}

func newJob(s *share, report *reporter) *bulk.Job {
	return &bulk.Job{Replica: s.replica, Progress: report.progress, Warn: report.warn}
}

func (r *reporter) copied(done api.Progress, err error) error {
	if err == nil {
		r.step(&control.Step{Copied: &control.Copied{Objects: done.Objects, Bytes: done.Bytes}})
	}
	return err
}

func (d *daemon) Import(request *control.CopyRequest, stream control.Control_ImportServer) error {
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
	defer at.shown()
	dir, created, err := at.replica.MakeFolder(at.path)
	if err != nil {
		return at.explain(err)
	}
	report := newReporter(send)
	job := newJob(at.share, report)
	job.Skip = []string{d.Home}
	for _, s := range d.allShares() {
		if s.dir() != "" {
			job.Skip = append(job.Skip, s.dir())
		}
	}
	return report.copied(job.Import(ctx, src, dir, fresh || created))
}

func (d *daemon) Export(request *control.CopyRequest, stream control.Control_ExportServer) error {
	if err := d.checkOutside(string(request.GetOutside())); err != nil {
		return err
	}
	return export(stream.Context(), d.allShares(), request, stream.Send)
}

func export(ctx context.Context, shares []*share, request *control.CopyRequest, send func(*control.Step) error) error {
	at, err := locate(shares, request.GetTarget())
	if err != nil {
		return err
	}
	_, dir, err := at.walk()
	if err != nil {
		return err
	} else if dir.Kind != api.KindDir {
		return at.explain(api.ErrNotDir)
	}
	if into, err := locateMount(shares, &control.Target{Path: request.GetOutside()}); err == nil {
		return fmt.Errorf("files in %q would keep its volume from mounting; export to another folder", into.dir())
	}
	report := newReporter(send)
	conflicts, err := at.replica.Conflicts()
	if err != nil {
		report.warn(err.Error())
	}
	for i := range conflicts {
		if c := &conflicts[i]; c.Kind == api.UpdateUpdate && at.covers(c.Path) {
			report.warn(fmt.Sprintf("%q is in conflict; only the version shown here is exported, and `ficus cat --version` gives the others", c.Path))
		}
	}
	job := newJob(at.share, report)
	job.Grafted = func(id api.VolumeID) *physical.Replica {
		if s := shareOf(shares, id); s != nil {
			return s.replica
		}
		return nil
	}
	return report.copied(job.Export(ctx, dir.ID, string(request.GetOutside())))
}

// ExportStopped is Export for when no daemon runs. It needs no FUSE and no network.
func ExportStopped(ctx context.Context, home string, request *control.CopyRequest, send func(*control.Step) error) error {
	return withStopped(home, func(_ *physical.Store, shares []*share) error { return export(ctx, shares, request, send) })
}

// withStopped opens a home's volumes in this process, for as long as work takes.
func withStopped(home string, work func(*physical.Store, []*share) error) (err error) {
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
	var shares []*share
	grafts := graft.NewNode(graft.Options{})
	for _, replica := range store.Replicas() {
		s, err := loadShare(replica)
		if err != nil {
			return err
		}
		s.offer(grafts)
		shares = append(shares, s)
	}
	return work(store, shares)
}
