package physical

import (
	"time"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
)

const (
	// historyAge is how long replaced and removed content is kept.
	historyAge = 30 * 24 * time.Hour
	// historyShare is the part of the disk, in percent, that history may take.
	historyShare = 10
)

// Events visits the log after a given event, oldest first, until visit refuses.
func (r *Replica) Events(after api.EventID, visit func(api.Event) bool) error {
	return r.tree.Events(after, visit)
}

// LastEvent returns the latest event's id, and a channel that the next one closes.
func (r *Replica) LastEvent() (api.EventID, <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.logged == nil {
		r.logged = make(chan struct{})
	}
	return r.tree.LastEvent(), r.logged
}

// dropOldEvents drops events from the start of the log for as long as old agrees.
func (r *Replica) dropOldEvents(old func(api.Event) bool) (dropped int, err error) {
	var ids []api.EventID
	err = r.Events(0, func(event api.Event) bool {
		if !old(event) {
			return false
		}
		ids = append(ids, event.ID)
		return true
	})
	if err != nil {
		return 0, err
	}
	return len(ids), r.dropEvents(ids)
}

func (r *Replica) dropEvents(ids []api.EventID) error {
	for len(ids) > 0 {
		step := ids[:min(len(ids), 1024)]
		ids = ids[len(step):]
		// Not update: that would look for room, which is what we are making.
		if err := r.table.Room(0, kv.Relief); err != nil {
			return err
		}
		r.mu.Lock()
		err := r.updateLocked(func(tx *tree.Tx) error {
			for _, id := range step {
				tx.DropEvent(id)
			}
			return nil
		})
		r.mu.Unlock()
		if err != nil {
			return err
		}
		r.upkeep.dropped.Add(int64(len(step)))
	}
	return nil
}

// TrimHistory drops the events, and so the replaced content, older than keep.
func (r *Replica) TrimHistory(keep time.Duration) error {
	_, err := r.dropOldEvents(func(event api.Event) bool { return keep == 0 || time.Duration(r.now()-event.Time) > keep })
	return err
}

// halveHistory drops the older half, by size, of the content in history. It
// reports false if there was none.
func (r *Replica) halveHistory() (bool, error) {
	var total, seen int64
	err := r.Events(0, func(event api.Event) bool {
		total += goneBytes(event)
		return true
	})
	if err != nil || total == 0 {
		return false, err
	}
	_, err = r.dropOldEvents(func(event api.Event) bool {
		old := seen <= total/2
		seen += goneBytes(event)
		return old
	})
	return err == nil, err
}

func goneBytes(event api.Event) (bytes int64) {
	for _, ref := range goneRefs(event) {
		if !ref.IsHole() {
			bytes += min(ref.Size, 1<<40) // sparse files must not overflow the sum
		}
	}
	return bytes
}

func goneRefs(event api.Event) (refs []api.Ref) {
	for i := range event.Gone.Contents {
		refs = append(refs, event.Gone.Contents[i].Refs()...)
	}
	return refs
}
