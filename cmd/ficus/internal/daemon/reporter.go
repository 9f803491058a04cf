package daemon

import (
	"sync"
	"time"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
)

const progressInterval = 100 * time.Millisecond

// reporter tells a command how its work goes. A command that has gone away shows
// in the work's context, so failures to tell it are ignored.
type reporter struct {
	mu   sync.Mutex
	send func(*control.Step) error
	last time.Time
}

func newReporter(send func(*control.Step) error) *reporter {
	return &reporter{send: send, last: time.Now()}
}

func (r *reporter) progress(p api.Progress) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.last) >= progressInterval {
		r.last = time.Now()
		_ = r.send(&control.Step{Progress: &control.Progress{Objects: p.Objects, TotalObjects: p.TotalObjects, Bytes: p.Bytes, TotalBytes: p.TotalBytes}})
	}
}

func (r *reporter) warn(text string) { r.step(&control.Step{Warning: []byte(text)}) }

func (r *reporter) step(step *control.Step) {
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.send(step)
}
