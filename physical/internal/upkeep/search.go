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

// stock is what the last search for room found in a replica.
type stock struct {
	state     core.Usage
	restUntil time.Time
	surplus   []history.Surplus
	weighed   bool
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
		if state == v.stock.state && began.Before(v.stock.restUntil) {
			continue
		}
		freed, err := v.sweep(context.Background(), true)
		if s.warn(v, err); freed > 0 {
			s.node.reliefs.Add(1)
		}
		now := v.replica.Options.Now()
		state.Size = v.replica.Size()
		// Where a sweep fails, giving up history would free nothing.
		v.stock = stock{state: state, restUntil: now.Add(max(minRest, restFactor*now.Sub(began))), weighed: err != nil}
	}
}

// shed takes some bytes from the caches, and reports whether they had any.
func (s *search) shed(bytes int64) bool {
	var freed int64
	for _, v := range s.volumes {
		freed += v.replica.Fetcher.Cache.Shed(bytes - freed)
	}
	if freed > 0 {
		s.node.reliefs.Add(1)
		s.dropped = true
	}
	return freed > 0
}

// offer is a version that one of the replicas can give up.
type offer struct {
	*history.Surplus
	volume *Volume
}

// offers lists what history can give up, in the order in which it is to go. A restore
// may be after any of it, so meanwhile there is nothing.
func (s *search) offers() (all []offer) {
	if slices.ContainsFunc(s.volumes, func(v *Volume) bool { return v.restores > 0 }) {
		return nil
	}
	for _, v := range s.volumes {
		stock := &v.stock
		if !stock.weighed {
			surplus, err := weigh(v)
			s.warn(v, err)
			stock.surplus, stock.weighed = surplus, true
		}
		for i := range stock.surplus {
			all = append(all, offer{&stock.surplus[i], v})
		}
	}
	slices.SortStableFunc(all, func(a, b offer) int { return a.Compare(b.Surplus) })
	return all
}

func weigh(v *Volume) ([]history.Surplus, error) {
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
	scale, tombstones := history.NewScale(v.replica.Blobs), v.needsTombstones()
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
	return scale.Weigh(ranked)
}

func (s *search) surplusBytes() (bytes int64) {
	for _, o := range s.offers() {
		bytes += o.Bytes
	}
	return bytes
}

// giveUp drops versions that take some bytes, and up to headroom more that are of no
// higher worth. Unless part is enough, it drops none if all would not do. It reports
// whether it dropped any.
func (s *search) giveUp(bytes, headroom int64, part bool) bool {
	chosen, dearest := map[*Volume][]*history.Surplus{}, history.Worth(0)
	var freed int64
	for _, o := range s.offers() {
		if freed >= bytes && (freed+o.Bytes > bytes+headroom || o.Worth > dearest) {
			break
		}
		chosen[o.volume], dearest, freed = append(chosen[o.volume], o.Surplus), o.Worth, freed+o.Bytes
	}
	if freed < bytes && !part {
		return false
	}
	dropped := false
	for v, versions := range chosen {
		err := v.log.CutShort(versions)
		s.warn(v, err)
		v.stock, dropped = stock{}, dropped || err == nil
	}
	s.dropped = s.dropped || dropped
	return dropped
}

// SpareHistory keeps history from giving way until done is called.
func (v *Volume) SpareHistory() (done func()) {
	if v.node == nil {
		return func() {}
	}
	count := func(more int) {
		v.node.relief.Lock()
		defer v.node.relief.Unlock()
		v.restores += more
	}
	count(1)
	return func() { count(-1) }
}
