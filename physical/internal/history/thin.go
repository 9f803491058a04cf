package history

import (
	"time"

	"ficus/api"
	"ficus/physical/internal/core"
)

const (
	// Each version of a file of this size can cost history much, even for a small change.
	largeFile = 1 << 20
	// busyAfter is how many later versions make those of a database or a large file count as
	// intermediate versions, although the file was closed after each.
	busyAfter = 100
)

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

// trimPlan lists what history drops because of age.
type trimPlan struct {
	// Dropped events leave the log. Thinned ones stay, without their contents.
	Dropped, Thinned []api.EventID
	// Expired is the time of the latest change that the log forgets.
	Expired api.Time
}

// trimRules chooses among the events. Those older than Keep expire, and the rest are thinned.
type trimRules struct {
	Now  api.Time
	Keep time.Duration
	// IsBase reports whether an event holds a merge base. Those stay.
	IsBase func(*api.Event) bool
	// Stable reports whether the update that made an event is causally stable.
	Stable func(*api.Event) bool
}

// trail tracks the versions of one place. The latest always stays, so a candidate is thinned
// only when the next version is seen.
type trail struct {
	later     int // versions still to come
	kept      api.Time
	known     bool
	candidate api.EventID
}

// Plan reads the log and chooses what to drop. It changes nothing.
func (t trimRules) Plan(replica *core.Replica) (plan trimPlan, err error) {
	trails := map[api.Place]trail{}
	err = replica.Tree.Events(0, func(event api.Event) bool {
		if event.Gone.Kind != 0 && event.Gone.Kind != api.KindDir {
			trails[event.Place] = trail{later: trails[event.Place].later + 1}
		}
		return true
	})
	if err != nil {
		return plan, err
	}
	thinned, intermediate := map[api.EventID]bool{}, map[api.ObjectID][]intermediateEvent{}
	err = replica.Tree.Events(0, func(event api.Event) bool {
		if age := time.Duration(t.Now - event.Time); (t.Keep == 0 || age > t.Keep) && !t.IsBase(&event) {
			if plan.Dropped = append(plan.Dropped, event.ID); ChangesTree(&event) {
				plan.Expired = max(plan.Expired, event.Time)
			}
			return true
		}
		if event.Place.IsZero() || event.Gone.Kind == 0 || event.Gone.Kind == api.KindDir {
			return true
		}
		if _, busy := intermediate[event.Object]; busy || event.Prior.Passing {
			intermediate[event.Object] = append(intermediate[event.Object], intermediateEvent{event.ID, IsThinned(&event), onlyEndsIntermediate(&event)})
		}
		trail := trails[event.Place]
		if trail.later--; len(event.Gone.Contents) > 0 {
			if trail.candidate != 0 {
				thinned[trail.candidate], plan.Thinned = true, append(plan.Thinned, trail.candidate)
			}
			if trail.candidate = event.ID; !trail.known || time.Duration(event.Time-trail.kept).Abs() >= t.spacing(&event, trail.later) {
				trail.kept, trail.known, trail.candidate = event.Time, true, 0
			}
		}
		trails[event.Place] = trail
		return true
	})
	for _, events := range intermediate {
		plan.Dropped = append(plan.Dropped, redundant(events, thinned)...)
	}
	return plan, err
}

// spacing is how long after the last kept version this one must have ended, to be kept.
func (t trimRules) spacing(event *api.Event, later int) time.Duration {
	age, version := time.Duration(t.Now-event.Time), &event.Gone.Contents[0]
	large := version.Data.Size >= largeFile
	switch {
	case len(event.Gone.Contents) > 1 || t.IsBase(event): // several contents include a resolution's losing side
		return 0
	case event.Prior.Passing && large:
		// Each can cost the whole file, so their number grows only with the logarithm of time.
		return max(time.Minute, spacing(age), age/2)
	case event.Prior.Passing, event.Kind == api.Edited && later >= busyAfter && (large || version.Database):
		return max(time.Minute, spacing(age))
	case t.Stable(event): // otherwise another member may be working from it
		return spacing(age)
	}
	return 0
}

// intermediateEvent is an event that replaced a version of an object. Plan lists them from the
// object's first intermediate version on.
type intermediateEvent struct {
	id             api.EventID
	bare, onlyEnds bool
}

// onlyEndsIntermediate reports whether an event records nothing but the end of an intermediate version.
func onlyEndsIntermediate(event *api.Event) bool {
	prior := &event.Prior
	return event.Kind == api.Edited && prior.Passing && prior.Attributes.Kind == 0 && prior.Place == api.PriorPlace{}
}

// redundant lists the events that can go, so that a busy file does not fill the log. Of a run
// of thinned intermediate versions, the last event is enough to show that they are gone.
func redundant(events []intermediateEvent, thinned map[api.EventID]bool) (ids []api.EventID) {
	gone := func(e intermediateEvent) bool { return e.bare || thinned[e.id] }
	for i, event := range events[:len(events)-1] {
		if event.onlyEnds && gone(event) && gone(events[i+1]) {
			ids = append(ids, event.id)
		}
	}
	return ids
}
