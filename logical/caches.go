package logical

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
)

// cacheTime is how long the kernel may cache a reply, unless it is invalidated.
const cacheTime = time.Hour

// graftCacheTime is cacheTime for a grafted volume, whose changes are not always watched.
const graftCacheTime = time.Second

// caches invalidates the kernel's caches. That waits for kernel locks which requests hold, so
// it runs on goroutines of its own.
type caches struct {
	nodes *nodeTable
	// epoch counts the changes. A reply that was computed while it advanced may be stale
	// before the kernel has it, and so must not be cached.
	epoch atomic.Uint64
	// A request in a strict folder may hold a kernel lock while it waits for a pull, which
	// waits for the plain queue. To avoid that deadlock, invalidations that need a lock in a
	// strict folder have their own queue.
	plain, strict invalidationQueue
}

// invalidationQueue holds the invalidations that have yet to be sent.
type invalidationQueue struct {
	wake chan struct{}

	mu      sync.Mutex
	queue   []invalidation
	waiters []chan struct{}
}

func newCaches(nodes *nodeTable) *caches {
	return &caches{nodes: nodes, plain: invalidationQueue{wake: make(chan struct{}, 1)}, strict: invalidationQueue{wake: make(chan struct{}, 1)}}
}

// invalidation names a node's attributes or, if name is set, that entry of the folder.
type invalidation struct {
	node  nodeID
	name  string
	bytes bool // its cached pages too
}

// timeout says how long a reply may be cached, given the epoch in which its request began.
func (c *caches) timeout(began uint64, about api.ObjectID) time.Duration {
	if c.epoch.Load() != began {
		return 0
	}
	if about.IsGrafted() {
		return graftCacheTime
	}
	return cacheTime
}

func (c *caches) invalidateChanges(changes []api.Change) {
	c.epoch.Add(1)
	var plain, strict []invalidation
	c.nodes.Lock()
	for _, change := range changes {
		for _, n := range c.nodes.byObject[change.Object] {
			e := invalidation{n.id, change.Name, change.Bytes}
			switch {
			case n.stat.Care == api.Ordinary:
			case e.bytes:
				strict, e.bytes = append(strict, e), false
			case e.name == "":
				c.nodes.markNameStale(n)
			default:
				// If the kernel thinks that the name is a file, it fails a path through it
				// without asking.
				if _, wasFile := n.negative[e.name]; wasFile && change.Folder {
					strict = append(strict, e)
				}
				plain, e.name = append(plain, c.nodes.takeCachedStrict()...), ""
			}
			plain = append(plain, e)
		}
	}
	c.nodes.Unlock()
	c.plain.enqueue(plain, nil)
	c.strict.enqueue(strict, nil)
}

func (c *invalidationQueue) enqueue(more []invalidation, waiter chan struct{}) {
	if len(more) == 0 && waiter == nil {
		return
	}
	c.mu.Lock()
	if c.queue = append(c.queue, more...); waiter != nil {
		c.waiters = append(c.waiters, waiter)
	}
	c.mu.Unlock()
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *caches) drain(done <-chan struct{}) {
	drained := make(chan struct{})
	c.plain.enqueue(nil, drained)
	select {
	case <-drained:
	case <-done:
	}
}

func (c *invalidationQueue) run(send func([]invalidation), done <-chan struct{}) {
	for {
		select {
		case <-done:
			return
		case <-c.wake:
		}
		c.mu.Lock()
		queue, waiters := c.queue, c.waiters
		c.queue, c.waiters = nil, nil
		c.mu.Unlock()
		send(queue)
		for _, waiter := range waiters {
			close(waiter)
		}
	}
}

func (c *caches) send(server *fuse.Server, queue []invalidation) {
	stale := map[nodeID]bool{} // true if its pages are stale too
	for _, e := range queue {
		if stale[e.node] = stale[e.node] || e.bytes; e.name != "" {
			server.EntryNotify(uint64(e.node), e.name) // fails if nothing is cached
		}
	}
	// The kernel does not know a node whose first reply is still on its way, or whose FORGET
	// is. Either ends in a moment, so retry.
	for delay := 50 * time.Microsecond; len(stale) > 0 && delay < time.Second; delay *= 2 {
		for id, pages := range stale {
			from := int64(-1)
			if pages {
				from = 0
			}
			if server.InodeNotify(uint64(id), from, 0) != fuse.ENOENT || c.nodes.get(uint64(id)) == nil {
				delete(stale, id)
			}
		}
		if len(stale) > 0 {
			time.Sleep(delay)
		}
	}
}
