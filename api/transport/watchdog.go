package transport

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"ficus/api"
)

const (
	// minBytesPerSecond is the rate below which a connection counts as stalled.
	minBytesPerSecond = 512
	// maxExtensions bounds the wait for one message on a connection that is busy.
	maxExtensions = 10
)

var errStalled = fmt.Errorf("%w: the peer does not answer", api.ErrUnreachable)

// watchdog cancels a call that waits too long for the other side. It watches the connection's
// bytes, since on a slow link one message can take minutes. Only time spent in wait counts.
type watchdog struct {
	timeout time.Duration
	moved   *atomic.Int64
	cancel  func(cause error)
}

func (w watchdog) wait(step func() error) error {
	var (
		mu         sync.Mutex
		timer      *time.Timer
		over       bool
		extensions int
	)
	seen := w.moved.Load()
	mu.Lock()
	timer = time.AfterFunc(w.timeout, func() {
		mu.Lock()
		defer mu.Unlock()
		now := w.moved.Load()
		extensions++
		switch {
		case over:
		case extensions == maxExtensions || float64(now-seen) < minBytesPerSecond*w.timeout.Seconds():
			w.cancel(errStalled)
		default:
			seen = now
			timer.Reset(w.timeout)
		}
	})
	mu.Unlock()
	err := step()
	mu.Lock()
	defer mu.Unlock()
	over = true
	timer.Stop()
	return err
}
