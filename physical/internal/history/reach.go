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

// Coverage says since when the log is complete. Events are numbered, so a gap shows that some
// were lost unrecorded, to damage or to the first release's trimming.
type Coverage struct {
	Since api.Time
	// Checked is the last event that has been checked for a gap before it.
	Checked api.EventID
}

func (r *Coverage) checkGap(event *api.Event) {
	if event.ID <= r.Checked {
		return
	}
	if event.ID != r.Checked+1 {
		// People give whole seconds, and must be able to name a time before this event.
		r.Since = max(r.Since, event.Time-api.Time(time.Second))
	}
	r.Checked = event.ID
}

// Check returns the coverage after checking at most limit further events, or all with a limit of 0.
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
			r.Since = min(r.Since, event.Time-1) // the member may have been admitted again since
		}
		r.checkGap(&event)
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

// lastDrop records the last time that versions were dropped to free disk space.
type lastDrop struct {
	At api.Time
	// Through is when the latest version dropped in that way had ended.
	Through api.Time
}

// StartAt makes history start now. It is for a transaction that changes the tree without logging.
func StartAt(tx *tree.Tx, now api.Time) {
	value, _ := binary.Append(nil, binary.BigEndian, Coverage{Since: now, Checked: tx.LastEvent}) // it has a fixed size
	tx.KV.Set(settings.Prefix+reachSetting, value)
}

// Reach says how far back a replica's history goes.
type Reach struct {
	// Since is the earliest time that a restore can go back to.
	Since api.Time
	// CutAt is when versions were last dropped to free disk space, or zero if all of those would
	// have expired by now. The versions that ended after CutThrough were not dropped.
	CutAt, CutThrough api.Time
}

// Reach says how far back history goes. It is cheap.
func (l *Log) Reach() (Reach, error) {
	reach, err := l.Coverage(1)
	last, cutErr := settings.ReadRecord[lastDrop](&l.Replica.Local, cutSetting)
	if last.Through <= reach.Since {
		last = lastDrop{}
	}
	return Reach{reach.Since, last.At, last.Through}, errors.Join(err, cutErr)
}

// Coverage returns the stored coverage, after checking at most limit further events, or all with 0.
func (l *Log) Coverage(limit int) (Coverage, error) {
	reach, err := settings.ReadRecord[Coverage](&l.Replica.Local, reachSetting)
	if err != nil {
		return reach, err
	}
	return reach.Check(l.Replica, limit)
}
