// Package inventory lists the files and versions that a replica has, and proves that it
// can read them.
package inventory

import (
	"cmp"
	"context"
	"slices"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/history"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// Inventory lists what a replica has, and proves that it can read it. It takes the
// replica's lock only for moments.
type Inventory struct{ replica *core.Replica }

// New returns a replica's inventory.
func New(r *core.Replica) Inventory { return Inventory{r} }

// Item is a file, or one earlier version of a file.
type Item struct {
	core.Placed
	// Versions are a file's siblings, or the one earlier version.
	Versions []ItemVersion
	// Ended is when an earlier version went to history, and zero for a file.
	Ended api.Time
	// Hidden says that another file is shown in its place, or that it is deferred.
	Hidden bool
	// Kept says that a pin, a policy or a program keeps a file on this node.
	Kept bool
}

// ItemVersion is a version, and whether this replica has its bytes.
type ItemVersion struct {
	api.Content
	Here, Shown bool
}

// Files visits each regular file at or below an object once, including hidden ones. An old
// version that is still shown, because its successor is deferred, comes as an earlier version.
func (in Inventory) Files(ctx context.Context, id api.ObjectID, visit func(*Item) error) error {
	r, seen := in.replica, map[api.ObjectID]bool{}
	each := func(ids []api.ObjectID) error {
		var items []*Item
		err := r.View(func(tx *view.Tx) error {
			for _, id := range ids {
				tx.WalkFiles(id, func(row *rowstore.Row) {
					if seen[row.ID()] || row.Private && !row.Local {
						return
					}
					// Remember only the files that can be met again, to save memory.
					if len(row.Dentries) != 1 || row.ID() != id || tx.InConflict(row) || row.Published != nil || row.Lacking {
						seen[row.ID()] = true
					}
					items = append(items, in.itemsOf(tx, row)...)
				})
			}
			return nil
		})
		for i := 0; i < len(items) && err == nil; i++ {
			err = visit(items[i])
		}
		return err
	}
	if err := in.eachEntry(ctx, id, each); err != nil {
		return err
	}
	unshown, err := in.unshownBelow(id)
	for step := range slices.Chunk(unshown, core.ScanStep) {
		if err == nil {
			err = each(step)
		}
	}
	return err
}

// unshownBelow lists the files that a folder listing may miss: deferred ones that have no
// place yet, and the sides of conflicts.
func (in Inventory) unshownBelow(top api.ObjectID) (ids []api.ObjectID, err error) {
	err = in.replica.View(func(tx *view.Tx) error {
		dir := tx.Row(top)
		if dir.Known.Kind != api.KindDir {
			return nil
		}
		path := tx.PathOf(dir)
		tx.Unpublished(func(row *rowstore.Row, _ []api.Origin) {
			if row.Known.Kind == api.KindFile && !row.Visible() && history.Below(path, claimedPath(tx, row)) {
				ids = append(ids, row.ID())
			}
		})
		return tx.Conflicts(func(conflict api.Conflict) bool {
			for _, version := range conflict.Versions {
				if version.Kind == api.KindFile && history.Below(path, conflict.Path) {
					ids = append(ids, version.Object)
				}
			}
			return true
		})
	})
	return ids, err
}

// HeldBack lists the paths of the files whose new content is deferred.
func (in Inventory) HeldBack() (paths []string, err error) {
	err = in.replica.View(func(tx *view.Tx) error {
		tx.Unpublished(func(row *rowstore.Row, _ []api.Origin) {
			sides := row.Known.Siblings()
			if row.Published != nil && len(sides) > 0 && (row.Content() == nil || !slices.ContainsFunc(sides, row.Content().SameBytes)) {
				paths = append(paths, claimedPath(tx, row))
			}
		})
		return nil
	})
	slices.Sort(paths)
	return paths, err
}

// claimedPath returns the path at which a row is shown, or else will be once it is published.
func claimedPath(tx *view.Tx, row *rowstore.Row) string {
	if claims := row.Known.Claims(); !row.Visible() && len(claims) > 0 {
		return tx.Path(claims[0].Place)
	}
	return tx.PathOf(row)
}

func (in Inventory) itemsOf(tx *view.Tx, row *rowstore.Row) []*Item {
	r := in.replica
	version := func(c *api.Content) ItemVersion {
		return ItemVersion{*c, r.Fetcher.Stores(c.Refs()...), c.Stamp == row.Shown}
	}
	file := &Item{Placed: *r.PlacedOf(tx, row), Hidden: !row.Visible(), Kept: tx.MustStore(row) || r.InUse(row)}
	if file.Path = claimedPath(tx, row); row.Visible() {
		shown, err := tx.Lookup(row.Dentries[0].Place)
		file.Hidden = err == nil && shown.ID() != row.ID() && shown.Content() != nil && !shown.Local
	}
	if row.Local {
		file.Object = *row.Object()
	}
	items, sides := []*Item{file}, file.Object.Siblings()
	for _, side := range sides {
		file.Versions = append(file.Versions, version(side))
	}
	for _, side := range row.Object().Siblings() {
		if !slices.ContainsFunc(sides, side.SameBytes) {
			older := earlierItem(file.Path, r.Now(), row.Object(), version(side))
			older.Hidden, older.Kept = file.Hidden, true
			items = append(items, older)
		}
	}
	return items
}

func earlierItem(path string, ended api.Time, from *api.Object, version ItemVersion) *Item {
	object := api.Object{ID: from.ID, Kind: from.Kind, Born: from.Born, Attrs: from.Attrs, Contents: []api.Content{version.Content}}
	return &Item{Placed: core.Placed{Path: path, Object: object, Bytes: version.Data.Size, Stored: version.Here}, Versions: []ItemVersion{version}, Ended: ended}
}

// Earlier visits the non-empty versions of files in history, for the events that wanted picks.
// Versions of local files have Local set.
func (in Inventory) Earlier(ctx context.Context, wanted func(*api.Event) bool, visit func(*Item) error) error {
	r, known := in.replica, in.replica.Status().Knowledge
	for after, more := api.EventID(0), true; more; {
		var events []api.Event
		err := r.Events(after, func(event api.Event) bool {
			if after = event.ID; event.Gone.Kind == api.KindFile && len(event.Gone.Contents) > 0 && wanted(&event) {
				events = append(events, event)
			}
			return len(events) < core.ScanStep
		})
		more = len(events) == core.ScanStep
		for i := range events {
			event := &events[i]
			path, _ := r.PathOf(event.Gone.ID) // one that is gone keeps the path that it had
			for _, c := range event.Gone.Contents {
				if err == nil && slices.ContainsFunc(c.Refs(), func(ref api.Ref) bool { return !ref.IsHole() }) {
					item := earlierItem(cmp.Or(path, event.Path), event.Time, &event.Gone, ItemVersion{Content: c, Here: r.Fetcher.Stores(c.Refs()...)})
					item.Local = !known.Has(c.Stamp)
					err = visit(item)
				}
			}
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// Pinned reports whether a pin keeps an object on an on-demand replica.
func (in Inventory) Pinned(id api.ObjectID) (pinned bool) {
	_ = in.replica.View(func(tx *view.Tx) error { // what cannot be read has no pin
		pinned = tx.Pinned(tx.Row(id))
		return nil
	})
	return pinned
}
