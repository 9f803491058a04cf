package transport

import (
	"context"
	"sync"
	"time"
)

const (
	// MinRate is the lowest rate limit. It lets a chunk through within ShortTimeout.
	MinRate = 64 << 10
	// unpaced is the size up to which a message is counted but does not wait, so that small
	// updates are not stuck behind content.
	unpaced = 4 << 10
)

// throttle spaces out one direction of a node's bulk traffic.
type throttle struct {
	mu   sync.Mutex
	rate int64     // bytes a second; zero for no limit
	next time.Time // when the bytes passed so far are within the rate
}

// SetRate limits the records and content that the node sends, and those that it
// receives, to so many bytes a second each. Zero lifts the limit.
func (n *Node) SetRate(bytes int64) {
	for _, t := range []*throttle{&n.outgoing, &n.incoming} {
		t.mu.Lock()
		t.rate, t.next = bytes, time.Time{}
		t.mu.Unlock()
	}
}

// batchSize keeps one message to a quarter of a second at the limited rate.
func (t *throttle) batchSize() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.rate == 0 {
		return parcelSize
	}
	return int(min(t.rate/4, parcelSize))
}

// wait blocks until the bytes passed earlier are within the rate, and counts the new ones.
func (t *throttle) wait(ctx context.Context, bytes int) error {
	t.mu.Lock()
	var wait time.Duration
	if t.rate > 0 {
		wait = max(0, time.Until(t.next))
		t.next = time.Now().Add(wait + time.Duration(int64(bytes)*int64(time.Second)/t.rate))
	}
	t.mu.Unlock()
	if wait == 0 || bytes <= unpaced && wait < time.Second {
		return nil
	}
	select {
	case <-time.After(wait):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
