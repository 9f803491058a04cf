package graft

import (
	"fmt"
	"hash/fnv"
	"sync"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/api/measure"
	"ficus/vv"
)

// number tells a namespace's grafts apart. It is in the high bits of every id that
// is shown through the graft, so calls are routed without a table of objects, and a
// volume that is grafted twice has two sets of inode numbers. The top volume has 0.
type number uint32

const (
	numbers   = 1 << (63 - api.GraftShift) // an inode number has 63 bits
	innerBits = 1<<api.GraftShift - 1
	maxGrafts = numbers / 8
)

// graft is one graft point, as reached by one path of volumes. It is all that a point costs
// until a program looks inside.
type graft struct {
	ns     *Namespace
	number number
	above  *graft       // nil for the top volume
	point  api.ObjectID // as the namespace names it
	volume api.VolumeID
	loops  bool // the volume is grafted inside itself

	folder atomic.Pointer[api.ObjectID] // where the point was last seen
	mtime  atomic.Int64                 // of the volume's root, if that has been seen

	attaching sync.Mutex
	failure   error // of the last attempt; returned until retry
	retry     time.Time
	lastHost  api.NodeKey

	// The node's lock guards these.
	current *attachment
	meter   *measure.Meter // of the calls to hosts
}

func inner(id api.ObjectID) api.ObjectID {
	id.Counter &= innerBits
	return id
}

func innerPlace(at api.Place) api.Place { return api.Place{Parent: inner(at.Parent), Name: at.Name} }

func numberOf(id api.ObjectID) number { return number(id.Counter >> api.GraftShift) }

// isTop reports whether id is the folder that is shown in place of a graft point.
func isTop(id api.ObjectID) bool { return id.IsGrafted() && inner(id) == api.Root }

func (g *graft) outer(id api.ObjectID) api.ObjectID {
	if !id.IsZero() {
		id.Counter = id.Counter&innerBits | vv.Counter(g.number)<<api.GraftShift
	}
	return id
}

func (ns *Namespace) graftOf(id api.ObjectID) *graft {
	ns.mu.RLock()
	defer ns.mu.RUnlock()
	return ns.grafts[numberOf(id)]
}

// below returns the graft for a point in g's volume. Its number is a hash, so that
// inode numbers are the same after a restart unless two grafts collide.
func (g *graft) below(point *api.Stat) (*graft, error) {
	volume, err := api.ParseVolumeID(point.Target)
	if err != nil {
		return nil, err
	}
	id, hash, ns := g.outer(point.ID), fnv.New32a(), g.ns
	hash.Write(api.EncodeStamp(id))
	ns.mu.Lock()
	defer ns.mu.Unlock()
	n := number(hash.Sum32() % numbers)
	for ; ns.grafts[n] != nil; n = (n + 1) % numbers {
		if known := ns.grafts[n]; known.point == id && known.volume == volume {
			return known, nil
		}
	}
	if len(ns.grafts) >= maxGrafts {
		return nil, fmt.Errorf("%w: a mount shows at most %d grafts", api.ErrTooManyOpen, maxGrafts)
	}
	child := &graft{ns: ns, number: n, above: g, point: id, volume: volume}
	for above := g; above != nil; above = above.above {
		child.loops = child.loops || above.volume == volume
	}
	ns.grafts[n] = child
	return child, nil
}

// translateStat rewrites a volume's ids and generations as the namespace's. The folder is
// where the object was found, if it was found by name.
func (a *attachment) translateStat(stat *api.Stat, folder api.ObjectID) error {
	g := a.graft
	switch {
	case stat.Kind == api.KindGraft:
		child, err := g.below(stat)
		if err == nil {
			child.translateTop(stat, folder)
		}
		return err
	case g.above == nil:
		return nil
	case stat.Kind == api.KindDir:
		// A working directory must survive detaching, and a change of replica.
		stat.Generation = 0
	default:
		stat.Generation = stat.Generation&innerBits | a.epoch
	}
	stat.ID, stat.Parent = g.outer(stat.ID), g.outer(stat.Parent)
	return nil
}

// translateTop shows a point as a folder with the point's own attributes, so that stat needs
// no replica.
func (g *graft) translateTop(stat *api.Stat, folder api.ObjectID) {
	if !folder.IsZero() {
		g.folder.Store(new(folder))
	}
	stat.ID, stat.Kind, stat.Generation, stat.Parent = g.outer(api.Root), api.KindDir, 0, api.Root
	// One link says that the number of subfolders is unknown.
	stat.Target, stat.Size, stat.Stored, stat.Links = "", 0, 0, min(stat.Links, 1)
	if seen := g.folder.Load(); seen != nil {
		stat.Parent = *seen
	}
	if mtime := api.Time(g.mtime.Load()); mtime != 0 {
		stat.Mtime, stat.Ctime = mtime, max(stat.Ctime, mtime)
	}
}

// touch updates the graft's modification time if the folder that changed is its root.
func (g *graft) touch(folder api.ObjectID) {
	if g.above != nil && inner(folder) == api.Root {
		g.mtime.Store(time.Now().UnixNano())
	}
}
