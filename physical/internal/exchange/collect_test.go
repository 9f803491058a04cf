package exchange

import (
	"errors"
	"testing"

	"ficus/api"
	"ficus/physical/internal/core/coretest"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/apply"
	"ficus/vv"
)

func TestATombstoneGoesOnlyOnceItIsStable(t *testing.T) {
	r := coretest.New(t)
	collect := func(stable vv.Vector, want int64) {
		t.Helper()
		gone, err := New(r.Replica).Collect(stable)
		if r.Must(err); gone != want {
			t.Fatalf("%d tombstones went, want %d", gone, want)
		}
	}
	merging := func(on bool) {
		r.Must(r.Update(kv.Relief, func(tx *tree.Tx) error {
			tx.Merging = on
			return nil
		}))
	}
	kept, removed := api.Place{Parent: api.Root, Name: "kept"}, api.Place{Parent: api.Root, Name: "removed"}
	r.Add(kept)
	r.Add(removed)
	beforeRemoval := r.Status().Knowledge
	r.Must(r.Unlink(removed))
	collect(beforeRemoval, 0)

	// Half way through a merge, the knowledge does not describe the rows.
	merging(true)
	collect(r.Status().Knowledge, 0)
	merging(false)

	collect(r.Status().Knowledge, 1)
	_, err := r.Lookup(kept)
	r.Must(err)
}

func TestARemovedFolderStaysWhileARecordNamesIt(t *testing.T) {
	r, at := coretest.New(t), api.Place{Parent: api.Root, Name: "dir"}
	dir, err := r.Create(at, api.Spec{Kind: api.KindDir})
	r.Must(err)
	inside := api.Place{Parent: dir.ID, Name: "file"}
	file, _ := r.Add(inside)
	r.Must(errors.Join(r.Unlink(inside), r.Rmdir(at)))
	stable := r.Status().Knowledge
	// A peer changed the file's mode before it heard of the removals.
	late := vv.Stamp{Writer: api.FirstWriter, Counter: 1}
	r.Must(r.ApplyMerge(nil, tree.Options{Source: tree.FromVersions}, func(tx *tree.Tx) apply.NewFiles {
		apply.Merge(tx, file.ID, func(known api.Object) (api.Object, error) {
			return known.With(api.Object{Attrs: []api.Attr{{Origin: api.Origin{Stamp: late, Author: 2}, Key: api.AttrMode}}}), nil
		})
		apply.EndMerge(tx, vv.Vector{late}, nil)
		return nil
	}))
	for _, step := range []struct {
		stable vv.Vector
		want   int64
	}{{stable, 0}, {stable.With(late), 2}} {
		if gone, err := New(r.Replica).Collect(step.stable); err != nil || gone != step.want {
			t.Fatalf("%d tombstones went, want %d: %v", gone, step.want, err)
		}
	}
}
