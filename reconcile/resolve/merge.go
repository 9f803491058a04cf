// Package resolve resolves conflicts automatically: by merging text against the versions'
// common ancestor, and by rules that match paths.
package resolve

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile/resolve/internal/lines"
	"ficus/vv"
)

// MaxSize is the largest version that is merged or compared, as that is done in memory.
const MaxSize = 64 << 20

// Style says what a merge does where two versions changed the same lines.
type Style = lines.Style

// The styles of merge.
const (
	Markers = lines.Markers
	Union   = lines.Union
)

// Merged is a text, and the lines of the base at which it has conflict markers.
type Merged = lines.Merged

// HasMarkers reports whether a text still has conflict markers in it.
func HasMarkers(text []byte) bool { return lines.HasMarkers(text) }

// Resolver works on one replica's conflicts.
type Resolver struct {
	Replica *physical.Replica
	// Ask calls ask for each connected peer in turn, until it returns true. It may be nil.
	Ask func(ctx context.Context, ask func(context.Context, api.Peer) (enough bool))
}

// refusal is why a conflict needs a person.
type refusal struct{ error }

func (r refusal) Unwrap() []error { return []error{api.ErrConflict, r.error} }

func refuse(format string, args ...any) error { return refusal{fmt.Errorf(format, args...)} }

// branch is a version, or the merge of several, and all that it descends from.
type branch struct {
	label    string
	text     []byte
	lineage  vv.Ancestry
	objects  []api.ObjectID
	replaces vv.Ancestry
}

func (r *Resolver) read(data api.Ref) ([]byte, error) {
	if data.Size > MaxSize {
		return nil, refuse("a version is larger than %d MiB", MaxSize>>20)
	}
	content := r.Replica.Content(data)
	defer content.Close()
	text := make([]byte, data.Size)
	if _, err := content.ReadAt(text, 0); errors.Is(err, api.ErrAbsent) {
		return nil, refusal{err}
	} else if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return text, nil
}

// branches reads a conflict's versions, in an order that is the same on every node.
func (r *Resolver) branches(conflict *api.Conflict) ([]branch, error) {
	switch conflict.Kind {
	case api.RemoveUpdate:
		return nil, refuse("one side removed it")
	case api.NameClash:
		if !slices.ContainsFunc(conflict.Versions, func(v api.Version) bool { return v.Kind == api.KindDir }) {
			return nil, refuse("the other side is a local file")
		}
		return nil, refuse("the other side is a folder")
	case api.UpdateUpdate:
	}
	versions := slices.SortedFunc(slices.Values(conflict.Versions), func(a, b api.Version) int { return a.Content.Stamp.Compare(b.Content.Stamp) })
	var branches []branch
	for i := range versions {
		v := &versions[i]
		if v.Kind != api.KindFile {
			return nil, refuse("a version is not a regular file")
		} else if v.Content.Database {
			return nil, refuse("a version is an SQLite database")
		}
		text, err := r.read(v.Content.Data)
		if err != nil {
			return nil, err
		}
		branches = append(branches, branch{v.Node, text, v.Content.Ancestry, []api.ObjectID{v.Object}, v.Replaces})
	}
	return branches, nil
}

// Merge merges all versions of a conflict. If they cannot be merged, the error is an
// api.ErrConflict that says why. An overlap is no error: it is left in the result.
// Versions with no common ancestor are merged as if that had been empty.
func (r *Resolver) Merge(ctx context.Context, conflict *api.Conflict, style Style) (Merged, error) {
	return r.merge(ctx, conflict, style, style)
}

// merge is Merge, with a style of its own for versions that have no common ancestor.
func (r *Resolver) merge(ctx context.Context, conflict *api.Conflict, style, unrelated Style) (Merged, error) {
	branches, err := r.branches(conflict)
	if err != nil {
		return Merged{}, err
	}
	known, err := r.ancestors(ctx, conflict)
	if err != nil {
		return Merged{}, err
	}
	var overlaps []int
	merged, err := known.mergeAll(branches, func(base []byte, baseErr error, a, b branch) ([]byte, error) {
		style := style
		if errors.Is(baseErr, errUnrelated) {
			style, baseErr = unrelated, nil
		}
		// A union drops no line that either side has, so it can do without a base.
		result, err := mergeTexts(base, a, b, style)
		if overlaps = append(overlaps, result.Overlaps...); err == nil && style != Union {
			err = baseErr
		}
		return result.Text, err
	})
	return Merged{Text: merged.text, Overlaps: overlaps}, err
}

func mergeTexts(base []byte, a, b branch, style Style) (Merged, error) {
	side := func(s branch) lines.Side {
		ascii := func(r rune) rune {
			if r < ' ' || r > '~' {
				return '?'
			}
			return r
		}
		return lines.Side{Label: strings.Map(ascii, s.label), Text: s.text}
	}
	merged, err := lines.Merge(base, side(a), side(b), style)
	if err != nil {
		err = refusal{err}
	}
	return merged, err
}

// Base returns the text of the common ancestor of a conflict's versions. Where there is none,
// the error is an api.ErrConflict that says why.
func (r *Resolver) Base(ctx context.Context, conflict *api.Conflict) ([]byte, error) {
	branches, err := r.branches(conflict)
	if err != nil {
		return nil, err
	}
	known, err := r.ancestors(ctx, conflict)
	if err != nil {
		return nil, err
	}
	rest := branches[1]
	for _, s := range branches[2:] {
		rest.lineage = rest.lineage.Common(s.lineage)
	}
	return known.base(branches[0], rest)
}

// ReplaceWith puts a text in place of the versions of a conflict. If there are others by
// now, it fails with api.ErrStale.
func (r *Resolver) ReplaceWith(conflict *api.Conflict, text []byte, note string) (err error) {
	content := r.Replica.Content(api.Ref{})
	defer content.Close()
	resolution := api.Resolution{Action: api.Replace, Note: note, Seen: conflict.IDs()}
	if _, err = content.WriteAt(text, 0); err == nil {
		resolution.Data, err = content.Seal(int64(len(text)))
	}
	if err != nil {
		return err
	}
	return r.Replica.Resolve(conflict.Place, resolution)
}
