package physical

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"ficus/api"
	"ficus/physical/internal/history"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/vv"
)

const (
	retentionSetting = "physical/retention"
	reachSetting     = "physical/reach"
	cutSetting       = "physical/cut"
)

// Retention says how much history a node keeps.
type Retention struct {
	Age time.Duration
	// Percent is the part of the disk that history keeps when other programs need the room.
	Percent int
}

var defaultRetention = Retention{Age: 30 * 24 * time.Hour, Percent: 10}

// Retention returns the node's setting.
func (s *Store) Retention() (Retention, error) {
	value, err := s.Setting(retentionSetting)
	if len(value) != 9 {
		return defaultRetention, err
	}
	return Retention{Age: time.Duration(binary.BigEndian.Uint64(value)), Percent: int(value[8])}, nil
}

// SetRetention applies the share at once, and the age at each volume's next sweep, which
// it brings forward.
func (s *Store) SetRetention(retention Retention) error {
	err := s.SetSetting(retentionSetting, append(binary.BigEndian.AppendUint64(nil, uint64(retention.Age)), byte(retention.Percent)))
	for _, r := range s.Replicas() {
		err = errors.Join(err, r.QueueSetting(sweptSetting, nil))
	}
	s.keepToShare()
	return err
}

// mergeBases returns a test for the events that hold the base of a conflict, or of
// one that a member could still bring.
func (r *Replica) mergeBases() (func(*api.Event) bool, error) {
	conflicts, err := r.Conflicts()
	forks := map[vv.Stamp]bool{}
	for i := range conflicts {
		for _, fork := range conflicts[i].Forks() {
			forks[fork] = true
		}
	}
	forkable := r.hooks.Load().Forkable
	return func(event *api.Event) bool {
		return slices.ContainsFunc(event.Gone.Contents, func(c api.Content) bool {
			return forks[c.Stamp] || forks[c.Alias] || forkable != nil && forkable(c.Stamp, event.By)
		})
	}, err
}

func (r *Replica) expireHistory() (err error) {
	retention := defaultRetention
	if r.store != nil {
		if retention, err = r.store.Retention(); err != nil {
			return err
		}
	}
	return r.TrimHistory(retention.Age)
}

// TrimHistory drops the events, and so the replaced content, older than keep, and
// thins out the rest. Merge bases stay.
func (r *Replica) TrimHistory(keep time.Duration) error {
	r.upkeep.trimming.Lock()
	defer r.upkeep.trimming.Unlock()
	isBase, err := r.mergeBases()
	if err != nil {
		return err
	}
	log, settled := logOf(r), r.Standing().Collected
	trim := history.Trim{Now: r.now(), Keep: keep, IsBase: isBase, Settled: func(event *api.Event) bool { return settled.Has(event.By) }}
	plan, err := trim.Plan(log.Replica)
	if err != nil {
		return err
	}
	reach, err := log.reach(0)
	if err != nil {
		return err
	}
	// First, so that no crash leaves a gap that it does not allow for.
	reach.Since = max(reach.Since, plan.Expired)
	if err := queueRecord(&r.settings, reachSetting, reach); err != nil {
		return err
	}
	return errors.Join(log.forget(plan.Thinned, true), log.forget(plan.Dropped, false))
}

// cut is the last time that history gave way for room.
type cut struct {
	At api.Time
	// Through is when the latest version that it has given up so had ended.
	Through api.Time
}

// readRecord leaves a record as it is if it was never set.
func readRecord[T history.Reach | cut](from *settings, key string) (record T, err error) {
	value, err := from.Setting(key)
	if len(value) > 0 {
		_, err = binary.Decode(value, binary.BigEndian, &record)
	}
	return record, err
}

func queueRecord[T history.Reach | cut](to *settings, key string, record T) error {
	value, err := binary.Append(nil, binary.BigEndian, record)
	if err != nil {
		return err
	}
	return to.QueueSetting(key, value)
}

// beginHistory is for a transaction that changes the tree without a word in the log.
func beginHistory(tx *tree.Tx, now api.Time) {
	value, _ := binary.Append(nil, binary.BigEndian, history.Reach{Since: now, Checked: tx.LastEvent}) // it has a fixed size
	tx.KV.Set(settingPrefix+reachSetting, value)
}

// Reach says how far back a replica's history goes.
type Reach struct {
	// Since is the earliest time that a restore can go back to.
	Since api.Time
	// CutAt is when history last gave way for room, and zero if all that it lost so has expired
	// anyway. The versions that ended after CutThrough were spared.
	CutAt, CutThrough api.Time
}

// ReachOf is cheap.
func ReachOf(r *Replica) (Reach, error) {
	reach, err := logOf(r).reach(1)
	last, cutErr := readRecord[cut](&r.settings, cutSetting)
	if last.Through <= reach.Since {
		last = cut{}
	}
	return Reach{reach.Since, last.At, last.Through}, errors.Join(err, cutErr)
}

// eventLog is a replica as package history sees it.
type eventLog struct {
	history.Replica
	replica *Replica
}

func logOf(r *Replica) eventLog { return eventLog{history.Replica{Tree: r.tree, View: r.view}, r} }

// reach looks at so many of the events that it has not yet, or with 0 at all.
func (l eventLog) reach(limit int) (history.Reach, error) {
	reach, err := readRecord[history.Reach](&l.replica.settings, reachSetting)
	if err != nil {
		return reach, err
	}
	return reach.Check(l.Replica, limit)
}

func (l eventLog) forget(ids []api.EventID, keepEvents bool) error {
	r := l.replica
	for step := range slices.Chunk(ids, 1024) {
		// Not update: that would look for room, which is what we are making.
		if err := r.table.Room(0, kv.Relief); err != nil {
			return err
		}
		r.mu.Lock()
		err := r.updateLocked(txOptions{}, func(tx *tree.Tx) error {
			for _, id := range step {
				tx.ForgetEvent(id, keepEvents)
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

func goneRefs(event api.Event) []api.Ref { return history.Refs(&event) }
