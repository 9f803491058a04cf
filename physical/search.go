package physical

import (
	"context"
	"errors"
	"slices"
	"time"

	"ficus/api"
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
	state     stockState
	restUntil time.Time
	surplus   []history.Surplus
	weighed   bool
}

// stockState changes whenever a replica may have more to give.
type stockState struct {
	event            api.EventID
	tombstones, size int64
	openFiles        int // one that has no name keeps its bytes until it is closed
}

func stockStateOf(r *Replica) stockState {
	r.mu.Lock()
	defer r.mu.Unlock()
	return stockState{r.tree.LastEvent, r.tree.Tombstones, r.Size(), len(r.open)}
}

// search looks for room in all of a node's replicas. It needs the store's relief lock.
type search struct {
	store    *Store
	replicas []*Replica
	dropped  bool
}

func newSearch(s *Store) *search { return &search{store: s, replicas: s.Replicas()} }

func (s *search) warn(r *Replica, err error) {
	if err != nil && !errors.Is(err, api.ErrNoSpace) && !errors.Is(err, api.ErrClosed) {
		r.options.Log.Warn("cannot make room", "volume", r.id, "error", err)
	}
}

// sweep frees garbage, wherever there may be any.
func (s *search) sweep() {
	for _, r := range s.replicas {
		state, began := stockStateOf(r), r.options.Now()
		if state == r.upkeep.stock.state && began.Before(r.upkeep.stock.restUntil) {
			continue
		}
		freed, err := r.sweep(context.Background(), true)
		if s.warn(r, err); freed > 0 {
			s.store.reliefs.Add(1)
		}
		now := r.options.Now()
		state.size = r.Size()
		// Where a sweep fails, giving up history would free nothing.
		r.upkeep.stock = stock{state: state, restUntil: now.Add(max(minRest, restFactor*now.Sub(began))), weighed: err != nil}
	}
}

// shed takes some bytes from the caches, and reports whether they had any.
func (s *search) shed(bytes int64) bool {
	var freed int64
	for _, r := range s.replicas {
		freed += r.demand.cache.Shed(bytes - freed)
	}
	if freed > 0 {
		s.store.reliefs.Add(1)
		s.dropped = true
	}
	return freed > 0
}

// offer is a version that one of the replicas can give up.
type offer struct {
	*history.Surplus
	replica *Replica
}

// offers lists what history can give up, in the order in which it is to go. A restore
// may be after any of it, so meanwhile there is nothing.
func (s *search) offers() (all []offer) {
	if slices.ContainsFunc(s.replicas, func(r *Replica) bool { return r.upkeep.restores > 0 }) {
		return nil
	}
	for _, r := range s.replicas {
		stock := &r.upkeep.stock
		if !stock.weighed {
			surplus, err := weigh(r)
			s.warn(r, err)
			stock.surplus, stock.weighed = surplus, true
		}
		for i := range stock.surplus {
			all = append(all, offer{&stock.surplus[i], r})
		}
	}
	slices.SortStableFunc(all, func(a, b offer) int { return a.Compare(b.Surplus) })
	return all
}

func weigh(r *Replica) ([]history.Surplus, error) {
	isBase, err := r.mergeBases()
	if err != nil {
		return nil, err
	}
	records, err := r.durable()
	if err != nil {
		return nil, err
	}
	defer records.Close()
	ranked, err := history.Rank(records, isBase)
	if err != nil || len(ranked) == 0 {
		return nil, err
	}
	scale, tombstones := history.NewScale(r.blobs), r.needsTombstones()
	var inUseNow []api.Ref
	err = r.view(func(*view.Tx) error {
		for f := range r.open.all {
			inUseNow = append(inUseNow, f.handle.Base.Data)
		}
		return nil
	})
	use := func(ref api.Ref, why reason) {
		if err == nil && (why == inUse || why == inTombstone && tombstones) {
			err = scale.Use(ref)
		}
	}
	for _, ref := range inUseNow {
		use(ref, inUse)
	}
	if scanErr := eachContent(context.Background(), records, use); scanErr != nil || err != nil {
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
	chosen, dearest := map[*Replica][]*history.Surplus{}, history.Worth(0)
	var freed int64
	for _, o := range s.offers() {
		if freed >= bytes && (freed+o.Bytes > bytes+headroom || o.Worth > dearest) {
			break
		}
		chosen[o.replica], dearest, freed = append(chosen[o.replica], o.Surplus), o.Worth, freed+o.Bytes
	}
	if freed < bytes && !part {
		return false
	}
	dropped := false
	for r, versions := range chosen {
		err := cutShort(r, versions)
		s.warn(r, err)
		r.upkeep.stock, dropped = stock{}, dropped || err == nil
	}
	s.dropped = s.dropped || dropped
	return dropped
}

// cutShort keeps the events, so that a restore can say what it lacks.
func cutShort(r *Replica, versions []*history.Surplus) error {
	last, err := readRecord[cut](&r.settings, cutSetting)
	var ids []api.EventID
	for _, version := range versions {
		ids, last.Through = append(ids, version.Events...), max(last.Through, version.Latest)
	}
	if last.At = r.now(); err == nil {
		err = queueRecord(&r.settings, cutSetting, last)
	}
	if err != nil {
		return err
	}
	r.options.Log.Warn("the disk is short, so history gives way", "volume", r.id, "versions", len(ids))
	return logOf(r).forget(ids, true)
}

// spareHistory keeps history from giving way until done is called.
func spareHistory(r *Replica) (done func()) {
	if r.store == nil {
		return func() {}
	}
	count := func(more int) {
		r.store.relief.Lock()
		defer r.store.relief.Unlock()
		r.upkeep.restores += more
	}
	count(1)
	return func() { count(-1) }
}
