package logical

import (
	"errors"
	"time"

	"ficus/api"
)

// This file keeps the kernel's caches coherent in strict folders. Invalidating a name waits
// for a kernel lock, which a request may hold while it waits for another node, and a daemon
// that is killed in that state cannot exit. So only attributes are invalidated. The kernel
// then asks before it uses a node, and the names that led there are revalidated at that point.

// retryTime bounds how long the kernel's second walk of a path may take.
const retryTime = 5 * time.Second

// maxNegative bounds the missing names of one folder that the kernel may cache for long.
const maxNegative = 256

// maxSuccessors bounds how often one open retries on a file that keeps being replaced.
const maxSuccessors = 16

// invalidate returns once the kernel has dropped the affected attributes.
func (fs *filesystem) invalidate(extent api.Invalidation) {
	var names []invalidation
	t := fs.nodes
	t.Lock()
	fs.caches.epoch.Add(1)
	stale := t.takeCachedStrict()
	if extent == api.InvalidateAll {
		for _, n := range t.nodes {
			stale = append(stale, invalidation{node: n.id})
			for name := range n.negative {
				names = append(names, invalidation{node: n.id, name: name})
			}
			if n.negative = nil; n.stat.Kind == api.KindSymlink {
				for _, dir := range t.byObject[n.at.Parent] {
					names = append(names, invalidation{node: dir.id, name: n.at.Name})
				}
			}
		}
	}
	t.Unlock()
	fs.caches.send(fs.server, stale)
	fs.caches.strict.enqueue(names, nil)
}

// onChanges hears of every change below the mount, in ordinary folders too.
func (fs *filesystem) onChanges(changes []api.Change) {
	if len(changes) == 1 && changes[0].Doubt != api.NoInvalidation {
		fs.invalidate(changes[0].Doubt)
	} else {
		fs.caches.invalidateChanges(changes)
	}
}

// attrTimeout must follow fillAttr, which registers the node for invalidation.
func (fs *filesystem) attrTimeout(began uint64, stat *api.Stat) time.Duration {
	if stat.Care == api.Contested {
		return 0
	}
	return fs.caches.timeout(began, stat.ID)
}

// negativeTimeout says how long the kernel may cache that a name is missing.
func (fs *filesystem) negativeTimeout(began uint64, dir *node, name string) time.Duration {
	fs.nodes.Lock()
	defer fs.nodes.Unlock()
	switch {
	case dir.stat.Care != api.Ordinary:
		return 0
	case len(dir.negative) >= maxNegative:
		return min(time.Second, fs.caches.timeout(began, dir.object))
	}
	dir.noteNegative(name)
	return fs.caches.timeout(began, dir.object)
}

// findStaleName finds a node on the path to a strict node whose name now refers to something else.
func (fs *filesystem) findStaleName(n *node) (lost *node, err error) {
	epoch, t := fs.caches.epoch.Load(), fs.nodes
	t.Lock()
	at, strict, checked := n.at, n.stat.Care != api.Ordinary, n.checked == epoch
	var parent *node
	if parents := t.byObject[at.Parent]; len(parents) > 0 {
		parent = parents[len(parents)-1]
	}
	t.Unlock()
	if !strict || checked || parent == nil || at.Name == "" {
		return nil, nil
	}
	stat, err := fs.files.Lookup(at)
	if errors.Is(err, api.ErrNotFound) || err == nil && (stat.ID != n.object || stat.Generation != n.generation) {
		return n, nil
	} else if err != nil {
		return nil, err
	}
	if lost, err = fs.findStaleName(parent); lost == nil && err == nil && stat.Care != api.Contested {
		t.Lock()
		n.checked = epoch
		t.Unlock()
	}
	return lost, err
}

// revalidate returns ErrStale if the path to n is out of date, which makes the kernel walk it
// again. A caller that comes back is not refused twice: it holds the node in some other way,
// such as its working directory.
func (fs *filesystem) revalidate(n *node, caller uint32) error {
	lost, err := fs.findStaleName(n)
	if lost == nil {
		return err
	}
	fs.nodes.Lock()
	defer fs.nodes.Unlock()
	last := lost.refused[caller]
	if lost.refused == nil || len(lost.refused) >= maxNegative {
		lost.refused = map[uint32]time.Time{}
	}
	if lost.refused[caller] = time.Now(); time.Since(last) < retryTime {
		return nil
	}
	return api.ErrStale
}

// revalidateIfClosed is revalidate for a call that may have come through a descriptor. The
// kernel does not retry those, so open files are skipped.
func (fs *filesystem) revalidateIfClosed(n *node, caller uint32) error {
	if _, file := fs.nodes.cachedStat(n); file != nil {
		return nil
	}
	return fs.revalidate(n, caller)
}

// revalidateOpen is revalidate for an open file, whose fstat must not fail. If it has been
// open for long, a program may be watching its path, so a stale name is invalidated instead.
func (fs *filesystem) revalidateOpen(n *node) {
	fs.nodes.Lock()
	at, due := n.at, n.stat.Care != api.Ordinary && time.Since(n.since) > time.Second
	fs.nodes.Unlock()
	if !due {
		return
	}
	if lost, _ := fs.findStaleName(n); lost == n { // a node without a name still serves its open files
		fs.nodes.Lock()
		defer fs.nodes.Unlock()
		for _, dir := range fs.nodes.byObject[at.Parent] {
			fs.caches.strict.enqueue([]invalidation{{node: dir.id, name: at.Name}}, nil)
		}
	}
}

// successor finds the file that has replaced one which the caller looked up a moment ago. The
// kernel walks a path only twice, and a busy file can be replaced faster than that.
func (fs *filesystem) successor(n *node, caller uint32) (api.Stat, bool) {
	fs.nodes.Lock()
	at, fresh := n.at, n.stat.Care != api.Ordinary && n.stat.Kind == api.KindFile && n.recentLookups.has(caller)
	fs.nodes.Unlock()
	if !fresh {
		return api.Stat{}, false
	}
	stat, err := fs.files.Lookup(at)
	return stat, err == nil && stat.Kind == api.KindFile && (stat.ID != n.object || stat.Generation != n.generation)
}

// recentLookups are the last threads that looked a node up and have not opened it since.
type recentLookups [4]uint32

func (s *recentLookups) add(thread uint32) { *s = recentLookups{thread, s[0], s[1], s[2]} }

func (s *recentLookups) has(thread uint32) bool {
	return thread != 0 && (s[0] == thread || s[1] == thread || s[2] == thread || s[3] == thread)
}

func (s *recentLookups) drop(thread uint32) {
	for i := range s {
		if s[i] == thread {
			s[i] = 0
		}
	}
}

// dropAliases invalidates the pages of a file's other nodes. A strict file that stays open
// moves on to newer versions, and so shares them with nodes that came later.
func (fs *filesystem) dropAliases(f *openFile) {
	var others []nodeID
	fs.nodes.Lock()
	for _, other := range fs.nodes.byObject[f.object] {
		if other != f.node || f.direct {
			others = append(others, other.id)
		}
	}
	fs.nodes.Unlock()
	for _, id := range others {
		fs.server.InodeNotify(uint64(id), 0, 0)
	}
}
