package upkeep

import "ficus/physical/internal/kv"

const (
	// A search for room frees 1/headroomShare of the disk more than it must, so that the next
	// write does not start another. It drops no history of a higher priority for that.
	headroomShare = 100
	// The disk is short for other programs when less than 1/shortShare of it, and less than
	// maxShort bytes, is free.
	shortShare = 20
	maxShort   = 10 << 30
)

// MakeRoom sweeps every replica, and then drops cached chunks and history, until the table has
// room for some bytes. It reports whether this call or another has freed anything since
// Reclaims returned before.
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
		// For a removal, or a write that was already accepted, free even less than is needed.
		if !search.shrinkCaches(short+total/headroomShare) && !search.dropHistory(short, total/headroomShare, need == kv.Relief) {
			break
		}
	}
	return n.reclaims.Load() != before
}

// enforceHistoryShare drops the history beyond its share of the disk, while the disk is short
// for other programs.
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

// reclaimable estimates the bytes that MakeRoom could free: caches, history and garbage. It
// errs low, as content that files share counts for each of them.
func (n *Node) reclaimable() (bytes int64) {
	for _, v := range n.volumes() {
		r := v.replica
		size := r.Size()
		bytes += max(0, size-size/50-r.Status().Shown) + r.Cached()
	}
	return bytes
}

// Space returns the size of the disk and its free space, which includes what MakeRoom could free.
func (n *Node) Space() (total, free int64, err error) {
	total, spare, err := n.db.Space()
	return total, max(0, spare+n.reclaimable()), err
}

// Reclaims counts the searches for room that freed something.
func (n *Node) Reclaims() uint64 { return n.reclaims.Load() }
