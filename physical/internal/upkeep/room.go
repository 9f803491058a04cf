package upkeep

import "ficus/physical/internal/kv"

const (
	// A search for room frees one part in so many of the disk more than it must, if that
	// costs nothing of more worth, so that the next write does not start another.
	headroomShare = 100
	// A disk is short for other programs with less than one part in so many free, up to a limit.
	shortShare = 20
	maxShort   = 10 << 30
)

// MakeRoom sweeps every replica and then gives up the caches and history, until there
// is room for the one that asks. It reports whether anything was freed since the count of reliefs that
// it is given, by this search or by another's.
func (n *Node) MakeRoom(table *kv.Table, bytes int64, need kv.Need, before uint64) bool {
	n.reclaiming.Lock()
	defer n.reclaiming.Unlock()
	for search := newSearch(n); n.reclaims.Load() == before || search.dropped; {
		search.sweep()
		total, spare, err := n.db.Space()
		short := max(1, bytes-spare)
		if need == kv.Relief {
			// Such work may use the reserve, and so lacks only a little.
			short = bytes + kv.ReliefRoom
			if table.Room(short, need) == nil {
				break
			}
		} else if table.Room(bytes, need) == nil {
			short = 0
		}
		if err != nil || short == 0 && (search.dropped || spare-bytes >= total/headroomShare/2) {
			break
		}
		// Whatever can be had is worth having for a removal, or a write that was accepted.
		if !search.shrinkCaches(short+total/headroomShare) && !search.dropHistory(short, total/headroomShare, need == kv.Relief) {
			break
		}
	}
	return n.reclaims.Load() != before
}

// enforceHistoryShare gives other programs the room that history takes beyond its share, while
// the disk is short.
func (n *Node) enforceHistoryShare() {
	retention, err := n.settings.Retention()
	total, spare, spaceErr := n.db.Space()
	enough, share := min(total/shortShare, maxShort), total/100*int64(retention.Percent)
	if err != nil || spaceErr != nil || spare >= enough || n.reclaimable() <= share {
		return
	}
	n.reclaiming.Lock()
	defer n.reclaiming.Unlock()
	search := newSearch(n)
	search.sweep()
	if _, spare, err = n.db.Space(); err == nil && spare < enough {
		if excess := search.historyBytes() - share; excess > 0 && search.dropHistory(min(excess, enough-spare), 0, false) {
			search.sweep()
		}
	}
}

// reclaimable estimates the bytes that would give way to a write: caches, history and
// garbage. It errs low, as content that files share counts for each of them.
func (n *Node) reclaimable() (bytes int64) {
	for _, v := range n.volumes() {
		r := v.replica
		size := r.Size()
		bytes += max(0, size-size/50-r.Status().Shown) + r.Cached()
	}
	return bytes
}

// Space counts as free whatever a write could have.
func (n *Node) Space() (total, free int64, err error) {
	total, spare, err := n.db.Space()
	return total, max(0, spare+n.reclaimable()), err
}

// Reclaims counts the searches for room that freed something.
func (n *Node) Reclaims() uint64 { return n.reclaims.Load() }
