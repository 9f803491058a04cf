package physical

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/vv"
)

const retentionSetting = "physical/retention"

// Retention says how much history a node keeps.
type Retention struct {
	Age time.Duration
	// Percent is the part of the disk that each volume's history may take.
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

// SetRetention takes effect at each volume's next sweep, which it brings forward.
func (s *Store) SetRetention(retention Retention) error {
	err := s.SetSetting(retentionSetting, append(binary.BigEndian.AppendUint64(nil, uint64(retention.Age)), byte(retention.Percent)))
	for _, r := range s.Replicas() {
		err = errors.Join(err, r.QueueSetting(sweptSetting, nil))
	}
	return err
}

// spacing is how far apart the kept versions of one path are, at an age.
func spacing(age time.Duration) time.Duration {
	switch {
	case age < time.Hour:
		return 0
	case age < 24*time.Hour:
		return 10 * time.Minute
	case age < 7*24*time.Hour:
		return time.Hour
	}
	return 24 * time.Hour
}

// mergeBases returns a test for the events that hold the base of a conflict, or of
// one that a member could still bring.
func (r *Replica) mergeBases() (func(api.Event) bool, error) {
	conflicts, err := r.Conflicts()
	forks := map[vv.Stamp]bool{}
	for i := range conflicts {
		for _, fork := range conflicts[i].Forks() {
			forks[fork] = true
		}
	}
	forkable := r.hooks.Load().Forkable
	return func(event api.Event) bool {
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
	isBase, err := r.mergeBases()
	if err != nil {
		return err
	}
	// A path's latest entry always stays, so one is thinned only when the next is seen.
	type trail struct {
		kept      api.Time
		candidate api.EventID
	}
	trails, settled, now := map[api.Place]trail{}, r.Standing().Collected, r.now()
	var expired, thinned []api.EventID
	err = r.Events(0, func(event api.Event) bool {
		age := time.Duration(now - event.Time)
		switch {
		case (keep == 0 || age > keep) && !isBase(event):
			expired = append(expired, event.ID)
		case len(event.Gone.Contents) > 0:
			last, known := trails[event.Place]
			if last.candidate != 0 {
				thinned = append(thinned, last.candidate)
			}
			// The losing side of a resolution is no passing state, and nor is a version
			// that another member may be working from.
			passing := len(event.Gone.Contents) == 1 && settled.Has(event.By) && !isBase(event)
			switch {
			case spacing(age) > 0 && known && passing && time.Duration(event.Time-last.kept) < spacing(age):
				trails[event.Place] = trail{last.kept, event.ID}
			case spacing(age) > 0:
				trails[event.Place] = trail{kept: event.Time}
			default:
				delete(trails, event.Place)
			}
		}
		return true
	})
	if err != nil {
		return err
	}
	return errors.Join(r.forget(expired, false), r.forget(thinned, true))
}

func (r *Replica) forget(ids []api.EventID, keepEvents bool) error {
	for step := range slices.Chunk(ids, 1024) {
		// Not update: that would look for room, which is what we are making.
		if err := r.table.Room(0, kv.Relief); err != nil {
			return err
		}
		r.mu.Lock()
		err := r.updateLocked(func(tx *tree.Tx) error {
			for _, id := range step {
				tx.Forget(id, keepEvents)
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

// halveHistory drops the older half, by size, of the content in history. Merge
// bases go last, and only for the sake of a full disk. It reports false if there
// was nothing to drop.
func (r *Replica) halveHistory(diskFull bool) (bool, error) {
	isBase, err := r.mergeBases()
	if err != nil {
		return false, err
	}
	dropped, err := r.dropOlderHalf(isBase)
	if err != nil || dropped || !diskFull {
		return dropped, err
	}
	return r.dropOlderHalf(func(api.Event) bool { return false })
}

func (r *Replica) dropOlderHalf(spare func(api.Event) bool) (bool, error) {
	var ids []api.EventID
	var before []int64 // the bytes in the events before each
	var total int64
	err := r.Events(0, func(event api.Event) bool {
		if !spare(event) {
			ids, before, total = append(ids, event.ID), append(before, total), total+goneBytes(event)
		}
		return true
	})
	if err != nil || total == 0 {
		return false, err
	}
	half, _ := slices.BinarySearch(before, total/2+1)
	err = r.forget(ids[:half], false)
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
