package physical

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync/atomic"

	"ficus/api"
	"ficus/physical/internal/cache"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

const (
	quotaSetting = "physical/quota"
	defaultQuota = 2 << 30
)

// demand is the state of a replica that stores only what it needs.
type demand struct {
	on    atomic.Bool
	cache *cache.Cache // nil without a disk, and on a full replica
	tally tally
}

// OnDemand reports whether the replica stores only what is pinned, and whatever no
// full replica has yet.
func (r *Replica) OnDemand() bool { return r.demand.on.Load() }

// BecomeOnDemand is for a replica that has not exchanged yet: others rely on one
// that has reported itself full.
func (r *Replica) BecomeOnDemand() error {
	return errors.Join(r.update(kv.Relief, func(tx *tree.Tx) error {
		tx.BecomeOnDemand()
		return nil
	}), r.loadDemand())
}

func (r *Replica) loadDemand() error {
	if r.demand.on.Store(r.tree.OnDemand()); !r.OnDemand() || r.store == nil {
		return nil
	}
	quota, err := r.store.Quota()
	r.demand.cache = cache.New(filepath.Join(volumeDir(r.store.dir, r.id), "cache"), quota)
	return err
}

// Quota is how many bytes the node's on-demand replicas may take between them for
// content that they could fetch again.
func (s *Store) Quota() (int64, error) {
	value, err := s.Setting(quotaSetting)
	if len(value) != 8 {
		return defaultQuota, err
	}
	return int64(binary.BigEndian.Uint64(value)), err
}

// HasQuota reports whether one was set. Only then does it bound what policies put here.
func (s *Store) HasQuota() (bool, error) {
	value, err := s.Setting(quotaSetting)
	return value != nil, err
}

// SetQuota takes effect at each replica's next Trim.
func (s *Store) SetQuota(bytes int64) error {
	if bytes < 0 {
		return fmt.Errorf("%w: a negative quota", api.ErrInvalid)
	}
	return s.SetSetting(quotaSetting, binary.BigEndian.AppendUint64(nil, uint64(bytes)))
}

// Cached returns the bytes in the cache.
func (r *Replica) Cached() int64 { return r.demand.cache.Size() }

// Pins lists the pinned paths. The root's is empty.
func (r *Replica) Pins() (paths []string, err error) {
	err = r.view(func(tx *view.Tx) error {
		paths = tx.Pins()
		return nil
	})
	return paths, err
}

// Pin keeps an object and all below it here from now on. Fill fetches it.
func (r *Replica) Pin(id api.ObjectID) error {
	if !r.OnDemand() {
		return nil
	}
	err := r.update(kv.Relief, func(tx *tree.Tx) error {
		tx.Pin(id)
		return nil
	})
	return errors.Join(err, r.Publish(), r.Sync())
}

// Unpin undoes Pin for what is at a place, or with the zero place for the root. It
// reports whether that had a pin of its own.
func (r *Replica) Unpin(at api.Place) (found bool, err error) {
	err = r.update(kv.Relief, func(tx *tree.Tx) error {
		found = tx.Unpin(at)
		return nil
	})
	r.demand.tally.outdated.Store(true)
	return found, errors.Join(err, r.Publish(), r.Sync())
}

// Fill fetches, from any member, all that is missing, and durably shows what came.
// That some could not be had is no error.
func (r *Replica) Fill(ctx context.Context, progress func(api.Progress)) error {
	standing := r.Standing()
	// What a policy alone brings here waits for its turn, and minds the quota.
	missing := slices.DeleteFunc(slices.Clone(standing.Missing), func(c api.Content) bool {
		rule, deferred := standing.Deferred[c.Stamp]
		return deferred && rule.Within == 0
	})
	var done api.Progress
	for i := range missing {
		done.TotalBytes += min(missing[i].Data.Size, 1<<40)
	}
	return r.FillFrom(ctx, missing, r.fetch, func(bytes int64) {
		done.Bytes += bytes
		progress(done)
	})
}

// FillFrom is Fill for some versions, and one source.
func (r *Replica) FillFrom(ctx context.Context, versions []api.Content, fetch Fetch, progress func(bytes int64)) error {
	var refs []api.Ref
	for i := range versions {
		refs = append(refs, versions[i].Refs()...)
	}
	session := r.blobs.Begin()
	defer session.Close()
	bases := newBases(r, session)
	bases.expectMissing(refs)
	err := r.obtain(ctx, session, refs, bases.Offer(fetch), progress)
	if errors.Is(err, api.ErrAbsent) {
		err = nil
	}
	return errors.Join(err, r.Publish(), r.Sync())
}

// Holding describes the files at or below an object.
type Holding struct {
	// Versions are the ones shown.
	Versions []api.Content
	// Kept says that a pin keeps the object here, and Stored that this replica has the
	// Versions. Those leave out what is Local. Awaited counts the files of which it lacks a version that it wants.
	Kept, Stored, Local bool
	Awaited             int
}

// Holding seals what is open first.
func (r *Replica) Holding(id api.ObjectID) (h Holding, err error) {
	if err := r.Seal(); err != nil {
		return h, err
	}
	err = r.view(func(tx *view.Tx) error {
		h.Kept, h.Stored, h.Local = tx.Pinned(tx.Row(id)), true, tx.Row(id).Local
		tx.WalkFiles(id, func(row *rowstore.Row) {
			if row.Lacking {
				h.Awaited++
			}
			if !row.Visible() || row.Private {
				return
			}
			if shown, err := tx.Lookup(row.Dentries[0].Place); err != nil || shown.ID() == row.ID() || shown.Content() == nil {
				h.Versions, h.Stored = append(h.Versions, *row.Content()), h.Stored && r.stores(row.Content().Refs()...)
			}
		})
		return nil
	})
	return h, err
}

// Unstored returns those of some versions whose bytes are not here.
func (r *Replica) Unstored(versions []vv.Stamp) ([]vv.Stamp, error) {
	knowledge := r.Standing().Knowledge
	ids, err := r.tree.ChangedSince(knowledge, knowledge.Before(versions))
	if err != nil {
		return nil, err
	}
	stored := map[vv.Stamp]bool{}
	err = r.view(func(tx *view.Tx) error {
		for _, id := range ids {
			for _, version := range tx.Row(id).Known.Contents {
				stored[version.Stamp] = slices.Contains(versions, version.Stamp) && r.stores(version.Refs()...)
			}
		}
		return nil
	})
	return slices.DeleteFunc(slices.Clone(versions), func(s vv.Stamp) bool { return stored[s] }), err
}
