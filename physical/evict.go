package physical

import (
	"context"
	"errors"
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// Safe says that a member which never evicts has all of an object's records, and
// the bytes of its sides.
type Safe func(*api.Object) bool

// Reason says why a file was not evicted.
type Reason string

// The reasons.
const (
	Pinned       Reason = "it is pinned"
	Assigned     Reason = "a policy keeps it on this node"
	Surplus      Reason = "not all of the holders that its policy asks for have confirmed it"
	Opened       Reason = "it is open"
	Unsent       Reason = "it has work that no full replica has yet"
	ConflictCopy Reason = "it is in conflict, and no full replica has all its versions"
	LastCopy     Reason = "this may be its last copy"
)

// Refusal is a file that stays.
type Refusal struct {
	Path string
	Why  Reason
}

// Eviction is what Evict did.
type Eviction struct {
	Files, Freed int64
	Refused      []Refusal
}

// release lists what a sweep is to let go of, as far as it is still safe by then.
type release struct {
	safe    Safe
	files   map[api.ObjectID]bool
	history func(*api.Event) bool
}

func sidesOf(row *rowstore.Row) (refs []api.Ref) {
	for _, side := range row.Known.Sides() {
		refs = append(refs, side.Refs()...)
	}
	return slices.DeleteFunc(refs, api.Ref.IsHole)
}

// inUseNow reports whether a file is open, or shows anything but what is known. It needs the lock.
func inUseNow(r *Replica, row *rowstore.Row) bool {
	return len(r.open[row.ID()]) > 0 || row.Published != nil || row.Draft != nil
}

// refusal is empty if a file's bytes may go.
func (r *Replica) refusal(tx *view.Tx, row *rowstore.Row, safe Safe) Reason {
	switch {
	case tx.Pinned(row):
		return Pinned
	case tx.MustStore(row):
		return Assigned
	case inUseNow(r, row):
		return Opened
	case safe(&row.Known):
		if placed := r.hooks.Load().Placed; placed != nil && tx.Rule(row).Policy != 0 && !placed(r.placed(tx, row)) {
			return Surplus
		}
		return ""
	case tx.InConflict(row):
		return ConflictCopy
	}
	for origin := range row.Known.Origins {
		if origin.Author == r.Self() {
			return Unsent
		}
	}
	return LastCopy
}

// Evict frees the space of the files at or below an object, and of their history.
// No record changes, so nothing of it travels.
func (r *Replica) Evict(ctx context.Context, id api.ObjectID, safe Safe) (done Eviction, err error) {
	var roots []api.Ref
	paths, cached := map[string]bool{}, r.demand.cache.Holding()
	what := release{safe: safe, files: map[api.ObjectID]bool{}}
	what.history = func(event *api.Event) bool { return what.files[event.Object] || paths[event.Path] }
	err = r.view(func(tx *view.Tx) error {
		tx.WalkFiles(id, func(row *rowstore.Row) {
			sides := sidesOf(row)
			here := slices.ContainsFunc(sides, func(ref api.Ref) bool { return cached(ref) || r.stores(ref) })
			if why := r.refusal(tx, row, safe); why == "" && !what.files[row.ID()] {
				what.files[row.ID()], paths[tx.PathOf(row)], roots = true, true, append(roots, sides...)
				if here {
					done.Files++
				}
			} else if why != "" && here {
				done.Refused = append(done.Refused, Refusal{tx.PathOf(row), why})
			}
		})
		return nil
	})
	if err != nil || len(what.files) == 0 {
		return done, err
	}
	// A chunk is cached under the first version that needed it.
	err = r.Events(0, func(event api.Event) bool {
		if what.history(&event) {
			roots = append(roots, goneRefs(event)...)
		}
		return true
	})
	if err != nil {
		return done, err
	}
	done.Freed, err = r.release(ctx, what)
	done.Freed += r.demand.cache.Forget(roots)
	return done, err
}

// release is a sweep that does not count what is released as in use.
func (r *Replica) release(ctx context.Context, what release) (freed int64, err error) {
	r.sweeping.Lock()
	defer r.sweeping.Unlock()
	var gone []api.ObjectID
	freed, err = r.blobs.Sweep(ctx, func(mark func(api.Ref)) error {
		records, err := r.durable()
		if err != nil {
			return err
		}
		defer records.Close()
		err = records.Rows(func(row *rowstore.Row) error {
			var released []api.Ref
			if what.files[row.ID()] && row.Published == nil && row.Draft == nil && what.safe(&row.Known) {
				released, gone = sidesOf(row), append(gone, row.ID())
			}
			for _, ref := range row.Refs() {
				if !slices.Contains(released, ref) {
					mark(ref)
				}
			}
			return ctx.Err()
		})
		return errors.Join(err, records.Events(0, func(event api.Event) bool {
			if !what.history(&event) || !what.safe(&event.Gone) {
				for _, ref := range goneRefs(event) {
					mark(ref)
				}
			}
			return true
		}))
	})
	// A pin may have come meanwhile, and found the bytes still there.
	return freed, errors.Join(err, r.update(kv.Relief, func(tx *tree.Tx) error {
		tx.Recheck(gone)
		return nil
	}), r.Sync())
}
