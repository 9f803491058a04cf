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

// After a search, an unchanged replica is not swept again for minRest, or for restFactor times
// as long as its sweep took if that is longer.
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

// search looks for room in all of a node's replicas. It needs Node.reclaiming.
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
		// If the sweep failed, dropping history would free nothing, so offer no candidates.
		v.lastSearch = lastSearch{state: state, restUntil: now.Add(max(minRest, restFactor*now.Sub(began))), measured: err != nil}
	}
}

// shrinkCaches frees some bytes from the caches, and reports whether they had any.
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

// candidate is a version that one of the replicas can drop.
type candidate struct {
	*history.Candidate
	volume *Volume
}

// candidates lists the versions that history can drop, in order. While a restore runs there
// are none, as it may need any of them.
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
	counter, tombstones := history.NewSizeCounter(v.replica.Blobs), v.needsTombstones()
	var inUseNow []api.Ref
	err = v.replica.View(func(tx *view.Tx) error {
		inUseNow = v.replica.OpenContents(tx)
		return nil
	})
	use := func(ref api.Ref, why KeepReason) {
		if err == nil && (why == inUse || why == inTombstone && tombstones) {
			err = counter.Use(ref)
		}
	}
	for _, ref := range inUseNow {
		use(ref, inUse)
	}
	if scanErr := EachContent(context.Background(), records, use); scanErr != nil || err != nil {
		return nil, errors.Join(scanErr, err)
	}
	return counter.Measure(ranked)
}

func (s *search) historyBytes() (bytes int64) {
	for _, c := range s.candidates() {
		bytes += c.Bytes
	}
	return bytes
}

// dropHistory drops versions until some bytes are freed, and up to headroom more if those have
// no higher priority. If all of history would not free enough, it drops nothing, unless part
// is set. It reports whether it dropped any.
func (s *search) dropHistory(bytes, headroom int64, part bool) bool {
	chosen, highest := map[*Volume][]*history.Candidate{}, history.Priority(0)
	var freed int64
	for _, c := range s.candidates() {
		if freed >= bytes && (freed+c.Bytes > bytes+headroom || c.Priority > highest) {
			break
		}
		chosen[c.volume], highest, freed = append(chosen[c.volume], c.Candidate), c.Priority, freed+c.Bytes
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

// ProtectHistory keeps history from being dropped for disk space, until done is called.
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
