package daemon

import (
	"context"
	"sync"
)

// background is a volume's own work, which need not begin until the volume is used.
type background struct {
	mu      sync.Mutex
	tasks   []func(context.Context) // that have yet to begin
	cancel  context.CancelFunc
	running sync.WaitGroup
}

func (b *background) wake() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.tasks) == 0 {
		return
	}
	var ctx context.Context
	ctx, b.cancel = context.WithCancel(context.Background())
	for _, task := range b.tasks {
		b.running.Go(func() { task(ctx) })
	}
	b.tasks = nil
}

func (b *background) stop() {
	b.mu.Lock()
	if b.tasks = nil; b.cancel != nil {
		b.cancel()
	}
	b.mu.Unlock()
	b.running.Wait()
}
