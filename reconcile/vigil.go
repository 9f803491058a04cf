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
	signsSetting = "reconcile/signs"
	// A member is judged only after this node has itself been in touch for a while, or
	// a laptop that wakes would find all others lost.
	maxGrace = 5 * time.Minute
	// Holders are looked at this often, at the least and at the most.
	minLook, maxLook = 250 * time.Millisecond, time.Minute
	// signSlack is how far the stored signs may lag, to spare the disk.
	signSlack = 10 * time.Minute
)

// Contact is what the network knows of another member.
type Contact struct {
	Member api.MemberID
	// Answers says that it is connected and well. If not, Last is when it last was.
	Answers bool
	Last    time.Time
}

// vigil keeps each member's last sign of life: a connection, or a new report that came
// by way of another. Watching sends nothing of its own. Times are the wall clock's.
type vigil struct {
	signs   map[api.MemberID]api.Time // nil until they are loaded
	serials map[api.MemberID]rules.Serial
	inTouch api.Time // since when some member has answered; zero if none does
	looked  api.Time
	saved   api.Time
}

// ReplaceLostHolders notes who is alive, and replaces the lost holders of the policies that this
// member leads. It returns when to call again, or zero if no policy has holders. It is
// for one goroutine.
func (r *Replicator) ReplaceLostHolders(ctx context.Context, contacts []Contact) (again time.Duration, err error) {
	plan := r.Plan()
	for _, e := range plan.Entries {
		if look := min(max(e.SilenceLimit()/8, minLook), maxLook); len(e.Copies)+len(e.On) > 0 && (again == 0 || look < again) {
			again = look
		}
	}
	if again == 0 {
		return 0, nil
	}
	v, now := &r.vigil, api.TimeOf(r.options.Now())
	if err := r.observe(contacts, now); err != nil || v.inTouch == 0 || time.Duration(now-v.inTouch) < min(4*again, maxGrace) {
		return again, err
	}
	silent := func(member api.MemberID, long time.Duration) bool { return time.Duration(now-v.signs[member]) >= long }
	changes := plan.Reassign(silent, func(e *policy.Entry) (bytes int64) {
		if err == nil {
			bytes, err = r.bytesUnder(ctx, e.ID)
		}
		return bytes
	})
	// Counting bytes takes a while, in which the records may have moved on.
	if err != nil || len(changes) == 0 || r.Plan() != plan {
		return again, err
	}
	return again, r.replica.SetLedger(changes)
}

func (r *Replicator) observe(contacts []Contact, now api.Time) error {
	v := &r.vigil
	if v.signs == nil {
		value, err := r.replica.Setting(signsSetting)
		if err != nil {
			return err
		}
		if v.serials = map[api.MemberID]rules.Serial{}; json.Unmarshal(value, &v.signs) != nil || v.signs == nil {
			v.signs = map[api.MemberID]api.Time{}
		}
	}
	answered, known := false, len(v.signs)
	for _, c := range contacts {
		serial := r.heard()[c.Member].Serial
		before, looked := v.serials[c.Member]
		sign, seen := v.signs[c.Member]
		if !c.Last.IsZero() {
			sign = max(sign, api.TimeOf(c.Last))
		}
		if c.Answers || !seen || looked && serial != before {
			sign = now
		}
		v.signs[c.Member], v.serials[c.Member], answered = min(sign, now), serial, answered || c.Answers
	}
	if slept := time.Duration(now-v.looked).Abs() > 3*maxLook; !answered {
		v.inTouch = 0
	} else if slept || v.inTouch == 0 {
		v.inTouch = now
	}
	if v.looked = now; len(v.signs) == known && time.Duration(now-v.saved).Abs() < signSlack {
		return nil
	}
	maps.DeleteFunc(v.signs, func(id api.MemberID, _ api.Time) bool { _, active := v.serials[id]; return !active })
	value, err := json.Marshal(v.signs)
	if v.saved = now; err != nil {
		return err
	}
	return r.replica.QueueSetting(signsSetting, value)
}
