package daemon

import (
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
)

const (
	batchBytes = 512 << 10
	// recentEvents is how far back a log that is followed begins.
	recentEvents = 10
)

func (d *daemon) Log(request *control.LogRequest, stream control.Control_LogServer) error {
	scope, err := d.scope(request.GetTarget())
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
			if last, _ := at.replica.LastEvent(); request.GetLast() > 0 {
				after = last - min(last, api.EventID(request.GetLast()))
			}
			_, err := sendEvents(at, after, send)
			return err
		})
	}
	return group.Wait()
}

func follow(ctx context.Context, at location, send func(*control.Events) error) (err error) {
	last, _ := at.replica.LastEvent()
	for last -= min(last, recentEvents); ; {
		_, more := at.replica.LastEvent()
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
func sendEvents(at location, last api.EventID, send func(*control.Events) error) (api.EventID, error) {
	for {
		batch, size := &control.Events{}, 0
		err := at.replica.Events(last, func(event api.Event) bool {
			if last = event.ID; event.Kind != api.Inherited && event.Kind != api.Touched && (at.covers(event.Path) || event.From != "" && at.covers(event.From)) {
				batch.Events = append(batch.Events, eventOf(at.dir(), &event))
				size += len(at.dir()) + len(event.Path) + len(event.From) + 100
			}
			return size < batchBytes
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
