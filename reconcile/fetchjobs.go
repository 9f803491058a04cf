package reconcile

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"sync"
	"time"

	"ficus/api"
)

const (
	// sinceSetting keeps deadlines across a restart.
	sinceSetting = "reconcile/since"
	// assumedRate, in bytes a second, is used to start a transfer early enough for its deadline.
	assumedRate = 1 << 20
)

// fetchJob is the content that this replica lacks under one policy. It is fetched all at once,
// so that a file saved many times within the policy's delay is transferred once.
type fetchJob struct {
	policy   api.PolicyID
	within   time.Duration
	due      time.Time
	versions []api.Content
	bytes    int64
}

// deadlines remembers since when each policy has had something to fetch. Counting from the
// latest save would not do: a file that is saved all the time would never be due.
type deadlines struct {
	sync.Mutex
	since map[api.PolicyID]api.Time // nil until it is loaded
}

// fetchJobs lists the content that policies have delayed, the shortest delay first.
func (r *Replicator) fetchJobs() ([]*fetchJob, error) {
	d := &r.deadlines
	d.Lock()
	defer d.Unlock()
	if d.since == nil {
		value, err := r.replica.Setting(sinceSetting)
		if err != nil {
			return nil, err
		}
		if json.Unmarshal(value, &d.since) != nil || d.since == nil {
			d.since = map[api.PolicyID]api.Time{} // the versions' own times will do
		}
	}
	status, now := r.replica.Status(), api.TimeOf(r.options.Now())
	byPolicy, since := map[api.PolicyID]*fetchJob{}, map[api.PolicyID]api.Time{}
	for _, version := range status.Missing {
		rule, deferred := status.FetchRules[version.Stamp]
		if !deferred {
			continue
		}
		e := byPolicy[rule.Policy]
		if e == nil {
			e = &fetchJob{policy: rule.Policy, within: rule.Within}
			byPolicy[rule.Policy], since[rule.Policy] = e, min(now, cmp.Or(d.since[rule.Policy], now))
		}
		e.versions, e.bytes = append(e.versions, version), e.bytes+min(version.Data.Size, 1<<40)
		since[rule.Policy] = min(since[rule.Policy], version.Time)
	}
	for id, e := range byPolicy {
		lead := min(max(time.Duration(e.bytes/assumedRate)*time.Second, e.within/10), e.within/2)
		e.due = since[id].Std().Add(e.within - lead)
	}
	jobs := slices.SortedFunc(maps.Values(byPolicy), func(a, b *fetchJob) int {
		return cmp.Or(cmp.Compare(a.within, b.within), a.due.Compare(b.due), cmp.Compare(a.policy, b.policy))
	})
	return jobs, r.saveDeadlines(since)
}

// saveDeadlines is called with r.deadlines locked.
func (r *Replicator) saveDeadlines(since map[api.PolicyID]api.Time) error {
	if maps.Equal(since, r.deadlines.since) {
		return nil
	}
	r.deadlines.since = since
	value, err := json.Marshal(since)
	if err != nil {
		return err
	}
	return r.replica.QueueSetting(sinceSetting, value)
}

// clearDeadline restarts a policy's delay, for whatever was saved while its job ran.
func (r *Replicator) clearDeadline(id api.PolicyID) error {
	r.deadlines.Lock()
	defer r.deadlines.Unlock()
	since := maps.Clone(r.deadlines.since)
	delete(since, id)
	return r.saveDeadlines(since)
}
