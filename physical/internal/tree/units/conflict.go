package units

import (
	"fmt"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Conflict describes a unit that is InConflict.
func (u *Unit) Conflict(tx *view.Tx) api.Conflict {
	top := tx.Row(u.Folders[0])
	for _, id := range u.Folders {
		if tx.Row(id).Visible() {
			top = tx.Row(id)
		}
	}
	conflict := api.Conflict{Kind: api.UnitConflict}
	if len(top.Dentries) > 0 {
		conflict.Place = top.Dentries[0].BucketKey()
	} else if links := top.Known.Links(); len(links) > 0 {
		conflict.Place = api.Place{Parent: tx.Row(links[0].Place.Parent).HostID(), Name: links[0].Place.Name}
	}
	if conflict.Path = tx.PathOf(top); !top.Visible() {
		conflict.Path = KnownPath(tx, top)
	}
	for _, side := range slices.SortedFunc(slices.Values(u.Sides), func(a, b *Head) int { return a.Latest.Stamp.Compare(b.Latest.Stamp) }) {
		stands := slices.ContainsFunc(u.Folders, func(id api.ObjectID) bool {
			records, complete := u.Records(side, tx.Row(id))
			return id == api.Root || records.Linked() || !complete
		})
		conflict.Versions = append(conflict.Versions, api.Version{
			Object: top.ID(), Kind: api.KindDir, Node: tx.Tree.NodeName(side.Latest.Author), Shown: u.Shows(side), Deleted: !stands,
			Content: api.Content{Origin: side.Latest, Mtime: side.Latest.Time},
		})
	}
	return conflict
}

// ConflictAt returns the unit whose conflict is at a place, or api.ErrNotFound.
func (f *Finder) ConflictAt(tx *view.Tx, at api.Place) (*Unit, api.Conflict, error) {
	var dirs, files []api.ObjectID
	for _, id := range tx.Indexed(rowstore.PendingRows) {
		tx.TrimCache()
		if row := tx.Row(id); row.IsDir() && !row.Private {
			dirs = append(dirs, id)
		} else if !row.Private {
			files = append(files, id)
		}
	}
	if tx.Merging {
		return nil, api.Conflict{}, fmt.Errorf("the replica is %w with a merge; try again", api.ErrBusy)
	}
	for _, u := range f.Pending(tx, dirs, files) {
		if u.State != InConflict {
			continue
		}
		if conflict := u.Conflict(tx); IsAt(tx, &conflict, at) {
			return u, conflict, nil
		}
	}
	return nil, api.Conflict{}, api.ErrNotFound
}

// IsAt reports whether a unit's conflict is at a place, which is zero for the root.
func IsAt(tx *view.Tx, conflict *api.Conflict, at api.Place) bool {
	return conflict.Place == at || !at.IsZero() && conflict.Place == api.Place{Parent: tx.Row(at.Parent).HostID(), Name: at.Name}
}

// Side returns the one that has an id, or nil.
func (u *Unit) Side(id vv.Stamp) *Head {
	if i := slices.IndexFunc(u.Sides, func(side *Head) bool { return side.Latest.Stamp == id }); i >= 0 {
		return u.Sides[i]
	}
	return nil
}

// ErrIncomplete says that a node's side cannot be put together yet.
func ErrIncomplete(node string) error {
	return fmt.Errorf("not all of the side of %q has come, as it is %w; run `ficus sync` when it can be reached, or keep this node's side", node, api.ErrUnreachable)
}
