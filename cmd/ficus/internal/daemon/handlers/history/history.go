// Package history handles the commands that show a volume's log and earlier versions, and
// that restore them.
package history

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
)

// recentEvents is how many past events a followed log starts with.
const recentEvents = 10

// HistoryHandler answers `ficus history`, `log` and `restore`.
type HistoryHandler struct{ Volumes *volumes.Set }

func (h HistoryHandler) History(target *control.Target, stream control.Control_HistoryServer) error {
	at, err := h.Volumes.Locate(target)
	if err != nil {
		return err
	}
	history, err := at.Replica.History(at.Path)
	if err != nil {
		return at.WrapError(err)
	}
	if _, _, err := at.Find(); err != nil && len(history) == 0 {
		return fmt.Errorf("%w, now or in this node's history", err)
	}
	for some := range slices.Chunk(history, 256) {
		batch := &control.Revisions{}
		for i := range some {
			revision := &control.Revision{Path: []byte(some[i].Path), Version: rpc.VersionOf(&some[i].Version)}
			if some[i].Ended.ID != 0 {
				revision.Ended = eventOf(at.Dir(), &some[i].Ended)
			}
			batch.Revisions = append(batch.Revisions, revision)
		}
		if err := stream.Send(batch); err != nil {
			return err
		}
	}
	return nil
}

func (h HistoryHandler) Log(request *control.LogRequest, stream control.Control_LogServer) error {
	scope, err := h.Volumes.Scope(request.GetTarget())
	if err != nil {
		return err
	}
	var sending sync.Mutex
	send := func(events *control.Events) error {
		sending.Lock()
		defer sending.Unlock()
		return stream.Send(events)
	}
	group, ctx := errgroup.WithContext(stream.Context())
	if !request.GetFollow() {
		group.SetLimit(1)
	}
	for _, at := range scope {
		group.Go(func() error {
			if request.GetFollow() {
				return follow(ctx, at, send)
			}
			var after api.EventID
			if last, _ := at.Replica.LastEvent(); request.GetLast() > 0 {
				after = last - min(last, api.EventID(request.GetLast()))
			}
			_, err := sendEvents(at, after, send)
			return err
		})
	}
	return group.Wait()
}

func follow(ctx context.Context, at volumes.Location, send func(*control.Events) error) (err error) {
	last, _ := at.Replica.LastEvent()
	for last -= min(last, recentEvents); ; {
		_, more := at.Replica.LastEvent()
		// Whoever acts on an event must find the mount showing it.
		last, err = sendEvents(at, last, func(events *control.Events) error {
			at.RefreshMounts()
			return send(events)
		})
		if err != nil {
			return err
		}
		select {
		case <-more:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// sendEvents sends a location's events after a given one, and returns the last.
func sendEvents(at volumes.Location, last api.EventID, send func(*control.Events) error) (api.EventID, error) {
	for {
		batch, size := &control.Events{}, 0
		err := at.Replica.Events(last, func(event api.Event) bool {
			if last = event.ID; event.Kind != api.Inherited && event.Kind != api.Touched && (at.Covers(event.Path) || event.From != "" && at.Covers(event.From)) {
				batch.Events = append(batch.Events, eventOf(at.Dir(), &event))
				size += len(at.Dir()) + len(event.Path) + len(event.From) + 100
			}
			return size < rpc.BatchBytes
		})
		if err != nil || size == 0 {
			return last, err
		}
		if err := send(batch); err != nil {
			return last, err
		}
	}
}

func eventOf(mount string, event *api.Event) *control.Event {
	message := &control.Event{
		Mount: []byte(mount), Time: int64(event.Time), Kind: string(event.Kind), Node: []byte(event.Node),
		Path: []byte(event.Path), From: []byte(event.From), Note: []byte(event.Note),
	}
	for i := range event.Gone.Contents {
		message.Replaced = append(message.Replaced, event.Gone.Contents[i].Stamp.String())
	}
	return message
}
