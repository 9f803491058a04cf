package history

import (
	"cmp"
	"slices"
	"sort"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Revision is a version that a path has or had.
type Revision struct {
	api.Version
	Path string
	// Ended says how and when the version was replaced or removed. It has no ID for a current one.
	Ended api.Event
}

// History lists the versions that a path has had, the latest first. It follows the
// path through editors' saves, and the present file back through its renames. For
// a folder it lists what was replaced or removed below it, also under its earlier names.
func (l *Log) History(path string) ([]Revision, error) {
	at, stat, err := l.Replica.Find(path)
	if err != nil && !core.IsAbsence(err) {
		return nil, err
	}
	var standing, past []Revision
	if stat.Kind != 0 && stat.Kind != api.KindDir {
		versions, err := l.Replica.Versions(at)
		if err != nil {
			return nil, err
		}
		for _, version := range slices.DeleteFunc(versions, func(v api.Version) bool { return v.Deleted || v.Kind == api.KindDir }) {
			standing = append(standing, Revision{Version: version, Path: path})
		}
	}
	folders, err := NewFolders(l.Replica)
	if err != nil {
		return nil, err
	}
	// here reports whether an event's place is at or below the path. If it is so by its folders'
	// present names, it also rewrites the logged path with those.
	here := func(place api.Place, spelled *string) bool {
		if now := folders.Path(place, *spelled); Below(path, now) && now != "" {
			*spelled = now
		}
		return place == at && !at.IsZero() || Below(path, *spelled) && *spelled != ""
	}
	// movedAway holds the files that were renamed away, until a later event shows what they held.
	movedAway := map[api.ObjectID]api.Event{}
	err = l.Replica.Events(0, func(event api.Event) bool {
		left, away := movedAway[event.Object]
		switch {
		case here(event.Place, &event.Path), event.Object == stat.ID:
			delete(movedAway, event.Object)
			past = append(past, l.revisions(event, event)...)
		case here(event.FromPlace, &event.From) && len(event.Gone.Contents) == 0:
			event.Path = event.From
			movedAway[event.Object] = event
		case here(event.FromPlace, &event.From):
			past = append(past, l.revisions(event, event)...)
		case away && event.Gone.Kind != 0:
			delete(movedAway, event.Object)
			past = append(past, l.revisions(event, left)...)
		}
		return true
	})
	if err = cmp.Or(err, folders.Err()); err == nil && stat.Kind != api.KindDir {
		err = l.Replica.View(func(tx *view.Tx) error {
			for id, left := range movedAway {
				if row := tx.Row(id); row.Visible() && row.Content() != nil && left.Path == path {
					past = append(past, Revision{Version: tx.Version(row, row.Content()), Path: path, Ended: left})
				}
			}
			return nil
		})
	}
	return distinct(append(standing, latestFirst(past)...)), err
}

// latestFirst sorts by the order of the log, except for inherited versions, which were logged
// late. Each of those counts as later than the versions that had ended by its time, and than
// its ancestors at the same path.
func latestFirst(past []Revision) []Revision {
	slices.SortStableFunc(past, func(a, b Revision) int { return cmp.Compare(b.Ended.ID, a.Ended.ID) })
	isInherited := func(v Revision) bool { return v.Ended.Kind == api.Inherited }
	if !slices.ContainsFunc(past, isInherited) {
		return past
	}
	logged, byPath := slices.DeleteFunc(slices.Clone(past), isInherited), map[string][]int{}
	for i := range logged {
		byPath[logged[i].Path] = append(byPath[logged[i].Path], i)
	}
	inherited := slices.DeleteFunc(past, func(v Revision) bool { return !isInherited(v) })
	slices.SortStableFunc(inherited, func(a, b Revision) int { return cmp.Compare(b.Ended.Time, a.Ended.Time) })
	before := make([][]Revision, len(logged)+1)
	for _, v := range inherited {
		place := sort.Search(len(logged), func(i int) bool { return logged[i].Ended.Time <= v.Ended.Time })
		for _, i := range byPath[v.Path] {
			if v.Content.Ancestry.Has(logged[i].Content.Stamp) {
				place = min(place, i)
			}
		}
		before[place] = append(before[place], v)
	}
	for i := range logged {
		before[i] = append(before[i], logged[i])
	}
	return slices.Concat(before...)
}

// distinct lists each version once. A version that a save or a resolution removed in favour of
// its successor is listed as edited, which is how the user saw it.
func distinct(sorted []Revision) []Revision {
	listed, successors := map[vv.Stamp]bool{}, map[string]vv.Ancestry{}
	var revisions []Revision
	for _, v := range sorted {
		if listed[v.Content.Stamp] {
			continue
		}
		if v.Ended.Kind == api.Removed && successors[v.Path].Has(v.Content.Stamp) {
			v.Ended.Kind = api.Edited
		}
		listed[v.Content.Stamp], successors[v.Path] = true, successors[v.Path].Join(v.Content.Ancestry).Fold(nil)
		revisions = append(revisions, v)
	}
	return revisions
}

// revisions lists the contents in an event, except the empty content of a new file that its
// first write replaced.
func (l *Log) revisions(event, ended api.Event) []Revision {
	var revisions []Revision
	ended.Gone = api.Object{}
	for _, c := range event.Gone.Contents {
		if event.Kind == api.Removed || event.Gone.Kind != api.KindFile || c.Data.Size > 0 || c.Stamp != vv.Stamp(event.Object) {
			version := api.Version{Object: event.Object, Kind: event.Gone.Kind, Node: l.Replica.Tree.NodeName(c.Author), Content: c}
			revisions = append(revisions, Revision{Version: version, Path: ended.Path, Ended: ended})
		}
	}
	return revisions
}
