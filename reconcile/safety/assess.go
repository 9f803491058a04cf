package safety

import (
	"cmp"
	"context"
	"slices"

	"ficus/api"
	"ficus/physical"
	"ficus/vv"
)

// assessment is one run of Assess.
type assessment struct {
	audit
	Loss
	verdict *Verdict
	// exhausted are the full replicas that gained nothing by the last exchange.
	exhausted map[api.MemberID]bool
	// evicted has the paths of the files that may be evicted. Their history is dropped too.
	evicted map[string]bool
}

// Assess says what would exist nowhere else after a loss. For Leave and Evict, it first sends
// the full replicas what they turn out to lack, including earlier versions. For Leave, the
// caller must have stopped all writes, and called Replicator.SuspendVerify.
func Assess(ctx context.Context, v Volume, loss Loss) (*Verdict, error) {
	if loss.Action != Trim {
		if err := v.Replica.Seal(); err != nil {
			return nil, err
		}
	}
	a := &assessment{
		audit: audit{Volume: &v, budget: unlimited, witnesses: contactWitnesses(ctx, &v)}, Loss: loss, evicted: map[string]bool{},
		verdict: &Verdict{proven: map[api.Hash]bool{}, droppable: map[api.Hash]bool{}, evictable: map[api.ObjectID]vv.Vector{}, Silent: map[api.MemberID]error{}},
	}
	if loss.Forced || loss.Action == Retire {
		a.budget = countingBudget
	}
	if loss.Action == Retire {
		others := slices.DeleteFunc(a.witnesses, func(w *witness) bool { return w.ID == loss.Member || w.ID == v.Replica.Self() })
		a.witnesses = append([]*witness{ownWitness(&v)}, others...)
	} else if a.Member = v.Replica.Self(); loss.Action != Leave {
		a.witnesses = slices.DeleteFunc(a.witnesses, func(w *witness) bool { return w.ID == a.Member })
	}
	if err := a.checkContent(ctx); err != nil {
		return nil, err
	}
	for _, w := range a.witnesses {
		if w.failure != nil {
			a.verdict.Silent[w.ID] = w.failure
		} else if !w.report.OnDemand {
			a.verdict.FullReplicas = append(a.verdict.FullReplicas, w.ID)
		}
	}
	if loss.Action != Evict && loss.Action != Trim {
		a.checkRoles()
	}
	if loss.Action == Leave {
		return a.verdict, a.checkRecords()
	}
	return a.verdict, nil
}

func (a *assessment) checkContent(ctx context.Context) error {
	if a.Action == Rejoin {
		return nil
	}
	inventory := a.Replica.Inventory()
	visit := func(item *physical.Item) error {
		if a.queue(item) {
			a.verifyBatch(ctx, a.take())
		}
		return ctx.Err()
	}
	finish := func(err error) error {
		a.verifyBatch(ctx, a.take())
		clear(a.exhausted)
		return cmp.Or(err, ctx.Err())
	}
	a.exhausted = map[api.MemberID]bool{}
	if err := finish(inventory.Files(ctx, cmp.Or(a.Object, api.Root), visit)); err != nil || a.Action == Retire {
		return err
	}
	// Current files come first, as an earlier version with the same bytes as one of them needs
	// no proof of its own. Local ones come last, for the same reason.
	for _, local := range []bool{false, true} {
		err := inventory.Earlier(ctx, a.dropsHistory, func(item *physical.Item) error {
			if item.Local != local {
				return nil
			}
			return visit(item)
		})
		if err := finish(err); err != nil {
			return err
		}
	}
	return nil
}

func (a *assessment) dropsHistory(event *api.Event) bool {
	_, leaving := a.verdict.evictable[event.Object]
	return a.Action != Evict || leaving || a.evicted[event.Path]
}

// queue decides which of an item's versions are being given up, and reports whether the batch is full.
func (a *assessment) queue(item *physical.Item) (full bool) {
	v, earlier := a.verdict, item.Ended != 0
	here := func(version *physical.ItemVersion) bool { return version.Here }
	switch {
	case a.Action == Retire:
		return !earlier && !item.Local && a.add(item, a.reliesOnMember, false)
	case a.Action != Leave && item.Kept:
	case earlier && (!item.Stored || v.proven[bytesOf(&item.Versions[0].Content)]):
		v.droppable[bytesOf(&item.Versions[0].Content)] = true
	case earlier && item.Local:
		v.LocalEarlier.add(item)
	case item.Local:
		v.Local.add(item)
	case a.Action == Leave || earlier:
		return (item.Drafted || hasBytesHere(item)) && a.add(item, here, false)
	case a.Action == Evict || hasBytesHere(item):
		// If the file is not stored here, only cached chunks and history are dropped.
		return a.add(item, func(*physical.ItemVersion) bool { return true }, !hasBytesHere(item))
	}
	return false
}

// reliesOnMember reports whether the member to be retired may be a version's last holder.
// Reports only rule versions out. Those that remain need proof.
func (a *assessment) reliesOnMember(version *physical.ItemVersion) bool {
	reports := a.Replicator.Reports()
	its := reports[a.Member]
	if slices.Contains(its.Missing, version.Stamp) || slices.Contains(its.Lacks, version.Stamp) || version.Author != a.Member && !its.Knowledge.Has(version.Stamp) {
		return false
	}
	for _, other := range reports.Others(a.Replica.Members(), a.Replica.Self()) {
		if its.OnDemand && other.Holds(version.Stamp) {
			return false
		}
	}
	return true
}

func hasBytesHere(item *physical.Item) bool {
	return slices.ContainsFunc(item.Versions, func(v physical.ItemVersion) bool { return v.Here && len(physical.Roots(&v.Content)) > 0 })
}

// safe reports whether the answers so far are proof enough.
func (a *assessment) safe(s *auditItem) bool {
	if a.Action == Retire {
		return len(s.questions) == 0 || s.anywhere(s.stores)
	}
	return s.anywhere(s.allowsDrop)
}

// awaited lists the holders that must also confirm a file, before a copy of it is surplus.
func (a *assessment) awaited(s *auditItem) []api.MemberID {
	if a.Action != Evict && a.Action != Trim || s.earlier() || s.Rule.Policy == 0 || !hasBytesHere(s.Item) {
		return nil
	}
	return a.Replicator.CopiesBy(s.answers, &s.Placed).Awaited
}

func where(items []*auditItem, test func(*auditItem) bool) []*auditItem {
	return slices.DeleteFunc(slices.Clone(items), func(s *auditItem) bool { return !test(s) })
}

// verifyBatch asks the witnesses about a batch, and adds what has no proof to the verdict.
func (a *assessment) verifyBatch(ctx context.Context, batch []*auditItem) {
	for _, w := range a.witnesses {
		w.ask(ctx, where(batch, func(s *auditItem) bool {
			return !a.safe(s) && (a.Action == Retire || !w.report.OnDemand) || slices.Contains(a.awaited(s), w.ID)
		}))
	}
	if a.Action == Leave || a.Action == Evict {
		a.send(ctx, batch)
	}
	for _, s := range batch {
		a.record(s)
	}
}

// send syncs with the full replicas that lack something, and asks them again. The exchange
// heals any damage that their reading found, and hands over earlier versions.
func (a *assessment) send(ctx context.Context, batch []*auditItem) {
	for _, w := range a.live() {
		lacking := where(batch, func(s *auditItem) bool { return !a.safe(s) && hasBytesHere(s.Item) })
		if len(lacking) == 0 || w.report.OnDemand || a.exhausted[w.ID] {
			continue
		}
		var earlier []*physical.Item
		for _, s := range where(lacking, (*auditItem).earlier) {
			earlier = append(earlier, s.Item)
		}
		// A failure shows in the next answer.
		_ = a.Replicator.HandOver(w.ID, earlier, func() error { return a.Network.Send(ctx, w.ID) })
		w.ask(ctx, lacking)
		a.exhausted[w.ID] = !slices.ContainsFunc(lacking, a.safe)
	}
}

func (a *assessment) record(s *auditItem) {
	v := a.verdict
	switch {
	case !a.safe(s) && s.earlier():
		v.Earlier.add(s.Item)
	case !a.safe(s) && (a.Action == Retire || s.Drafted || hasBytesHere(s.Item)):
		v.Files.add(s.Item)
	case !a.safe(s) || a.Action == Retire:
	case len(a.awaited(s)) > 0:
		v.Unconfirmed.add(s.Item)
	default:
		for _, q := range s.questions {
			if v.proven[bytesOf(q.version)] = true; s.earlier() {
				v.droppable[bytesOf(q.version)] = true
			}
		}
		for _, answer := range s.answers {
			if a.Action != Leave && !s.earlier() && s.allowsDrop(answer) {
				v.evictable[s.Object.ID], a.evicted[s.Path] = answer.Knowledge, true
			}
		}
	}
}

// checkRecords counts what has no bytes to verify: names, attributes, removals.
func (a *assessment) checkRecords() (err error) {
	var elsewhere vv.Vector
	for _, w := range a.live() {
		if !w.report.OnDemand {
			elsewhere = elsewhere.Join(w.report.Knowledge)
		}
	}
	a.verdict.Changes, err = a.Replica.CountUnsent(elsewhere)
	return err
}
