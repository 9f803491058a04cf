// Package paths finds which strict folder an object lies in, and by which path, and
// caches the answers until something moves.
package paths

import (
	"slices"
	"sync"
	"sync/atomic"

	"ficus/api"
	"ficus/logical/strict/internal/table"
	"ficus/physical"
)

const (
	maxCached = 1 << 16
	// maxDepth ends a walk through removed folders, which may name each other.
	maxDepth = 8192
)

// Position says where an object is.
type Position struct {
	// Path starts at the strict folder. It is nil outside strict folders.
	Path table.Path
	// Linked says that the object has hard links, and so other paths too.
	Linked bool
}

func (p Position) below(id api.ObjectID) Position {
	if p.Path == nil {
		return p
	}
	return Position{Path: append(slices.Clip(p.Path), id)}
}

// Finder locates the objects of one replica. It is safe for concurrent use.
type Finder struct {
	Replica *physical.Replica

	epoch    atomic.Uint64
	mu       sync.Mutex
	cached   map[api.ObjectID]Position
	cachedAt uint64 // the epoch for which those hold
}

// Invalidate must be called after a path, or the set of strict folders, may have changed.
func (f *Finder) Invalidate() { f.epoch.Add(1) }

// Epoch counts the calls of Invalidate. What was read in an earlier epoch is not cached.
func (f *Finder) Epoch() uint64 { return f.epoch.Load() }

// Find locates an object. The epoch must be read before the set that isStrict consults.
func (f *Finder) Find(epoch uint64, id api.ObjectID, isStrict func(api.ObjectID) bool) (Position, error) {
	return f.find(epoch, id, isStrict, 0)
}

func (f *Finder) find(epoch uint64, id api.ObjectID, isStrict func(api.ObjectID) bool, depth int) (Position, error) {
	f.mu.Lock()
	p, known := f.cached[id]
	known = known && f.cachedAt == epoch
	f.mu.Unlock()
	if known {
		return p, nil
	}
	w, err := f.Replica.Whereabouts(id)
	if err != nil || depth > maxDepth {
		return Position{}, err
	}
	p = Position{}
	for _, parent := range w.Parents {
		above, err := f.find(epoch, parent, isStrict, depth+1)
		if err != nil {
			return Position{}, err
		}
		// Nodes may show a merged folder under different ids, but agree on its parts.
		if p = above.below(w.Parts[0]); p.Path != nil {
			p.Linked = len(w.Parents) > 1
			break
		}
	}
	// If concurrent changes have nested two strict folders, the outer one counts.
	if i := slices.IndexFunc(w.Parts, isStrict); i >= 0 && p.Path == nil {
		p = Position{Path: table.Path{w.Parts[i]}}
	}
	f.remember(epoch, id, p)
	return p, nil
}

func (f *Finder) remember(epoch uint64, id api.ObjectID, p Position) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if epoch != f.Epoch() {
		return
	}
	if f.cachedAt != epoch || f.cached == nil || len(f.cached) >= maxCached {
		f.cached, f.cachedAt = map[api.ObjectID]Position{}, epoch
	}
	f.cached[id] = p
}

// Found caches the position of a file that was just seen in a folder, to save a search.
func (f *Finder) Found(epoch uint64, dir Position, stat *api.Stat) {
	if stat.Kind != api.KindDir && stat.Links == 1 {
		f.remember(epoch, stat.ID, dir.below(stat.ID))
	}
}
