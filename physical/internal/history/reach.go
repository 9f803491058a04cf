package history

import (
	"encoding/binary"
	"errors"
	"time"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/settings"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/view"
)

// Coverage says from when on the log is complete. Events are numbered, so a gap shows that
// some went without notice: the first release dropped them so, and damage can.
type Coverage struct {
	Since api.Time
	// Checked is the event up to which Since allows for gaps.
	Checked api.EventID
}

func (r *Coverage) pass(event *api.Event) {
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
func (r Coverage) Check(replica *core.Replica, limit int) (Coverage, error) {
	var last api.EventID
	err := replica.View(func(tx *view.Tx) error {
		if last = tx.LastEvent; r == (Coverage{}) {
			r.Since = view.Joined(tx)
		}
		return nil
	})
	if err != nil {
		return r, err
	}
	ended := true
	err = replica.Tree.Events(r.Checked, func(event api.Event) bool {
		if event.ID == 1 && ChangesTree(&event) {
			r.Since = min(r.Since, event.Time-1) // it may have been admitted again since
		}
		r.pass(&event)
		limit--
		ended = limit != 0
		return ended
	})
	if ended && r.Checked < last {
		r = Coverage{Since: api.TimeOf(replica.Tree.Now()), Checked: last}
	}
	return r, err
}

const (
	reachSetting = "physical/reach"
	cutSetting   = "physical/cut"
)

// cut is the last time that history gave way for room.
type cut struct {
	At api.Time
	// Through is when the latest version that it has given up so had ended.
	Through api.Time
}

// Begin is for a transaction that changes the tree without a word in the log.
func Begin(tx *tree.Tx, now api.Time) {
	value, _ := binary.Append(nil, binary.BigEndian, Coverage{Since: now, Checked: tx.LastEvent}) // it has a fixed size
	tx.KV.Set(settings.Prefix+reachSetting, value)
}

// Reach says how far back a replica's history goes.
type Reach struct {
	// Since is the earliest time that a restore can go back to.
	Since api.Time
	// CutAt is when history last gave way for room, and zero if all that it lost so has expired
	// anyway. The versions that ended after CutThrough were spared.
	CutAt, CutThrough api.Time
}

// Reach is cheap.
func (l *Log) Reach() (Reach, error) {
	reach, err := l.Coverage(1)
	last, cutErr := settings.ReadRecord[cut](&l.Replica.Local, cutSetting)
	if last.Through <= reach.Since {
		last = cut{}
	}
	return Reach{reach.Since, last.At, last.Through}, errors.Join(err, cutErr)
}

// Coverage looks at so many of the events that it has not yet, or with 0 at all.
func (l *Log) Coverage(limit int) (Coverage, error) {
	reach, err := settings.ReadRecord[Coverage](&l.Replica.Local, reachSetting)
	if err != nil {
		return reach, err
	}
	return reach.Check(l.Replica, limit)
}
