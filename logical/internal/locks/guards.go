package locks

import (
	"sync"

	"ficus/api"
)

// Guards keep a slow unlock from undoing a lock that the same owner takes meanwhile. The
// zero Guards is ready.
type Guards struct {
	mu  sync.Mutex
	all map[guarded]*guard
}

type guarded struct {
	object api.ObjectID
	owner  api.LockOwner
}

type guard struct {
	sync.RWMutex
	users int
}

// With gives work the guard of a lock's owner on its file.
func (g *Guards) With(h Held, work func(*sync.RWMutex) error) error {
	key := guarded{h.Object, h.Owner}
	g.mu.Lock()
	if g.all == nil {
		g.all = map[guarded]*guard{}
	}
	if g.all[key] == nil {
		g.all[key] = &guard{}
	}
	own := g.all[key]
	own.users++
	g.mu.Unlock()
	defer func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if own.users--; own.users == 0 {
			delete(g.all, key)
		}
	}()
	return work(&own.RWMutex)
}
