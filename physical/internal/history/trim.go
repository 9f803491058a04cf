package history

import (
	"errors"
	"slices"
	"time"

	"ficus/api"
	"ficus/physical/internal/settings"
	"ficus/physical/internal/tree"
	"ficus/vv"
)

// MergeBases returns a test for the events that hold the base of a conflict, or of
// one that a member could still bring.
func (l *Log) MergeBases() (func(*api.Event) bool, error) {
	conflicts, err := l.Replica.Conflicts()
	forks := map[vv.Stamp]bool{}
	for i := range conflicts {
		for _, fork := range conflicts[i].Forks() {
			forks[fork] = true
		}
	}
	forkable := l.Replica.Hooks.Load().Forkable
	return func(event *api.Event) bool {
		return slices.ContainsFunc(event.Gone.Contents, func(c api.Content) bool {
			return forks[c.Stamp] || forks[c.Alias] || forkable != nil && forkable(c.Stamp, event.By)
		})
	}, err
}

// TrimHistory drops the events, and so the replaced content, older than keep, and
// thins out the rest. Merge bases stay.
func (l *Log) TrimHistory(keep time.Duration) error {
	l.trimming.Lock()
	defer l.trimming.Unlock()
	isBase, err := l.MergeBases()
	if err != nil {
		return err
	}
	stable := l.Replica.Status().Collected
	trim := trimRules{Now: l.Replica.Now(), Keep: keep, IsBase: isBase, Stable: func(event *api.Event) bool { return stable.Has(event.By) }}
	plan, err := trim.Plan(l.Replica)
	if err != nil {
		return err
	}
	reach, err := l.Coverage(0)
	if err != nil {
		return err
	}
	// Save the coverage first, so that a crash cannot leave a gap in the log that it does not cover.
	reach.Since = max(reach.Since, plan.Expired)
	if err := settings.QueueRecord(&l.Replica.Local, reachSetting, reach); err != nil {
		return err
	}
	return errors.Join(l.forget(plan.Thinned, true), l.forget(plan.Dropped, false))
}

func (l *Log) forget(ids []api.EventID, keepEvents bool) error {
	r := l.Replica
	for step := range slices.Chunk(ids, 1024) {
		err := r.UpdateNoReclaim(func(tx *tree.Tx) error {
			for _, id := range step {
				tx.ForgetEvent(id, keepEvents)
			}
			return nil
		})
		if err != nil {
			return err
		}
		r.Dropped.Add(int64(len(step)))
	}
	return nil
}

// DropVersions drops the contents of some versions. It keeps their events, so that a restore
// can say what it lacks.
func (l *Log) DropVersions(versions []*Candidate) error {
	last, err := settings.ReadRecord[lastDrop](&l.Replica.Local, cutSetting)
	var ids []api.EventID
	for _, version := range versions {
		ids, last.Through = append(ids, version.Events...), max(last.Through, version.Latest)
	}
	if last.At = l.Replica.Now(); err == nil {
		err = settings.QueueRecord(&l.Replica.Local, cutSetting, last)
	}
	if err != nil {
		return err
	}
	l.Replica.Options.Log.Warn("the disk is short, so history gives way", "volume", l.Replica.ID, "versions", len(ids))
	return l.forget(ids, true)
}
