package ondemand

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

const (
	// A usage count is valid for recountAfter, or for recountRest times as long as it took if longer.
	recountAfter = 10 * time.Minute
	recountRest  = 500
)

// usage is the result of the last scan of the files, which saves Trim from repeating it. It
// may be too high: pinned files get removed, and bytes still being written look like overhead.
type usage struct {
	outside  int64 // how much of the packs is outside the quota
	assigned int64 // how much of that is here for the sake of policies
	share    int64
	over     bool
	takenAt  api.Time
	goodFor  time.Duration
	outdated atomic.Bool
}

// candidate is a stored file that the replica need not store.
type candidate struct {
	id        api.ObjectID
	bytes     int64
	changed   api.Time
	evictable bool
}

// Trim keeps an on-demand replica within its share of the quota. Whole files that
// are not pinned may take half, and the cache has the rest. With a nil safe, no
// such file goes. It is cheap while there is nothing to do, and for one caller at a time.
func (m *Manager) Trim(ctx context.Context, share int64, safe Safe) (err error) {
	counted := &m.usage
	stale := counted.outdated.Swap(false) || share != counted.share || m.replica.Since(counted.takenAt) >= counted.goodFor
	if counted.share = share; stale {
		counted.outside, counted.goodFor = 0, 0
	}
	if self, _ := m.replica.Tree.Member(m.replica.Self()); self.Limited {
		share = max(0, share-counted.assigned)
	}
	unpinned := func() int64 { return max(0, m.replica.Size()-counted.outside) }
	if (safe != nil || stale) && unpinned() > share/2 {
		counted.takenAt = m.replica.Now()
		if err = m.trimFiles(ctx, share/2, safe); err == nil {
			counted.goodFor = max(recountAfter, recountRest*m.replica.Since(counted.takenAt))
		}
	}
	counted.over = unpinned() > share/2
	m.replica.Fetcher.Cache.SetLimit(share - min(unpinned(), share/2))
	return err
}

// OverQuota reports whether the last Trim left more whole files and history than may stay.
func (m *Manager) OverQuota() bool { return m.usage.over }

func (m *Manager) trimFiles(ctx context.Context, limit int64, safe Safe) error {
	candidates, pinned, err := m.candidates(ctx, safe)
	if err != nil {
		return err
	}
	if safe == nil || max(0, m.replica.Size()-pinned) <= limit {
		m.usage.outside = min(pinned, m.replica.Size())
		return nil
	}
	var left int64
	for _, file := range candidates {
		left += file.bytes
	}
	// The oldest go, and enough of them that the next sweep is a while off.
	chosen := selection{safe: safe, files: map[api.ObjectID]bool{}}
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.changed, b.changed) })
	for i, over := 0, left > limit; over && i < len(candidates) && left > limit/2; i++ {
		if file := candidates[i]; file.evictable {
			chosen.files[file.id], left = true, left-file.bytes
		}
	}
	// All history that is safe on a full replica goes too.
	chosen.history = func(*api.Event) bool { return true }
	if len(chosen.files) > 0 || left <= limit {
		_, err = m.release(ctx, chosen)
	}
	if err == nil {
		m.usage.outside = max(0, m.replica.Size()-left)
	}
	return err
}

func (m *Manager) candidates(ctx context.Context, safe Safe) (candidates []candidate, pinned int64, err error) {
	records, err := m.replica.DurableSnapshot()
	if err != nil {
		return nil, 0, err
	}
	defer records.Close()
	var assigned int64
	defer func() { m.usage.assigned = assigned }()
	err = records.Rows(func(old *rowstore.Row) error {
		if !old.Visible() || !slices.ContainsFunc(siblingRefs(old), func(ref api.Ref) bool { return m.replica.Fetcher.Stores(ref) }) {
			return ctx.Err()
		}
		return m.replica.View(func(tx *view.Tx) error {
			if row := tx.Row(old.ID()); tx.MustStore(row) {
				if pinned += row.StoredBytes; !row.Private && !tx.Pinned(row) {
					assigned += row.StoredBytes
				}
			} else {
				candidates = append(candidates, candidate{row.ID(), row.StoredBytes, row.Ctime, safe != nil && m.refusal(tx, row, safe) == ""})
			}
			return nil
		})
	})
	return candidates, pinned, err
}
