package exchange

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/history"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/apply"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// This file merges a staged snapshot so that a crash cannot leave half of it.
//
// A small stage is merged and published in one transaction (finish). A large one takes three
// steps, and after a crash Recover runs them again from the stored stage:
//
//  1. inSteps sets MergingKey, and merges the objects in batches. Nothing is shown yet.
//  2. finish advances the knowledge, and publishes.
//  3. Within that, newFiles merges the plain new files, which step 1 skipped.

const (
	// MergingKey names the member whose stage is half merged.
	MergingKey = "u"
	// newFilesKey is set while only that stage's new files are left to merge. Its value is the
	// knowledge from before the merge.
	newFilesKey = "q"
)

var errUnfinishedMerge = fmt.Errorf("the replica is %w with an unfinished merge", api.ErrBusy)

// Merge describes a whole staged snapshot, and how to merge it.
type Merge struct {
	Knowledge, Collected vv.Vector
	// Total says that the snapshot has every object of its sender, so that Rule
	// is also asked about the objects that it lacks.
	Total bool
	// Rule merges one object, given this replica's knowledge before the merge.
	Rule apply.Rule
	// Fetched says that every new content of at most one chunk has been stored, by an Intake
	// that is still open.
	Fetched bool
	// Stepped, if set, is called after each step of a long merge.
	Stepped func()
}

// Recover finishes the merge, if any, that a crash or a full disk cut short. Until
// then no other merge can be made, and no snapshot. describe is given the note of
// that merge's stage.
func (e *Exchange) Recover(describe func(note []byte) (Merge, error)) error {
	e.merging.Lock()
	defer e.merging.Unlock()
	stage, err := e.interrupted()
	if err != nil || stage == nil {
		return err
	}
	e.replica.Options.Log.Info("finishing an interrupted merge", "volume", e.replica.ID)
	merge, err := describe(stage.Note())
	if err == nil {
		_, err = e.merge(stage, merge)
	}
	return err
}

func (e *Exchange) interrupted() (*Stage, error) {
	value, found, err := e.replica.Table.Get(MergingKey)
	if err != nil || !found {
		return nil, err
	}
	return e.Stage(api.MemberID(binary.BigEndian.Uint64(value)))
}

// Merge merges a stage, publishes it and clears it. It returns how many objects changed. Users
// see all of it or none, and a crash cannot leave half.
func (e *Exchange) Merge(stage *Stage, merge Merge) (changed int64, err error) {
	e.merging.Lock()
	defer e.merging.Unlock()
	if other, err := e.interrupted(); err != nil {
		return 0, err
	} else if other != nil {
		return 0, errUnfinishedMerge
	}
	return e.merge(stage, merge)
}

func (e *Exchange) merge(stage *Stage, merge Merge) (changed int64, err error) {
	status := e.replica.Status()
	m := merger{Merge: merge, replica: e.replica, known: status.Knowledge, first: status.Objects == int64(len(e.replica.Members()))}
	if !stage.stored && len(stage.objects) == 0 && !merge.Total && status.Knowledge.Covers(merge.Knowledge) && status.Collected.Covers(merge.Collected) {
		return 0, nil
	}
	if status.NeedsResync && !merge.Total {
		return 0, fmt.Errorf("%w snapshot: a rebuilt replica needs a whole one", api.ErrInvalid)
	}
	if err := e.replica.Guard.Reserve(int64(stage.bytes), kv.Relief); err != nil {
		return 0, err
	}
	// An object that the sender lacks matters only if it may have been collected.
	m.Total = merge.Total && (len(merge.Collected) > 0 || status.NeedsResync)
	if r := e.replica; r.OnDemand() && r.Placement() == nil {
		err = r.View(func(tx *view.Tx) error {
			m.storesNothing = len(tx.Tree.PinState.Keys) == 0
			return nil
		})
		if err != nil {
			return 0, err
		}
	}
	before, resumed, err := e.replica.Table.Get(newFilesKey)
	if resumed {
		m.hasNewFiles = true
		m.known, err = vv.Patch(nil, before)
	} else if err == nil && (stage.stored || m.Total && !m.first || status.NeedsResync) {
		err = m.inSteps(stage, !status.NeedsResync)
	}
	if err != nil {
		return m.changed, err
	}
	e.replica.CheckLocks(func(id api.ObjectID) bool {
		_, found := slices.BinarySearchFunc(stage.objects, id, func(o api.Object, id api.ObjectID) int { return o.ID.Compare(id) })
		return found
	})
	if err := m.finish(stage); err != nil {
		return m.changed, err
	}
	return m.changed, stage.Clear()
}

type merger struct {
	Merge
	// storesNothing says that no pin or policy can make an on-demand replica wait for new bytes.
	storesNothing bool
	replica       *core.Replica
	known         vv.Vector // before the merge
	first         bool      // the tree is empty, so what arrives is not logged
	hasNewFiles   bool      // some objects are left for Publish to merge
	changed       int64
}

func (m *merger) apply(tx *tree.Tx, objects []api.Object) {
	known, rule := tx.Knowledge(), m.Rule
	if tx.NeedsResync() {
		rule = apply.NewResync(tx, m.Knowledge).Rule(tx, rule)
	}
	for i := range objects {
		if apply.Merge(tx, objects[i].ID, bind(tx, rule, &objects[i], known)) {
			m.changed++
		}
	}
}

func bind(tx *tree.Tx, rule apply.Rule, remote *api.Object, known vv.Vector) func(api.Object) (api.Object, error) {
	return func(local api.Object) (api.Object, error) {
		merged, err := rule(local, *remote, known)
		if errors.Is(err, api.ErrInvalid) && tx.Merging {
			return local, nil // an invalid object must not block the merge for ever
		}
		return merged, err
	}
}

// mergesAtPublish reports whether an object can be merged as it is published. One that lacks
// its bytes cannot, as other files may have to be deferred with it.
func (m *merger) mergesAtPublish(object *api.Object) bool {
	return apply.IsNewFile(object, m.known, m.Knowledge) && (m.storesNothing || m.fetched(object) || m.replica.Fetcher.Stores(object.Contents[0].Data))
}

func (m *merger) fetched(newFile *api.Object) bool {
	return m.Fetched && newFile.Contents[0].Data.Level == 0
}

// inSteps merges a stage that is too large for one transaction. The stored stage
// is its redo log. Users go on working meanwhile, as nothing is published yet.
func (m *merger) inSteps(stage *Stage, mayLeave bool) error {
	r := m.replica
	if err := stage.Keep(); err != nil {
		return err
	}
	var local []api.ObjectID
	err := r.Update(kv.Relief, func(tx *tree.Tx) error {
		apply.BeginMerge(tx)
		tx.KV.Set(MergingKey, binary.BigEndian.AppendUint64(nil, uint64(stage.from)))
		if m.Total {
			local = tx.IDs()
		}
		return nil
	})
	if err != nil {
		return err
	}
	var step []api.Object
	flush := func() error {
		err := r.Update(kv.Relief, func(tx *tree.Tx) error {
			m.apply(tx, step)
			return nil
		})
		if step = step[:0]; m.Stepped != nil {
			m.Stepped()
		}
		return err
	}
	add := func(object api.Object) error {
		if step = append(step, object); len(step) < min(r.Options.Batch, 2048) {
			return nil
		}
		return flush()
	}
	// addAbsent adds, as empty objects, the local ones before next that the snapshot lacks.
	addAbsent := func(next *api.Object) error {
		for ; len(local) > 0 && (next == nil || local[0].Compare(next.ID) <= 0); local = local[1:] {
			if next == nil || local[0] != next.ID {
				if err := add(api.Object{ID: local[0]}); err != nil {
					return err
				}
			}
		}
		return nil
	}
	err = stage.Each(func(object *api.Object) error {
		if err := addAbsent(object); err != nil {
			return err
		}
		if mayLeave && m.mergesAtPublish(object) {
			m.hasNewFiles = true
			return nil
		}
		return add(*object)
	})
	if err == nil {
		err = addAbsent(nil)
	}
	if err != nil {
		return err
	}
	return flush()
}

// finish merges the objects that are still in memory, advances the knowledge, and publishes.
func (m *merger) finish(stage *Stage) error {
	r := m.replica
	return r.ApplyMerge(m.Knowledge, tree.Options{Source: tree.FromVersions, Unlogged: m.first}, func(tx *tree.Tx) apply.NewFiles {
		if m.first && (stage.stored || len(stage.objects) > 0) {
			history.StartAt(tx, r.Now())
		}
		m.apply(tx, stage.objects)
		if tx.NeedsResync() {
			apply.EndResync(tx, apply.NewResync(tx, m.Knowledge))
		}
		apply.EndMerge(tx, m.Knowledge, m.Collected)
		if m.hasNewFiles {
			return m.newFiles(tx, stage)
		}
		if stage.stored {
			unstage(tx, stage)
		}
		return nil
	})
}

// newFiles reads the stage once more, for the objects that were left for later.
func (m *merger) newFiles(tx *tree.Tx, stage *Stage) apply.NewFiles {
	tx.KV.Set(newFilesKey, vv.EncodeStamps(m.known))
	return func(publish func(apply.NewFile) error) error {
		err := stage.Each(func(object *api.Object) error {
			if !apply.IsNewFile(object, m.known, m.Knowledge) {
				return nil
			}
			return publish(apply.NewFile{ID: object.ID, Stored: m.fetched(object), Rule: func(local api.Object) (api.Object, error) {
				m.changed++
				return bind(tx, m.Rule, object, m.known)(local)
			}})
		})
		tx.KV.Delete(newFilesKey)
		unstage(tx, stage)
		return err
	}
}

// unstage ends a merge in steps. The empty note marks the rest of the stage as garbage.
func unstage(tx *tree.Tx, stage *Stage) {
	tx.KV.Delete(MergingKey)
	tx.KV.Set(stage.key(), nil)
}
