package locks

import (
	"errors"
	"math/rand/v2"
	"testing"
	"testing/synctest"

	"ficus/api"
)

func held(owner api.LockOwner, start, end int64, exclusive bool) Held {
	return Held{Lock: api.Lock{Owner: owner, Start: start, End: end, Exclusive: exclusive}}
}

func TestRangesAgreeWithAByteForByteModel(t *testing.T) {
	const owners, size = 3, 12
	var model [owners][size]int // 1 for shared, 2 for exclusive
	var set Set
	random := rand.New(rand.NewPCG(1, 0))
	for step := range 20_000 {
		owner, start, mode := random.IntN(owners), random.IntN(size), random.IntN(3)
		end, blocked := start+random.IntN(size-start), false
		for other := range owners {
			for i := start; i <= end; i++ {
				blocked = blocked || other != owner && mode > 0 && model[other][i]+mode > 2
			}
		}
		h := held(api.LockOwner(owner), int64(start), int64(end), mode == 2)
		if _, got := set.Conflict(h); mode > 0 && got != blocked {
			t.Fatalf("step %d: %+v is blocked: %t, by %+v", step, h, got, set)
		} else if blocked {
			continue
		}
		if set = set.Without(h); mode > 0 {
			set = set.With(h)
		}
		runs := 0
		for other := range owners {
			for i := range size {
				if other == owner && start <= i && i <= end {
					model[other][i] = mode
				}
				if model[other][i] > 0 && (i == 0 || model[other][i-1] != model[other][i]) {
					runs++
				}
			}
		}
		if len(set) != runs {
			t.Fatalf("step %d: %+v should be %d locks", step, set, runs)
		}
	}
}

func TestWaitsEndByUnlockSignalOrDeadlock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var table Table
		expect := func(got, want error) {
			t.Helper()
			if !errors.Is(got, want) {
				t.Errorf("got %v, want %v", got, want)
			}
		}
		expect(errors.Join(table.Lock(held(1, 0, 0, true), false, nil), table.Lock(held(2, 1, 1, true), false, nil)), nil)
		expect(table.Lock(held(2, 0, 0, false), false, nil), api.ErrLocked)
		signal := make(chan struct{})
		go func() { expect(table.Lock(held(1, 1, 1, true), true, nil), nil) }()
		go func() { expect(table.Lock(held(3, 0, 0, true), true, signal), api.ErrCanceled) }()
		synctest.Wait()
		expect(table.Lock(held(2, 0, 0, true), true, nil), api.ErrDeadlock)
		close(signal)
		table.Unlock(held(2, 0, 9, false))
	})
}
