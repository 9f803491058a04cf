package units

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// State says how the heads of a unit stand to each other.
type State uint8

// The states.
const (
	// Agreed means that the merged records are one whole.
	Agreed State = iota
	// Outdone means that there is one side, and that the others only looked. What they wrote is
	// yet to be dropped.
	Outdone
	// InConflict means that there are several sides.
	InConflict
)

// Unit is one with records that are merged and not shown.
type Unit struct {
	// Folders is more than one if several were made at its path.
	Folders []api.ObjectID
	Path    string
	// Heads are all that are known, Sides those that no other covers, and Shown those that
	// this replica shows.
	Heads, Sides, Shown []*Head
	State               State
	// Rows are its pending members, with its own folders.
	Rows []api.ObjectID

	finder *Finder
	// inWorkTree has those of the Rows that are outside git's own folder.
	inWorkTree map[api.ObjectID]bool
	// outside lists a row's hard links that never lay in the unit, such as those of a local clone.
	outside map[api.ObjectID][]api.LinkID
}

// Load reads the heads of a unit. It leaves out the Rows.
func (f *Finder) Load(tx *view.Tx, folders []api.ObjectID) *Unit {
	u := &Unit{Folders: folders, finder: f}
	join := func(heads, more []*Head) []*Head {
		return append(heads, slices.DeleteFunc(more, func(h *Head) bool {
			return slices.ContainsFunc(heads, func(other *Head) bool { return other.Stamp == h.Stamp })
		})...)
	}
	for _, id := range folders {
		row := tx.Row(id)
		u.Heads, u.Shown = join(u.Heads, f.Heads(&row.Known)), join(u.Shown, f.Heads(row.Object()))
	}
	u.Sides = Sides(u.Heads)
	lacks := func(side *Head, has func(side, head *Head) bool) bool {
		return slices.ContainsFunc(u.Heads, func(head *Head) bool { return !has(side, head) })
	}
	switch {
	case len(u.Heads) < 2:
	case len(u.Sides) == 1 && !lacks(u.Sides[0], func(side, head *Head) bool { return side.Seen.Has(head.Stamp) }):
	// No side has touched a repository but to look, so its work tree merges file by file.
	case !slices.ContainsFunc(u.Heads, func(side *Head) bool {
		return !side.Kind.isGit() || lacks(side, func(side, head *Head) bool { return side.Seen.Covers(head.Changes) })
	}):
	case len(u.Sides) == 1:
		u.State = Outdone
	default:
		u.State = InConflict
	}
	return u
}

// Pending finds the units among the pending rows, the outermost first. A row belongs to the
// first unit that is not Agreed, or else to all that contain it.
func (f *Finder) Pending(tx *view.Tx, dirs, files []api.ObjectID) []*Unit {
	units := f.group(tx, dirs)
	if len(units) == 0 {
		return nil
	}
	rows, wide := slices.Concat(dirs, files), f.widen(tx, dirs, files)
	byFolder := map[api.ObjectID]*Unit{}
	for _, u := range units {
		u.finder, u.inWorkTree, u.outside = wide, map[api.ObjectID]bool{}, map[api.ObjectID][]api.LinkID{}
		for _, id := range u.Folders {
			byFolder[id], byFolder[tx.Row(id).HostID()] = u, u
		}
	}
	order, absorbed := map[*Unit]int{}, map[*Unit]bool{}
	for i, u := range units {
		order[u] = i
	}
	owners := func(row *rowstore.Row) []*Unit {
		var found []*Unit
		if u := byFolder[row.ID()]; u != nil && slices.Contains(u.Folders, row.ID()) {
			found = append(found, u)
		}
		var tracking []*Unit
		wide.eachScope(tx, row, func(scope Scope) {
			switch u := byFolder[scope.Unit]; {
			case u == nil || absorbed[u]:
			case scope.area != workTree:
				found = append(found, u)
			default:
				tracking, u.inWorkTree[row.ID()] = append(tracking, u), row.FirstPlace().Name != dotGit
			}
		})
		// A work tree has only some of the files of a unit inside it, and so must leave it whole.
		if len(found) == 0 || !slices.ContainsFunc(found, func(u *Unit) bool { return u.State != Agreed || slices.Contains(u.Folders, row.ID()) }) {
			found = append(found, tracking...)
		}
		slices.SortFunc(found, func(a, b *Unit) int { return order[a] - order[b] })
		if i := slices.IndexFunc(found, func(u *Unit) bool { return u.State != Agreed }); i >= 0 {
			return found[i : i+1]
		}
		return slices.Compact(found)
	}
	// To an outer unit that has sides, an inner one is a folder like any other.
	for _, u := range units {
		absorbed[u] = slices.ContainsFunc(u.Folders, func(id api.ObjectID) bool {
			return slices.ContainsFunc(owners(tx.Row(id)), func(outer *Unit) bool { return order[outer] < order[u] && outer.State != Agreed })
		})
	}
	for _, id := range rows {
		tx.TrimCache()
		if row := tx.Row(id); row.Published != nil {
			for _, u := range owners(row) {
				u.Rows = append(u.Rows, id)
				u.findOutsideLinks(tx, row)
			}
		}
	}
	return slices.DeleteFunc(units, func(u *Unit) bool { return absorbed[u] })
}

func (u *Unit) findOutsideLinks(tx *view.Tx, row *rowstore.Row) {
	links := row.Known.Links()
	for i := 0; len(links) > 1 && i < len(links); i++ {
		isInside := func(name api.Name) bool {
			return name.Link == links[i].Link && slices.ContainsFunc(u.finder.Scopes(tx, name.Place.Parent), func(scope Scope) bool {
				return u.isFolder(tx, scope.Unit) && u.finder.Contains(tx, scope, name.Place.Name)
			})
		}
		if !slices.ContainsFunc(row.Known.Names, isInside) && !slices.ContainsFunc(row.Object().Names, isInside) {
			u.outside[row.ID()] = append(u.outside[row.ID()], links[i].Link)
		}
	}
}

// eachScope visits the scopes in which a row belongs to a unit.
func (f *Finder) eachScope(tx *view.Tx, row *rowstore.Row, visit func(Scope)) {
	for _, at := range f.places(row) {
		for _, scope := range f.Scopes(tx, at.Parent) {
			if f.Contains(tx, scope, at.Name) {
				visit(scope)
			}
		}
	}
}

// Contains reports whether a row belongs to the unit, on any side.
func (u *Unit) Contains(tx *view.Tx, row *rowstore.Row) (contains bool) {
	u.finder.eachScope(tx, row, func(scope Scope) { contains = contains || u.isFolder(tx, scope.Unit) })
	return contains
}

// IsUsedBy reports whether a program that writes to a row must not see the unit change. An editor
// of a work tree's file does not mind.
func (u *Unit) IsUsedBy(tx *view.Tx, row *rowstore.Row) (used bool) {
	u.finder.eachScope(tx, row, func(scope Scope) { used = used || scope.area != workTree && u.isFolder(tx, scope.Unit) })
	return used
}

func (u *Unit) isFolder(tx *view.Tx, id api.ObjectID) bool {
	return slices.ContainsFunc(u.Folders, func(own api.ObjectID) bool { return own == id || tx.Row(own).HostID() == id })
}

// widen returns a Finder that also sees pending records. It lasts for one transaction.
func (f *Finder) widen(tx *view.Tx, dirs, files []api.ObjectID) *Finder {
	if f.indexes == nil {
		f.indexes = map[api.BlobID]*gitIndex{}
	}
	wide := &Finder{indexes: f.indexes, pending: map[api.Place][]api.ObjectID{}}
	for _, id := range slices.Concat(dirs, files) {
		tx.TrimCache()
		row := tx.Row(id)
		for _, name := range row.Known.Names {
			if row.IsDir() || view.IsGitMetadata(name.Place.Name) {
				wide.pending[name.Place] = append(wide.pending[name.Place], id)
			}
		}
	}
	return wide
}

// group makes one unit of the folders with heads that have one path. One side may have removed
// the folder and made it again, or both may have made it.
func (f *Finder) group(tx *view.Tx, dirs []api.ObjectID) (units []*Unit) {
	byPath := map[string][]api.ObjectID{}
	for _, id := range dirs {
		tx.TrimCache()
		if row := tx.Row(id); HasHeads(&row.Known) {
			path := KnownPath(tx, row)
			byPath[path] = append(byPath[path], id)
		}
	}
	for _, path := range slices.SortedFunc(maps.Keys(byPath), func(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) }) {
		folders := byPath[path]
		for _, id := range f.walk(tx, api.Root, strings.FieldsFunc(path, func(r rune) bool { return r == '/' })) {
			if row := tx.Row(id); HasHeads(&row.Known) && !slices.Contains(folders, id) && KnownPath(tx, row) == path {
				folders = append(folders, id)
			}
		}
		u := f.Load(tx, folders)
		// A folder whose removal nobody disputes is no side.
		isGone := func(id api.ObjectID) bool {
			known := &tx.Row(id).Known
			// After its collection, late work brings it back under a derived tombstone.
			removal := known.Removal()
			return removal != nil && !removal.Derived && !known.Linked() && len(f.Heads(known)) == 1
		}
		switch rest := f.Load(tx, slices.DeleteFunc(slices.Clone(folders), isGone)); {
		case rest.State == Agreed:
			u.State = Agreed
		case len(rest.Sides) < len(u.Sides):
			gone := f.Load(tx, slices.DeleteFunc(folders, func(id api.ObjectID) bool { return !isGone(id) }))
			gone.Path, gone.State = path, Agreed
			u, units = rest, append(units, gone)
		}
		u.Path, units = path, append(units, u)
	}
	return units
}

// HaveOnePath reports whether two folders count as one unit, if both have heads.
func HaveOnePath(tx *view.Tx, a, b *rowstore.Row) bool {
	first, second := a.Known.Links(), b.Known.Links()
	return len(first) > 0 && len(second) > 0 && first[0].Place.Name == second[0].Place.Name && KnownPath(tx, a) == KnownPath(tx, b)
}

// KnownPath is where a folder will be once all is published, or where it last was.
func KnownPath(tx *view.Tx, row *rowstore.Row) string {
	return pathBy(tx, row, func(row *rowstore.Row) *api.Object { return &row.Known })
}

// pathBy spells out a folder's path, by some of the records of each folder on the way.
func pathBy(tx *view.Tx, row *rowstore.Row, records func(*rowstore.Row) *api.Object) string {
	var names []string
	for len(names) < 2*api.MaxDepth { // concurrent moves can form a cycle
		links := records(row).Links()
		if len(links) == 0 {
			links = row.Known.Links()
		}
		if len(links) == 0 {
			break
		}
		names, row = append(names, links[0].Place.Name), tx.Row(links[0].Place.Parent)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

// Holds returns the side that this replica has written, and so answers for. It is nil if the
// replica only shows another's.
func (u *Unit) Holds(tx *view.Tx) *Head {
	switch shown := Sides(u.Shown); {
	// It merged edits of a work tree, and no head describes the result.
	case len(shown) > 1 && !slices.ContainsFunc(u.Sides, func(side *Head) bool { return side.Covers(Join(shown)) }):
		return Join(shown)
	case len(shown) == 1:
		for _, side := range u.Sides {
			// A rebuild gives a head a new stamp, and a retired member writes no more.
			author, _ := tx.Tree.Member(side.Author)
			if side.Stamp == shown[0].Stamp && (side.Author == tx.Self || author.Retired) || side.Time == shown[0].Time && side.Author == tx.Self && u.Shows(side) {
				return side
			}
		}
	}
	return nil
}

// ShowsUpdate reports whether a head that the replica shows has seen an update.
func (u *Unit) ShowsUpdate(stamp vv.Stamp) bool {
	return slices.ContainsFunc(u.Shown, func(head *Head) bool { return head.Seen.Has(stamp) })
}

// Shows reports whether the replica shows a side.
func (u *Unit) Shows(side *Head) bool {
	shown := Join(u.Shown)
	return len(u.Shown) > 0 && shown.Covers(side) && side.Covers(shown)
}

// Fork returns what all sides have seen, and what any has.
func (u *Unit) Fork() (all, some vv.Vector) {
	some = Join(u.Heads).Seen
	all = some
	for _, head := range u.Heads {
		// One that is left on a removed folder may be far older than the rest.
		if !slices.ContainsFunc(u.Heads, func(later *Head) bool { return later != head && later.Seen.Has(head.Stamp) }) {
			all = all.Meet(head.Seen)
		}
	}
	return all, some
}
