package reconcile

import (
	"sync"
	"time"
)

const heartbeatInterval = time.Second

// heartbeat calls beat every second until stop returns. Without it, a peer would time out
// during a merge of a million files.
func (r *Replicator) heartbeat(beat func()) (stop func()) {
	if r.options.Patience == 0 {
		return func() {}
	}
	var mu sync.Mutex
	var timer *time.Timer
	stopped := false
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(heartbeatInterval, func() {
		mu.Lock()
		defer mu.Unlock()
		if !stopped {
			beat()
			timer.Reset(heartbeatInterval)
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		stopped = true
		timer.Stop()
	}
}
