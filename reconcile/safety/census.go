package safety

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/reconcile/internal/rules"
)

// Census says where the files at or below an object are.
type Census struct {
	// Holders are the members that store every version shown here, not counting local files.
	Holders []api.MemberID
	// Answered lists the members that were asked just now. Others count by their last reports.
	Answered []api.MemberID
	// Earlier counts the earlier versions that no answering full replica has. It is set only
	// if Count was given a visit function.
	Earlier Tally
}

// Count finds where files are stored, by the rule of Assess, but uses a member's last report
// if the member does not answer. If visit is set, it is given each file, and history is
// counted too.
func Count(ctx context.Context, v Volume, top api.ObjectID, visit func(reconcile.Copies)) (*Census, error) {
	if err := v.Replica.Seal(); err != nil {
		return nil, err
	}
	self, local := v.Replica.Self(), v.Replica.IsLocal(top)
	others := slices.DeleteFunc(contactWitnesses(ctx, &v), func(w *witness) bool { return w.ID == self })
	c := &counting{audit: audit{Volume: &v, budget: countingBudget, witnesses: append(others, ownWitness(&v))}, visit: visit, proven: map[api.Hash]bool{}}
	for _, member := range v.Replica.Members() {
		answers := slices.ContainsFunc(c.live(), func(w *witness) bool { return w.ID == member.ID })
		if report := v.Replicator.Reports()[member.ID]; member.ID == self || !member.Retired && !local && (answers || !report.OnDemand) {
			c.census.Holders = append(c.census.Holders, member.ID)
		}
	}
	each := func(item *physical.Item) error {
		if c.add(item, func(*physical.ItemVersion) bool { return !item.Local }, false) {
			c.count(ctx, c.take())
		}
		return ctx.Err()
	}
	err := v.Replica.Inventory().Files(ctx, top, each)
	if c.count(ctx, c.take()); err == nil && visit != nil {
		err = c.countHistory(ctx, top)
	}
	for _, w := range c.live() {
		c.census.Answered = append(c.census.Answered, w.ID)
	}
	return &c.census, cmp.Or(err, ctx.Err())
}

type counting struct {
	audit
	census Census
	visit  func(reconcile.Copies)
	proven map[api.Hash]bool
}

func (c *counting) count(ctx context.Context, batch []*auditItem) {
	for _, w := range c.witnesses {
		w.ask(ctx, where(batch, func(s *auditItem) bool { return !s.Local }))
	}
	last := c.Replicator.Reports()
	for _, s := range batch {
		reports := maps.Clone(last)
		maps.Copy(reports, s.answers)

		c.census.Holders = slices.DeleteFunc(c.census.Holders, func(id api.MemberID) bool {
			_, asked := s.answers[id]
			return !s.Local && !s.Hidden && (!s.showsOn(reports[id], asked) || s.Drafted && id != c.Replica.Self())
		})
		if c.visit != nil && !s.earlier() {
			c.note(s)
			// This node's own copy counts only if it can be read, too.
			own, asked := s.answers[c.Replica.Self()]
			s.Awaited = s.Awaited || asked && !s.stores(own)
			c.visit(c.Replicator.CopiesBy(reports, &s.Placed))
		}
	}
}

// showsOn reports whether a member stores the version of a file that is shown here. For an
// earlier version, or an on-demand member, only an answer counts and a stored report does not.
func (s *auditItem) showsOn(report rules.Report, asked bool) bool {
	return !slices.ContainsFunc(s.Versions, func(v physical.ItemVersion) bool {
		return v.Shown && (!report.Has(v.Stamp) || !asked && (report.OnDemand || s.earlier()))
	})
}

// note remembers the bytes that another full replica has, and reports whether one does.
func (c *counting) note(s *auditItem) (safe bool) {
	for id, answer := range s.answers {
		safe = safe || id != c.Replica.Self() && s.allowsDrop(answer)
	}
	for _, q := range s.questions {
		if safe {
			c.proven[bytesOf(q.version)] = true
		}
	}
	return safe
}

func (c *counting) countHistory(ctx context.Context, top api.ObjectID) error {
	fullReplicas := slices.DeleteFunc(c.live(), func(w *witness) bool { return w.report.OnDemand || w.ID == c.Replica.Self() })
	path, _ := c.Replica.PathOf(top) // the root has none
	verifyBatch := func() {
		batch := c.take()
		for _, w := range fullReplicas {
			w.ask(ctx, where(batch, func(s *auditItem) bool { return !s.Local && !s.anywhere(s.allowsDrop) }))
		}
		for _, s := range batch {
			if !c.note(s) {
				c.census.Earlier.add(s.Item)
			}
		}
	}
	err := c.Replica.Inventory().Earlier(ctx, func(*api.Event) bool { return true }, func(item *physical.Item) error {
		below := path == "" || strings.HasPrefix(item.Path+"/", path+"/")
		if below && item.Stored && !c.proven[bytesOf(&item.Versions[0].Content)] && c.add(item, func(*physical.ItemVersion) bool { return true }, false) {
			verifyBatch()
		}
		return nil
	})
	verifyBatch()
	return err
}
