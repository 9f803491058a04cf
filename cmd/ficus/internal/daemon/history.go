package daemon

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/physical"
	"ficus/vv"
)

func (d *daemon) History(target *control.Target, stream control.Control_HistoryServer) error {
	at, err := d.locate(target)
	if err != nil {
		return err
	}
	history, err := at.replica.History(at.path)
	if err != nil {
		return at.explain(err)
	}
	if _, _, err := at.walk(); err != nil && len(history) == 0 {
		return fmt.Errorf("%w, now or in this node's history", err)
	}
	for some := range slices.Chunk(history, 256) {
		batch := &control.Revisions{}
		for i := range some {
			revision := &control.Revision{Path: []byte(some[i].Path), Version: versionOf(&some[i].Version)}
			if some[i].Ended.ID != 0 {
				revision.Ended = eventOf(at.dir(), &some[i].Ended)
			}
			batch.Revisions = append(batch.Revisions, revision)
		}
		if err := stream.Send(batch); err != nil {
			return err
		}
	}
	return nil
}

func (d *daemon) Restore(request *control.RestoreRequest, stream control.Control_RestoreServer) error {
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return err
	}
	defer at.shown()
	report, failed := newReporter(stream.Send), 0
	var done api.Progress
	restoring := physical.Restoring{Path: at.path, Report: func(path string, err error) {
		if path = filepath.Join(at.dir(), path); err != nil {
			failed++
			report.warn(fmt.Sprintf("%q: %v", path, err))
			return
		}
		if done.Objects++; done.Objects <= control.ListedRestores {
			report.step(&control.Step{Restored: []byte(path)})
		}
		report.progress(done)
	}}
	if request.At != nil {
		restoring.At = new(api.Time(request.GetAt()))
	}
	if request.GetVersion() != "" {
		if restoring.Version, err = vv.ParseStamp(request.GetVersion()); err != nil {
			return fmt.Errorf("%w; `ficus history` lists them", err)
		}
	}
	switch err := at.exclusively(func() error { return at.replica.Restore(stream.Context(), restoring) }); {
	case errors.Is(err, api.ErrNotFound):
		return fmt.Errorf("nothing to restore: %w; `ficus history` shows what there is", at.explain(err))
	case err != nil:
		return at.explain(err)
	case failed > 0:
		return fmt.Errorf("%d could not be restored; the other %d were", failed, done.Objects)
	}
	return report.copied(done, nil)
}
