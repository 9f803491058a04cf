package ondemand

import (
	"testing"
	"time"

	"ficus/api"
	"ficus/physical/internal/core/coretest"
	"ficus/physical/internal/diskspace"
	"ficus/physical/internal/history"
	"ficus/physical/internal/upkeep"
)

func newManager(t *testing.T) (*coretest.Replica, *Manager) {
	r := coretest.New(t)
	r.Must(r.BecomeOnDemand())
	return r, NewManager(r.Replica, upkeep.NewVolume(r.Replica, history.NewLog(r.Replica), nil, nil))
}

func TestAFileIsEvictedOnlyIfNothingNeedsItHere(t *testing.T) {
	for name, test := range map[string]struct {
		pinned, open bool
		// safeFor is how many times the peer's copy is confirmed before it is lost.
		safeFor int
		why     Reason
		stays   bool
	}{
		"safe elsewhere":        {safeFor: 9},
		"pinned":                {safeFor: 9, pinned: true, why: Pinned, stays: true},
		"open":                  {safeFor: 9, open: true, why: Opened, stays: true},
		"unsent":                {why: Unsent, stays: true},
		"lost before the sweep": {safeFor: 1, stays: true},
	} {
		t.Run(name, func(t *testing.T) {
			r, m := newManager(t)
			stat, data := r.Add(api.Place{Parent: api.Root, Name: "file"})
			_, neighbour := r.Add(api.Place{Parent: api.Root, Name: "neighbour"})
			if test.pinned {
				r.Must(m.Pin(api.Root))
			}
			if test.open {
				_, err := r.Open(stat.ID, stat.Generation, api.ReadOnly)
				r.Must(err)
			}
			done, err := m.Evict(t.Context(), stat.ID, func(*api.Object) bool {
				test.safeFor--
				return test.safeFor >= 0
			})
			var why Reason
			if r.Must(err); len(done.Refused) > 0 {
				why = done.Refused[0].Why
			}
			if why != test.why || r.Fetcher.Stores(data) != test.stays || !r.Fetcher.Stores(neighbour) {
				t.Errorf("refused as %q; its bytes stay: %t; its neighbour's: %t", why, r.Fetcher.Stores(data), r.Fetcher.Stores(neighbour))
			}
		})
	}
}

// sweeper sweeps whenever a write asks about space, as a full disk would have it do.
type sweeper struct {
	diskspace.Reclaimer
	sweep func()
}

func (s sweeper) Reclaims() uint64 {
	s.sweep()
	return 0
}

func TestEvictionHoldsNoLockThatMakingRoomNeeds(t *testing.T) {
	r, m := newManager(t)
	stat, _ := r.Add(api.Place{Parent: api.Root, Name: "file"})
	sweeps := 0
	r.Guard.Reclaimer = sweeper{sweep: func() {
		done := make(chan error, 1)
		go func() {
			_, err := m.upkeep.Sweep(t.Context())
			done <- err
		}()
		select {
		case err := <-done:
			r.Must(err)
			sweeps++
		case <-time.After(20 * time.Second):
			t.Error("a sweep would wait for ever")
		}
	}}
	if _, err := m.Evict(t.Context(), stat.ID, func(*api.Object) bool { return true }); err != nil || sweeps == 0 {
		t.Fatalf("%d sweeps: %v", sweeps, err)
	}
}
