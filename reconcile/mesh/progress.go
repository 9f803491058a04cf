package mesh

import (
	"slices"
	"sync"

	"ficus/api"
)

func addProgress(a, b api.Progress) api.Progress {
	return api.Progress{
		Objects: a.Objects + b.Objects, TotalObjects: a.TotalObjects + b.TotalObjects,
		Bytes: a.Bytes + b.Bytes, TotalBytes: a.TotalBytes + b.TotalBytes,
	}
}

// addOutcome sums what two pulls did. What remains undone is taken from the later one.
func addOutcome(earlier, later api.Outcome) api.Outcome {
	later.Objects += earlier.Objects
	later.Bytes += earlier.Bytes
	later.Reports += earlier.Reports
	later.Total = later.Total || earlier.Total
	return later
}

// watcher follows all pulls from one peer. The pull that does the work is often not the one
// that a user asked for, but one that a new link started just before.
type watcher struct {
	mu            sync.Mutex
	show          func(api.Progress) // nil once the watch is over
	past, current api.Progress
	outcome       api.Outcome
}

func (w *watcher) report(progress api.Progress) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.current = progress
	if w.show != nil {
		w.show(addProgress(w.past, progress))
	}
}

func (w *watcher) finish(outcome api.Outcome) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.past, w.current = addProgress(w.past, w.current), api.Progress{}
	w.outcome = addOutcome(w.outcome, outcome)
}

// watch shows the pulls from p until stop is called, which sums them up.
func (s *volumeState) watch(p *peer, show func(api.Progress)) (stop func() api.Outcome) {
	w := &watcher{show: show}
	s.mu.Lock()
	defer s.mu.Unlock()
	p.watchers = append(slices.Clip(p.watchers), w)
	return func() api.Outcome {
		s.mu.Lock()
		p.watchers = slices.DeleteFunc(slices.Clone(p.watchers), func(other *watcher) bool { return other == w })
		s.mu.Unlock()
		w.mu.Lock()
		defer w.mu.Unlock()
		w.show = nil
		return w.outcome
	}
}

// meter shows the sum of several transfers, one call at a time.
type meter struct {
	show  func(api.Progress)
	mu    sync.Mutex
	parts []api.Progress
}

// part returns the function to which one more transfer reports.
func (m *meter) part() func(api.Progress) {
	m.mu.Lock()
	defer m.mu.Unlock()
	index := len(m.parts)
	m.parts = append(m.parts, api.Progress{})
	return func(progress api.Progress) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.parts[index] = progress
		var sum api.Progress
		for _, part := range m.parts {
			sum = addProgress(sum, part)
		}
		if m.show != nil {
			m.show(sum)
		}
	}
}
