package ondemand

import (
	"context"
	"errors"
	"maps"
	"slices"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/history"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// Safe reports whether a member that never evicts has all of an object's records, and the
// bytes of its siblings.
type Safe func(*api.Object) bool

// Reason says why a file was not evicted.
type Reason string

// The reasons. Opened stands for all of core.Replica.InUse, so no program need have the file
// open. Assigned also covers private files.
const (
	Pinned        Reason = "it is pinned"
	Assigned      Reason = "a policy keeps it on this node"
	Surplus       Reason = "not all of the holders that its policy asks for have confirmed it"
	describesUnit Reason = "every node needs it to keep its repository or database whole"
	Opened        Reason = "it is open"
	Deferred      Reason = "a peer's change to it is not shown yet"
	Unsent        Reason = "it has work that no full replica has yet"
	ConflictCopy  Reason = "it is in conflict, and no full replica has all its versions"
	LastCopy      Reason = "this may be its last copy"
)

// Refusal is a file that was not evicted.
type Refusal struct {
	Path string
	Why  Reason
}

// Eviction is what Evict did.
type Eviction struct {
	Files, Freed int64
	Refused      []Refusal
}

// selection lists the files and history that a sweep is to free, if they are still safe by then.
type selection struct {
	safe    Safe
	files   map[api.ObjectID]bool
	history func(*api.Event) bool
}

func siblingRefs(row *rowstore.Row) (refs []api.Ref) {
	for _, side := range row.Known.Siblings() {
		refs = append(refs, side.Refs()...)
	}
	return slices.DeleteFunc(refs, api.Ref.IsHole)
}

// refusal returns why a file's bytes must stay, or "" if they may go.
func (m *Manager) refusal(tx *view.Tx, row *rowstore.Row, safe Safe) Reason {
	switch {
	case tx.Pinned(row):
		return Pinned
	case tx.DescribesUnit(row):
		return describesUnit
	case tx.MustStore(row):
		return Assigned
	case row.Published != nil && !tx.OpenState(row).Open:
		return Deferred
	case m.replica.InUse(row):
		return Opened
	case safe(&row.Known):
		if placed := m.replica.Hooks.Load().Placed; placed != nil && tx.Rule(row).Policy != 0 && !placed(m.replica.PlacedOf(tx, row)) {
			return Surplus
		}
		return ""
	case tx.InConflict(row):
		return ConflictCopy
	}
	for origin := range row.Known.Origins {
		if origin.Author == m.replica.Self() {
			return Unsent
		}
	}
	return LastCopy
}

// Evict frees the space of the files at or below an object, and of their history. No record
// changes, so peers hear nothing of it.
func (m *Manager) Evict(ctx context.Context, id api.ObjectID, safe Safe) (done Eviction, err error) {
	var roots []api.Ref
	paths, cached := map[string]bool{}, m.replica.Fetcher.Cache.Holding()
	chosen := selection{safe: safe, files: map[api.ObjectID]bool{}}
	chosen.history = func(event *api.Event) bool { return chosen.files[event.Object] || paths[event.Path] }
	err = m.replica.View(func(tx *view.Tx) error {
		tx.WalkFiles(id, func(row *rowstore.Row) {
			sides := siblingRefs(row)
			here := slices.ContainsFunc(sides, func(ref api.Ref) bool { return cached(ref) || m.replica.Fetcher.Stores(ref) })
			if why := m.refusal(tx, row, safe); why == "" && !chosen.files[row.ID()] {
				chosen.files[row.ID()], paths[tx.PathOf(row)], roots = true, true, append(roots, sides...)
				if here {
					done.Files++
				}
			} else if why != "" && here && (why != describesUnit || row.ID() == id) {
				done.Refused = append(done.Refused, Refusal{tx.PathOf(row), why})
			}
		})
		return nil
	})
	if err != nil || len(chosen.files) == 0 {
		return done, err
	}
	// A chunk is cached under the first version that needed it, so forget earlier versions too.
	err = m.replica.Events(0, func(event api.Event) bool {
		if chosen.history(&event) {
			roots = append(roots, history.Refs(&event)...)
		}
		return true
	})
	if err != nil {
		return done, err
	}
	done.Freed, err = m.release(ctx, chosen)
	done.Freed += m.replica.Fetcher.Cache.Forget(roots)
	return done, err
}

// dropEquivalents gives up the bytes that readers left in the selected databases. No peer has
// those, so a sweep would keep them.
func (m *Manager) dropEquivalents(chosen selection) error {
	return m.replica.UpdateWith(kv.Relief, core.SourceOptions(tree.FromVersions), func(tx *tree.Tx) error {
		for _, id := range slices.SortedFunc(maps.Keys(chosen.files), api.ObjectID.Compare) {
			tx.CommitIfLarge()
			tx.DropEquivalent(tx.Row(id))
		}
		return nil
	})
}

// release runs a sweep that treats the selected content as garbage.
func (m *Manager) release(ctx context.Context, chosen selection) (freed int64, err error) {
	if err := m.dropEquivalents(chosen); err != nil {
		return 0, err
	}
	var gone []api.ObjectID
	freed, err = m.upkeep.SweepExcept(ctx, func(mark func(api.Ref)) error {
		records, err := m.replica.DurableSnapshot()
		if err != nil {
			return err
		}
		defer records.Close()
		err = records.Rows(func(row *rowstore.Row) error {
			var released []api.Ref
			if chosen.files[row.ID()] && row.Published == nil && row.Draft == nil && chosen.safe(&row.Known) {
				released, gone = siblingRefs(row), append(gone, row.ID())
			}
			for _, ref := range row.Refs() {
				if !slices.Contains(released, ref) {
					mark(ref)
				}
			}
			return ctx.Err()
		})
		return errors.Join(err, records.Events(0, func(event api.Event) bool {
			if !chosen.history(&event) || !chosen.safe(&event.Gone) {
				for _, ref := range history.Refs(&event) {
					mark(ref)
				}
			}
			return true
		}))
	})
	// A pin set during the sweep found the bytes still there, so it did not ask to fetch them.
	return freed, errors.Join(err, m.replica.Update(kv.Relief, func(tx *tree.Tx) error {
		tx.Recheck(gone)
		return nil
	}), m.replica.Sync())
}
