package reconcile

import (
	"context"
	"encoding/json"
	"maps"
	"time"

	"ficus/api"
	"ficus/reconcile/internal/rules"
	"ficus/volume/policy"
)

const (
	lastSeenSetting = "reconcile/signs"
	// No member is declared lost until this node has itself been connected for a while, or a
	// laptop that wakes would find all others lost.
	maxGrace = 5 * time.Minute
	// The bounds on the time between two checks of the holders.
	minCheckInterval, maxCheckInterval = 250 * time.Millisecond, time.Minute
	// lastSeenSlack is how far the stored times may lag, to save writes.
	lastSeenSlack = 10 * time.Minute
)

// Contact is what the network knows of another member.
type Contact struct {
	Member api.MemberID
	// Answers says that it is connected and well. If not, Last is when it last was.
	Answers bool
	Last    time.Time
}

// failureDetector records when each member was last known to be alive, from a connection or
// from a new report relayed by another member. It sends no messages. Times are wall-clock.
type failureDetector struct {
	lastSeen       map[api.MemberID]api.Time // nil until they are loaded
	serials        map[api.MemberID]rules.Serial
	connectedSince api.Time // since when some member has answered; zero if none does
	checkedAt      api.Time
	saved          api.Time
}

// ReplaceLostHolders notes who is alive, and replaces the lost holders of the policies that
// this member leads. It returns when to call again, or zero if no policy has holders. It is
// not safe for concurrent use.
func (r *Replicator) ReplaceLostHolders(ctx context.Context, contacts []Contact) (again time.Duration, err error) {
	plan := r.Plan()
	for _, e := range plan.Entries {
		if interval := min(max(e.SilenceLimit()/8, minCheckInterval), maxCheckInterval); len(e.Copies)+len(e.On) > 0 && (again == 0 || interval < again) {
			again = interval
		}
	}
	if again == 0 {
		return 0, nil
	}
	v, now := &r.failureDetector, api.TimeOf(r.options.Now())
	if err := r.observe(contacts, now); err != nil || v.connectedSince == 0 || time.Duration(now-v.connectedSince) < min(4*again, maxGrace) {
		return again, err
	}
	silent := func(member api.MemberID, long time.Duration) bool {
		return time.Duration(now-v.lastSeen[member]) >= long
	}
	changes := plan.Reassign(silent, func(e *policy.Entry) (bytes int64) {
		if err == nil {
			bytes, err = r.bytesUnder(ctx, e.ID)
		}
		return bytes
	})
	// Counting bytes takes a while, in which the plan may have changed.
	if err != nil || len(changes) == 0 || r.Plan() != plan {
		return again, err
	}
	return again, r.replica.SetLedger(changes)
}

func (r *Replicator) observe(contacts []Contact, now api.Time) error {
	v := &r.failureDetector
	if v.lastSeen == nil {
		value, err := r.replica.Setting(lastSeenSetting)
		if err != nil {
			return err
		}
		if v.serials = map[api.MemberID]rules.Serial{}; json.Unmarshal(value, &v.lastSeen) != nil || v.lastSeen == nil {
			v.lastSeen = map[api.MemberID]api.Time{}
		}
	}
	answered, known := false, len(v.lastSeen)
	for _, c := range contacts {
		serial := r.lastReports()[c.Member].Serial
		before, looked := v.serials[c.Member]
		seenAt, seen := v.lastSeen[c.Member]
		if !c.Last.IsZero() {
			seenAt = max(seenAt, api.TimeOf(c.Last))
		}
		if c.Answers || !seen || looked && serial != before {
			seenAt = now
		}
		v.lastSeen[c.Member], v.serials[c.Member], answered = min(seenAt, now), serial, answered || c.Answers
	}
	if slept := time.Duration(now-v.checkedAt).Abs() > 3*maxCheckInterval; !answered {
		v.connectedSince = 0
	} else if slept || v.connectedSince == 0 {
		v.connectedSince = now
	}
	if v.checkedAt = now; len(v.lastSeen) == known && time.Duration(now-v.saved).Abs() < lastSeenSlack {
		return nil
	}
	maps.DeleteFunc(v.lastSeen, func(id api.MemberID, _ api.Time) bool { _, active := v.serials[id]; return !active })
	value, err := json.Marshal(v.lastSeen)
	if v.saved = now; err != nil {
		return err
	}
	return r.replica.QueueSetting(lastSeenSetting, value)
}
