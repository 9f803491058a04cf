package physical

import (
	"testing"
	"testing/synctest"
	"time"

	"ficus/api"
)

// A Trim cannot tell the chunks of a file that is being written from overhead.
func TestTrimFindsWhatWasBeingWrittenAtTheLastOne(t *testing.T) {
	const share = 2 << 20
	allSafe := func(*api.Object) bool { return true }
	for name, next := range map[string]struct {
		after time.Duration
		share int64
	}{"under a new quota": {0, share / 2}, "in time": {10 * time.Minute, share}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				k := newKeeper(t)
				k.check(k.BecomeOnDemand())
				content, ref := k.write(4 * share)
				k.check(k.Trim(t.Context(), share, allSafe))
				_, err := k.Put(api.Place{Parent: api.Root, Name: "file"}, api.Spec{Kind: api.KindFile}, ref, 0, nil)
				k.check(err)
				content.Close()

				time.Sleep(next.after)
				if k.check(k.Trim(t.Context(), next.share, allSafe)); k.Size() != 0 {
					t.Fatalf("%d bytes are left under a quota of %d", k.Size(), next.share)
				}
			})
		})
	}
}
