package safety

import (
	"context"
	"math"
	"slices"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile/internal/rules"
)

const (
	// The limits of one request. batchBytes bounds the records that a handover would carry.
	batchVersions = 512
	batchBytes    = 1 << 20
	// countingBudget is how many bytes are read in full when the action destroys none, or is
	// forced. The rest is only skimmed.
	countingBudget = 256 << 20
	unlimited      = math.MaxInt64
)

// audit asks the witnesses about a replica's items, a batch at a time.
type audit struct {
	*Volume
	witnesses []*witness
	budget    int64
	done      api.Progress

	batch           []*auditItem
	versions, bytes int
}

// auditItem is an item, and what the witnesses have said of it.
type auditItem struct {
	*physical.Item
	questions []question
	// answers has a report for each witness that was asked. Missing lists what it cannot read.
	answers rules.Reports
}

func (s *auditItem) earlier() bool { return s.Ended != 0 }

// add queues an item with the versions that matters picks, and reports whether the batch is full.
func (a *audit) add(item *physical.Item, matters func(*physical.ItemVersion) bool, skim bool) (full bool) {
	s := &auditItem{Item: item, answers: rules.Reports{}}
	for i := range item.Versions {
		if version := &item.Versions[i]; matters(version) {
			size := min(version.Data.Size, 1<<40) // sparse files must not overflow the sum
			q := question{object: item.Object.ID, version: &version.Content, earlier: s.earlier(), skim: skim || size > a.budget}
			if !q.skim && a.budget != unlimited {
				a.budget -= size
			}
			s.questions, a.done.Bytes = append(s.questions, q), a.done.Bytes+size
		}
	}
	a.batch, a.versions, a.bytes = append(a.batch, s), a.versions+max(1, len(s.questions)), a.bytes+len(item.Path)
	for _, attr := range item.Object.Attrs {
		a.bytes += len(attr.Key) + len(attr.Bytes)
	}
	return a.versions >= batchVersions || a.bytes >= batchBytes
}

// take empties the batch.
func (a *audit) take() (batch []*auditItem) {
	batch, a.batch, a.versions, a.bytes = a.batch, nil, 0, 0
	if a.done.Objects += int64(len(batch)); a.Progress != nil {
		a.Progress(a.done)
	}
	return batch
}

// ask has a witness answer for some items. A witness that fails is not asked again.
func (w *witness) ask(ctx context.Context, items []*auditItem) {
	if w.failure != nil || len(items) == 0 {
		return
	}
	var questions []question
	for _, s := range items {
		questions = append(questions, s.questions...)
	}
	var readable []bool
	if readable, w.failure = w.verify(ctx, questions); w.failure != nil {
		return
	}
	for _, s := range items {
		answer := rules.Report{Knowledge: w.report.Knowledge, OnDemand: w.report.OnDemand, Policies: w.report.Policies}
		for i, q := range s.questions {
			if !readable[i] {
				answer.Missing = append(answer.Missing, q.version.Stamp)
			}
		}
		s.answers[w.ID], readable = answer, readable[len(s.questions):]
	}
}

// live lists the witnesses that still answer.
func (a *audit) live() []*witness {
	return slices.DeleteFunc(slices.Clone(a.witnesses), func(w *witness) bool { return w.failure != nil })
}

// stores reports whether a member can read the versions that it was asked about.
func (s *auditItem) stores(answer rules.Report) bool {
	return !slices.ContainsFunc(s.questions, func(q question) bool { return !answer.Has(q.version.Stamp) })
}

// allowsDrop is the safety rule: this replica's copy may go if another member has just read
// the same bytes, has all the file's records, and never evicts.
func (s *auditItem) allowsDrop(answer rules.Report) bool {
	if s.earlier() {
		return !answer.OnDemand && s.stores(answer)
	}
	return !s.Drafted && s.stores(answer) && answer.AllowsDrop(&s.Object)
}

// anywhere reports whether a test holds of some answer.
func (s *auditItem) anywhere(test func(rules.Report) bool) bool {
	for _, answer := range s.answers {
		if test(answer) {
			return true
		}
	}
	return false
}
