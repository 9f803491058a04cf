package daemon

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// A small heap may grow by headroom between collections, which makes them rare.
	headroom                   = 40 << 20
	minGCPercent, maxGCPercent = 20, 300

	idleInterval = 5 * time.Second
	// idleBytes is less than any real work allocates in an interval.
	idleBytes = 1 << 20
	// idleRounds is how long to go on giving memory back: caches are dropped late, and
	// pools take two collections to empty.
	idleRounds = 7
)

func heapMetric(name string) uint64 {
	samples := []metrics.Sample{{Name: "/gc/heap/" + name + ":bytes"}}
	metrics.Read(samples)
	return samples[0].Value.Uint64()
}

// paceCollector sets how far the heap may grow before the next collection, and runs again after it.
func paceCollector() {
	debug.SetGCPercent(min(max(int(100*headroom/max(heapMetric("live"), 1)), minGCPercent), maxGCPercent))
	runtime.AddCleanup(new(*byte), func(struct{}) { paceCollector() }, struct{}{})
}

// manageMemory paces the garbage collector, and returns memory to the system when the daemon is idle.
func manageMemory(ctx context.Context) {
	if os.Getenv("GOGC") == "" {
		paceCollector()
	}
	var allocated uint64
	for idle := 0; ; idle++ {
		total := heapMetric("allocs")
		if total-allocated > idleBytes {
			idle = 0
		} else if idle <= idleRounds && idle%2 == 1 {
			debug.FreeOSMemory()
		}
		allocated = total
		select {
		case <-time.After(idleInterval):
		case <-ctx.Done():
			return
		}
	}
}
