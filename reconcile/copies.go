package reconcile

import (
	"context"
	"slices"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile/internal/rules"
	"ficus/volume/policy"
	"ficus/vv"
)

const (
	// minDeadline is how long content with no delay may take to arrive before it counts as late.
	minDeadline = 10 * time.Second
	// unconfirmedLimit bounds the changes that ExamineUnconfirmed looks at.
	unconfirmedLimit = 20_000
)

// Copies says where one file is, as far as reports tell.
type Copies struct {
	*physical.Placed
	// Confirmed lists the holders under its policy that have the file, and Awaited the rest.
	Confirmed, Awaited []api.MemberID
	// TooFew says that it lacks a copy that its policy asks for, and Late that the copy has
	// been missing for longer than the policy allows.
	TooFew, Late bool
	// OnlyHere says that no other member is known to keep it.
	OnlyHere bool
}

func (r *Replicator) copiesOf(plan *policy.Plan, file *physical.Placed) Copies {
	return r.copiesBy(r.lastReports(), plan, file)
}

// Reports returns each member's last report, for package safety. Callers must not modify it.
func (r *Replicator) Reports() rules.Reports { return r.lastReports() }

// CopiesBy says where a file is according to the given reports, which may be fresher than the
// stored ones.
func (r *Replicator) CopiesBy(reports rules.Reports, file *physical.Placed) Copies {
	return r.copiesBy(reports, r.Plan(), file)
}

func (r *Replicator) copiesBy(reports rules.Reports, plan *policy.Plan, file *physical.Placed) Copies {
	c, siblings := Copies{Placed: file}, file.Object.Siblings()
	entry := plan.Entry(file.Rule.Policy)
	confirms := func(report rules.Report) bool {
		// An on-demand member keeps the file only if it sees it under the same policy.
		return !file.Drafted && !slices.ContainsFunc(siblings, func(sibling *api.Content) bool { return !report.Has(sibling.Stamp) }) &&
			(!report.OnDemand || slices.Contains(report.Policies, file.Rule.Policy) && file.Object.CoveredBy(report.Knowledge) &&
				report.Knowledge.Covers(file.Way) && report.Knowledge.Covers(plan.Stamps))
	}
	c.OnlyHere = file.Stored
	for member, report := range reports.Others(r.Members(), r.Self()) {
		c.OnlyHere = c.OnlyHere && (file.Local || !confirms(report) || entry != nil && slices.Contains(entry.Lost(), member.ID))
	}
	if entry == nil {
		return c
	}
	for _, id := range entry.Holders {
		if id == r.Self() && !file.Awaited || id != r.Self() && confirms(reports[id]) {
			c.Confirmed = append(c.Confirmed, id)
		} else {
			c.Awaited = append(c.Awaited, id)
		}
	}
	c.TooFew = len(c.Awaited)+len(entry.Unmet) > 0
	c.Late = (len(c.Awaited) > 0 || c.OnlyHere) && slices.ContainsFunc(siblings, func(sibling *api.Content) bool {
		return r.options.Now().Sub(sibling.Time.Std()) > max(entry.Within, minDeadline)
	})
	return c
}

// isSurplus reports whether a file has all the copies that its policy asks for without this
// replica's. If this replica was dropped as a silent holder and no replacement was found, its
// copy is still needed.
func (r *Replicator) isSurplus(file *physical.Placed) bool {
	plan := r.Plan()
	entry := plan.Entry(file.Rule.Policy)
	return entry == nil || len(r.copiesOf(plan, file).Awaited) == 0 && (len(entry.Unmet) == 0 || !slices.Contains(entry.Lost(), r.Self()))
}

// Examine visits the files at or below an object.
func (r *Replicator) Examine(ctx context.Context, id api.ObjectID, visit func(Copies)) error {
	if err := r.replica.Seal(); err != nil {
		return err
	}
	plan := r.Plan()
	return r.replica.Survey(ctx, id, func(file *physical.Placed) { visit(r.copiesOf(plan, file)) })
}

// ExamineUnconfirmed visits the files that some holder has yet to confirm, and perhaps others. Its
// cost follows their number; it reports false if there were too many to look at.
func (r *Replicator) ExamineUnconfirmed(visit func(Copies)) (whole bool, err error) {
	plan, status := r.Plan(), r.replica.Status()
	if len(plan.Entries) == 0 {
		return true, nil
	}
	safe := status.Knowledge.Before(stampsOf(status.Missing)).Meet(r.lastReports().StoredElsewhere(r.Members(), r.Self()))
	for _, e := range plan.Entries {
		for _, id := range e.Holders {
			if report := r.lastReports()[id]; id == r.Self() {
				continue
			} else if report.OnDemand && (!slices.Contains(report.Policies, e.ID) || !report.Knowledge.Covers(plan.Stamps)) {
				safe = nil
			} else {
				safe = safe.Meet(report.Stored())
			}
		}
	}
	return r.replica.SurveyChanged(safe, unconfirmedLimit, func(file *physical.Placed) { visit(r.copiesOf(plan, file)) })
}

func stampsOf(versions []api.Content) []vv.Stamp {
	stamps := make([]vv.Stamp, len(versions))
	for i := range versions {
		stamps[i] = versions[i].Stamp
	}
	return stamps
}
