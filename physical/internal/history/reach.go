package history

import (
	"time"

	"ficus/api"
	"ficus/physical/internal/tree/view"
)

// Reach says from when on the log is complete. Events are numbered, so a gap shows that
// some went without notice: the first release dropped them so, and damage can.
type Reach struct {
	Since api.Time
	// Checked is the event up to which Since allows for gaps.
	Checked api.EventID
}

func (r *Reach) pass(event *api.Event) {
	if event.ID <= r.Checked {
		return
	}
	if event.ID != r.Checked+1 {
		// People give whole seconds, and must be able to name a time before this event.
		r.Since = max(r.Since, event.Time-api.Time(time.Second))
	}
	r.Checked = event.ID
}

// Check brings a reach up to date with at most limit further events, or with 0 all.
func (r Reach) Check(replica Replica, limit int) (Reach, error) {
	var last api.EventID
	err := replica.View(func(tx *view.Tx) error {
		if last = tx.LastEvent; r == (Reach{}) {
			r.Since = view.Joined(tx)
		}
		return nil
	})
	if err != nil {
		return r, err
	}
	ended := true
	err = replica.Tree.Events(r.Checked, func(event api.Event) bool {
		if event.ID == 1 && changesTree(&event) {
			r.Since = min(r.Since, event.Time-1) // it may have been admitted again since
		}
		r.pass(&event)
		limit--
		ended = limit != 0
		return ended
	})
	if ended && r.Checked < last {
		r = Reach{Since: api.TimeOf(replica.Tree.Now()), Checked: last}
	}
	return r, err
}
