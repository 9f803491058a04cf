package logical

import (
	"slices"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
)

// nodeID is the kernel's name for an inode. None is used twice.
type nodeID uint64

// handleID is the kernel's name for an open file or folder.
type handleID uint64

// node is one kernel inode: one generation of an object.
type node struct {
	id         nodeID
	object     api.ObjectID
	generation api.Generation

	// The table's lock guards these.
	lookups  uint64
	removed  bool     // the kernel saw this folder removed
	stat     api.Stat // as the kernel was last told
	files    []*openFile
	at       api.Place           // by which the kernel last found it
	negative map[string]struct{} // entries that the kernel caches as missing or, if strict, as files that have changed

	// These serve strict folders; see revalidate.go.
	checked       uint64               // the epoch in which its path was last found valid
	refused       map[uint32]time.Time // the threads that were sent to walk the path again
	since         time.Time            // when the first of its files was opened
	recentLookups recentLookups
}

// nodeTable holds the nodes and handles that the kernel refers to. No other layer is called
// under its lock.
type nodeTable struct {
	sync.Mutex
	nodes    map[nodeID]*node
	byObject map[api.ObjectID][]*node
	files    map[handleID]*openFile
	listings map[handleID]*listing
	last     uint64
	// cachedStrict are the strict nodes whose attributes the kernel may have cached.
	cachedStrict map[nodeID]*node
}

func newNodeTable() *nodeTable {
	root := &node{id: fuse.FUSE_ROOT_ID, object: api.Root, lookups: 1}
	return &nodeTable{
		nodes: map[nodeID]*node{root.id: root}, byObject: map[api.ObjectID][]*node{api.Root: {root}},
		files: map[handleID]*openFile{}, listings: map[handleID]*listing{}, last: fuse.FUSE_ROOT_ID, cachedStrict: map[nodeID]*node{},
	}
}

// get returns a node that a request names, and that the kernel therefore holds.
func (t *nodeTable) get(id uint64) *node {
	t.Lock()
	defer t.Unlock()
	return t.nodes[nodeID(id)]
}

// lookup counts one more reference of the kernel to what stat describes. With linking,
// the name was just made here.
func (t *nodeTable) lookup(at api.Place, stat *api.Stat, linking bool) *node {
	t.Lock()
	defer t.Unlock()
	for _, dir := range t.byObject[at.Parent] {
		delete(dir.negative, at.Name)
	}
	for _, n := range t.byObject[stat.ID] {
		// A strict file that a peer has moved gets a new node. The kernel still caches the old
		// name, and revalidate must go on finding that stale.
		moved := stat.Care != api.Ordinary && stat.Kind != api.KindDir && n.at != at && n.at.Name != "" && n.stat.Links == 1 && !linking
		if n.generation == stat.Generation && !n.removed && !moved {
			n.lookups, n.at, n.refused = n.lookups+1, at, nil
			return n
		}
	}
	t.last++
	n := &node{id: nodeID(t.last), object: stat.ID, generation: stat.Generation, lookups: 1, stat: *stat, at: at}
	t.nodes[n.id], t.byObject[stat.ID] = n, append(t.byObject[stat.ID], n)
	return n
}

// takeCachedStrict returns invalidations for all cached strict nodes, and forgets them. The
// caller holds the lock.
func (t *nodeTable) takeCachedStrict() (stale []invalidation) {
	for id := range t.cachedStrict {
		stale = append(stale, invalidation{node: id})
	}
	if len(stale) > 0 {
		t.cachedStrict = map[nodeID]*node{}
	}
	return stale
}

// markNameStale notes that the name of a strict file may now refer to something else. The
// caller holds the lock.
func (t *nodeTable) markNameStale(n *node) {
	for _, dir := range t.byObject[n.at.Parent] {
		if n.stat.Kind != api.KindDir && len(dir.negative) < maxNegative {
			dir.noteNegative(n.at.Name)
		}
	}
}

func (n *node) noteNegative(name string) {
	if n.negative == nil {
		n.negative = map[string]struct{}{}
	}
	n.negative[name] = struct{}{}
}

// moved notes the new name of an object that was renamed here.
func (t *nodeTable) moved(id api.ObjectID, from, to api.Place) {
	t.Lock()
	defer t.Unlock()
	for _, n := range t.byObject[id] {
		if n.at == from || n.stat.Care == api.Ordinary {
			n.at = to
		}
	}
}

func (t *nodeTable) markRemoved(dir api.ObjectID) {
	t.Lock()
	defer t.Unlock()
	for _, n := range t.byObject[dir] {
		n.removed = true
	}
}

func (t *nodeTable) forget(id, lookups uint64) {
	t.Lock()
	defer t.Unlock()
	n := t.nodes[nodeID(id)]
	if n == nil || n.id == fuse.FUSE_ROOT_ID {
		return
	}
	if n.lookups -= min(lookups, n.lookups); n.lookups > 0 {
		return
	}
	delete(t.nodes, n.id)
	delete(t.cachedStrict, n.id)
	if t.byObject[n.object] = slices.DeleteFunc(t.byObject[n.object], func(other *node) bool { return other == n }); len(t.byObject[n.object]) == 0 {
		delete(t.byObject, n.object)
	}
}

// cachedStat returns what the kernel was last told of a node, and one of its open files.
func (t *nodeTable) cachedStat(n *node) (api.Stat, api.File) {
	t.Lock()
	defer t.Unlock()
	if len(n.files) > 0 {
		return n.stat, n.files[0].File
	}
	return n.stat, nil
}

// recordStat notes what the kernel is about to be told. If the file has grown under its
// readers, it returns where their cached pages stop being right.
func (t *nodeTable) recordStat(n *node, stat *api.Stat) (staleFrom int64, grown bool) {
	t.Lock()
	defer t.Unlock()
	if staleFrom, n.stat = n.stat.Size, *stat; stat.Care == api.Strict {
		t.cachedStrict[n.id] = n
	}
	return staleFrom, stat.Size > staleFrom && len(n.files) > 0 && !n.written()
}

func (n *node) written() bool {
	return slices.ContainsFunc(n.files, func(f *openFile) bool { return f.access == api.ReadWrite })
}

// mappable lists the handles through which some files may be mapped for writing. It leaves out
// strict files, whose updates are never deferred.
func (t *nodeTable) mappable(ids []api.ObjectID) (files []*openFile) {
	t.Lock()
	defer t.Unlock()
	for _, id := range ids {
		for _, n := range t.byObject[id] {
			for _, f := range n.files {
				if n.stat.Care == api.Ordinary && f.opener != nil {
					files = append(files, f)
				}
			}
		}
	}
	return files
}

func (t *nodeTable) beingWritten() []nodeID {
	t.Lock()
	defer t.Unlock()
	var ids []nodeID
	for _, f := range t.files {
		if f.access == api.ReadWrite {
			ids = append(ids, f.node.id)
		}
	}
	return ids
}

func (t *nodeTable) addFile(f *openFile, opener uint32) uint64 {
	t.Lock()
	defer t.Unlock()
	t.last++
	if f.node.recentLookups.drop(opener); len(f.node.files) == 0 {
		f.node.since = time.Now()
	}
	t.files[handleID(t.last)], f.node.files = f, append(f.node.files, f)
	return t.last
}

func (t *nodeTable) file(handle uint64) *openFile {
	t.Lock()
	defer t.Unlock()
	return t.files[handleID(handle)]
}

func (t *nodeTable) removeFile(handle uint64) *openFile {
	t.Lock()
	defer t.Unlock()
	f := t.files[handleID(handle)]
	delete(t.files, handleID(handle))
	f.node.files = slices.DeleteFunc(f.node.files, func(other *openFile) bool { return other == f })
	return f
}

func (t *nodeTable) addListing() uint64 {
	t.Lock()
	defer t.Unlock()
	t.last++
	t.listings[handleID(t.last)] = &listing{}
	return t.last
}

func (t *nodeTable) listing(handle uint64) *listing {
	t.Lock()
	defer t.Unlock()
	return t.listings[handleID(handle)]
}

func (t *nodeTable) removeListing(handle uint64) {
	t.Lock()
	defer t.Unlock()
	delete(t.listings, handleID(handle))
}
