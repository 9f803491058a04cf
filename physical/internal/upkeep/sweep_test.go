package upkeep

import (
	"testing"
	"time"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/core/coretest"
	"ficus/physical/internal/exchange"
	"ficus/physical/internal/history"
	"ficus/vv"
)

func TestWhatASweepKeepsOfARemovedFile(t *testing.T) {
	const expired = 31 * 24 * time.Hour
	for name, test := range map[string]struct {
		age                                           time.Duration
		collected, diskFull, reliedOn, forkable, open bool
		stays                                         bool
	}{
		"in history":                  {collected: true, diskFull: true, stays: true},
		"under a tombstone":           {age: expired, stays: true},
		"that, on a full disk":        {age: expired, diskFull: true},
		"that, for a peer on demand":  {age: expired, diskFull: true, reliedOn: true, stays: true},
		"as a possible merge base":    {age: expired, collected: true, forkable: true, stays: true},
		"while a program has it open": {age: expired, collected: true, open: true, stays: true},
		"with no reason left":         {age: expired, collected: true},
	} {
		t.Run(name, func(t *testing.T) {
			r := coretest.New(t)
			r.Hook(func(hooks *core.Hooks) {
				hooks.ReliedOn = func() bool { return test.reliedOn }
				hooks.Forkable = func(_, _ vv.Stamp) bool { return test.forkable }
			})
			removed := api.Place{Parent: api.Root, Name: "removed"}
			_, live := r.Add(api.Place{Parent: api.Root, Name: "live"})
			stat, data := r.Add(removed)
			if test.open {
				_, err := r.Open(stat.ID, stat.Generation, api.ReadOnly)
				r.Must(err)
			}
			if r.Must(r.Unlink(removed)); test.collected {
				_, err := exchange.New(r.Replica).Collect(r.Status().Knowledge)
				r.Must(err)
			}
			r.Clock = r.Clock.Add(test.age)
			_, err := NewVolume(r.Replica, history.NewLog(r.Replica), nil, nil).sweep(t.Context(), test.diskFull)
			if r.Must(err); r.Fetcher.Stores(data) != test.stays || !r.Fetcher.Stores(live) {
				t.Errorf("the removed file's bytes stay: %t; the live one's: %t", r.Fetcher.Stores(data), r.Fetcher.Stores(live))
			}
		})
	}
}
