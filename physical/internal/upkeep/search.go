package upkeep

import (
	"context"
	"errors"
	"slices"
	"time"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/history"
	"ficus/physical/internal/tree/view"
)

// After it was searched, an unchanged replica rests for at least minRest, and for
// restFactor times as long as that took.
const (
	minRest    = time.Second
	restFactor = 20
)

// lastSearch is what the last search for room found in a replica.
type lastSearch struct {
	state      core.Usage
	restUntil  time.Time
	candidates []history.Candidate
	measured   bool
}

// search looks for room in all of a node's replicas. It needs the store's relief lock.
type search struct {
	node    *Node
	volumes []*Volume
	dropped bool
}

func newSearch(n *Node) *search { return &search{node: n, volumes: n.volumes()} }

func (s *search) warn(v *Volume, err error) {
	if err != nil && !errors.Is(err, api.ErrNoSpace) && !errors.Is(err, api.ErrClosed) {
		v.replica.Options.Log.Warn("cannot make room", "volume", v.replica.ID, "error", err)
	}
}

// sweep frees garbage, wherever there may be any.
func (s *search) sweep() {
	for _, v := range s.volumes {
		state, began := v.replica.Usage(), v.replica.Options.Now()
		if state == v.lastSearch.state && began.Before(v.lastSearch.restUntil) {
			continue
		}
		freed, err := v.sweep(context.Background(), true)
		if s.warn(v, err); freed > 0 {
			s.node.reclaims.Add(1)
		}
		now := v.replica.Options.Now()
		state.Size = v.replica.Size()
		// Where a sweep fails, giving up history would free nothing.
		v.lastSearch = lastSearch{state: state, restUntil: now.Add(max(minRest, restFactor*now.Sub(began))), measured: err != nil}
	}
}

// shrinkCaches takes some bytes from the caches, and reports whether they had any.
func (s *search) shrinkCaches(bytes int64) bool {
	var freed int64
	for _, v := range s.volumes {
		freed += v.replica.Fetcher.Cache.Shed(bytes - freed)
	}
	if freed > 0 {
		s.node.reclaims.Add(1)
		s.dropped = true
	}
	return freed > 0
}

// candidate is a version that one of the replicas can give up.
type candidate struct {
	*history.Candidate
	volume *Volume
}

// candidates lists what history can give up, in the order in which it is to go. A restore
// may be after any of it, so meanwhile there is nothing.
func (s *search) candidates() (all []candidate) {
	if slices.ContainsFunc(s.volumes, func(v *Volume) bool { return v.restores > 0 }) {
		return nil
	}
	for _, v := range s.volumes {
		last := &v.lastSearch
		if !last.measured {
			candidates, err := measureHistory(v)
			s.warn(v, err)
			last.candidates, last.measured = candidates, true
		}
		for i := range last.candidates {
			all = append(all, candidate{&last.candidates[i], v})
		}
	}
	slices.SortStableFunc(all, func(a, b candidate) int { return a.Compare(b.Candidate) })
	return all
}

func measureHistory(v *Volume) ([]history.Candidate, error) {
	isBase, err := v.log.MergeBases()
	if err != nil {
		return nil, err
	}
	records, err := v.replica.DurableSnapshot()
	if err != nil {
		return nil, err
	}
	defer records.Close()
	ranked, err := history.Rank(records, isBase)
	if err != nil || len(ranked) == 0 {
		return nil, err
	}
	scale, tombstones := history.NewSizeCounter(v.replica.Blobs), v.needsTombstones()
	var inUseNow []api.Ref
	err = v.replica.View(func(tx *view.Tx) error {
		inUseNow = v.replica.OpenContents(tx)
		return nil
	})
	use := func(ref api.Ref, why Reason) {
		if err == nil && (why == inUse || why == inTombstone && tombstones) {
			err = scale.Use(ref)
		}
	}
	for _, ref := range inUseNow {
		use(ref, inUse)
	}
	if scanErr := EachContent(context.Background(), records, use); scanErr != nil || err != nil {
		return nil, errors.Join(scanErr, err)
	}
	return scale.Measure(ranked)
}

func (s *search) historyBytes() (bytes int64) {
	for _, o := range s.candidates() {
		bytes += o.Bytes
	}
	return bytes
}

// dropHistory drops versions that take some bytes, and up to headroom more that are of no
// higher worth. Unless part is enough, it drops none if all would not do. It reports
// whether it dropped any.
func (s *search) dropHistory(bytes, headroom int64, part bool) bool {
	chosen, highest := map[*Volume][]*history.Candidate{}, history.Priority(0)
	var freed int64
	for _, o := range s.candidates() {
		if freed >= bytes && (freed+o.Bytes > bytes+headroom || o.Priority > highest) {
			break
		}
		chosen[o.volume], highest, freed = append(chosen[o.volume], o.Candidate), o.Priority, freed+o.Bytes
	}
	if freed < bytes && !part {
		return false
	}
	dropped := false
	for v, versions := range chosen {
		err := v.log.DropVersions(versions)
		s.warn(v, err)
		v.lastSearch, dropped = lastSearch{}, dropped || err == nil
	}
	s.dropped = s.dropped || dropped
	return dropped
}

// ProtectHistory keeps history from giving way until done is called.
func (v *Volume) ProtectHistory() (done func()) {
	if v.node == nil {
		return func() {}
	}
	count := func(more int) {
		v.node.reclaiming.Lock()
		defer v.node.reclaiming.Unlock()
		v.restores += more
	}
	count(1)
	return func() { count(-1) }
}
