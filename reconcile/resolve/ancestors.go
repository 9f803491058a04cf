package resolve

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"ficus/api"
	"ficus/reconcile"
	"ficus/vv"
)

// errCrissCross says that the versions are themselves different resolutions.
var errCrissCross = errors.New("they resolve an earlier conflict in different ways")

var errUnrelated = errors.New("they have no common ancestor")

// ancestors holds the versions from which a conflict's may have forked, as far as
// this node or a peer still has them.
type ancestors struct {
	*Resolver
	found   map[vv.Stamp]api.Object
	current []vv.Stamp
}

func (r *Resolver) ancestors(ctx context.Context, conflict *api.Conflict) (*ancestors, error) {
	a := &ancestors{Resolver: r, found: map[vv.Stamp]api.Object{}, current: conflict.IDs()}
	lacking := conflict.Forks()
	take := func(objects ...api.Object) {
		for _, old := range objects {
			if !old.IsEmpty() {
				a.found[old.Contents[0].Stamp], a.found[old.Contents[0].Alias] = old, old
			}
		}
		lacking = slices.DeleteFunc(lacking, func(s vv.Stamp) bool { return a.superseded(s) || a.found[s].Kind != 0 })
	}
	for _, fork := range conflict.Forks() {
		old, err := r.Replica.Recall(fork)
		if err != nil {
			return nil, err
		}
		take(old)
	}
	if len(lacking) > 0 && r.Ask != nil {
		r.Ask(ctx, func(ctx context.Context, peer api.Peer) bool {
			objects, _ := reconcile.Recall(ctx, peer, lacking) // on failure the next peer is asked
			take(objects...)
			return len(lacking) == 0
		})
	}
	return a, nil
}

// superseded reports whether a version is not needed as a merge base, because a later one has
// been found. That is certain only in a conflict between two versions.
func (a *ancestors) superseded(s vv.Stamp) bool {
	for _, old := range a.found {
		if len(a.current) == 2 && old.Contents[0].Ancestry.Has(s) {
			return true
		}
	}
	return false
}

// owns reports whether an old version is an ancestor of the branch. Counters alone would also
// match another file that its writer saved earlier.
func (s *branch) owns(old *api.Object) bool {
	c := &old.Contents[0]
	return slices.Contains(s.objects, old.ID) || s.replaces.Has(c.Stamp) || slices.Contains(s.lineage, c.Stamp) || slices.Contains(s.lineage, c.Alias)
}

// base returns the text of the latest common ancestor of two branches. If there are several,
// as after two different resolutions, it is their merge.
func (a *ancestors) base(x, y branch) ([]byte, error) {
	forks := x.lineage.Common(y.lineage)
	var found []api.Object
	for _, fork := range forks {
		if old, known := a.found[fork]; known && !slices.ContainsFunc(found, func(o api.Object) bool { return o.Contents[0].Stamp == old.Contents[0].Stamp }) {
			found = append(found, old)
		}
	}
	var latest []branch
	var covered vv.Ancestry
	for i := range found {
		old, c := &found[i], &found[i].Contents[0]
		if slices.ContainsFunc(found, func(o api.Object) bool { return o.Contents[0].Stamp != c.Stamp && o.Contents[0].Ancestry.Has(c.Stamp) }) {
			continue
		}
		if old.Kind != api.KindFile || slices.Contains(a.current, c.Stamp) || !x.owns(old) || !y.owns(old) {
			continue
		}
		text, err := a.read(c.Data)
		if err != nil {
			return nil, refuse("their common ancestor cannot be read: %w", err)
		}
		covered = covered.Join(c.Ancestry)
		if !slices.ContainsFunc(latest, func(s branch) bool { return bytes.Equal(s.text, text) }) {
			latest = append(latest, branch{text: text, lineage: c.Ancestry, objects: []api.ObjectID{old.ID}, replaces: c.Ancestry})
		}
	}
	switch {
	case len(forks) == 0 || len(found) == len(forks) && len(latest) == 0:
		return nil, refusal{errUnrelated}
	case len(latest) == 0 || slices.ContainsFunc(forks, func(fork vv.Stamp) bool { return !covered.Has(fork) }):
		// An older ancestor would make what both sides kept look like a change by each.
		return nil, refuse("their common ancestor is in the history of no connected node")
	case len(latest) == 1:
		return latest[0].text, nil
	}
	return a.virtualBase(latest)
}

func (a *ancestors) virtualBase(latest []branch) ([]byte, error) {
	var forks api.Conflict
	for _, s := range latest {
		forks.Versions = append(forks.Versions, api.Version{Content: api.Content{Origin: api.Origin{Stamp: s.lineage[0]}, Ancestry: s.lineage}})
	}
	// Only this node's history is searched: the peers have been asked once already.
	older, err := (&Resolver{Replica: a.Replica}).ancestors(context.Background(), &forks)
	if err != nil {
		return nil, err
	}
	merged, err := older.mergeAll(latest, func(base []byte, baseErr error, x, y branch) ([]byte, error) {
		result, err := mergeTexts(base, x, y, Markers)
		if err != nil || baseErr != nil || len(result.Overlaps) > 0 {
			return nil, refusal{errCrissCross}
		}
		return result.Text, nil
	})
	return merged.text, err
}

// mergeAll merges branches one at a time. The next is always one that shares the most with
// what is merged so far, so that each step has the nearest base.
func (a *ancestors) mergeAll(branches []branch, merge func(base []byte, baseErr error, x, y branch) ([]byte, error)) (branch, error) {
	merged, rest := branches[0], slices.Clone(branches[1:])
	for len(rest) > 0 {
		next := 0
		for i := range rest {
			if shared(merged, rest[i]) > shared(merged, rest[next]) {
				next = i
			}
		}
		s := rest[next]
		base, baseErr := a.base(merged, s)
		text, err := merge(base, baseErr, merged, s)
		if err != nil {
			return branch{}, err
		}
		merged = branch{merged.label + ", " + s.label, text, merged.lineage.Join(s.lineage), slices.Concat(merged.objects, s.objects), merged.replaces.Join(s.replaces)}
		rest = slices.Delete(rest, next, next+1)
	}
	return merged, nil
}

func shared(x, y branch) uint64 { return vv.Vector(x.lineage.Common(y.lineage)).Sum() }
