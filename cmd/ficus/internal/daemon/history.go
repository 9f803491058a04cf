package daemon

import (
	"fmt"
	"slices"

	"ficus/cmd/ficus/internal/control"
)

func (d *daemon) History(target *control.Target, stream control.Control_HistoryServer) error {
	at, err := d.locate(target)
	if err != nil {
		return err
	}
	history, err := at.replica.History(at.path)
	if err != nil {
		return at.WrapError(err)
	}
	if _, _, err := at.Find(); err != nil && len(history) == 0 {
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
