package apply

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/units"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// ResolveUnit ends the conflict of a unit. Publish must follow. If it fails with api.ErrAbsent,
// it lists the content that it needs.
func ResolveUnit(tx *tree.Tx, at api.Place, resolution api.Resolution) (needed []api.Ref, err error) {
	u, conflict, err := tx.Tree.Units.ConflictAt(tx.View(), at)
	if err != nil {
		return nil, err
	}
	main, copies, err := chooseSides(conflict, resolution)
	if err = cmp.Or(err, tx.Tree.Writable()); err != nil {
		return nil, err
	}
	views := map[vv.Stamp]*units.View{{}: u.View(tx.View(), nil)}
	for _, version := range conflict.Versions {
		if id := version.Content.Stamp; version.Shown {
			views[id] = views[vv.Stamp{}]
		} else if views[id] = u.View(tx.View(), u.Side(id)); !views[id].Complete && (id == main || slices.ContainsFunc(copies, func(v api.Version) bool { return v.Content.Stamp == id })) {
			return nil, units.ErrIncomplete(version.Node)
		}
	}
	chosen, mine := views[main], views[vv.Stamp{}]
	if chosen != mine && (isInUse(tx, u) || slices.ContainsFunc(u.Rows, func(id api.ObjectID) bool { return tx.Row(id).Visible() && isBusy(tx, tx.Row(id)) })) {
		return nil, fmt.Errorf("its files are %w; close the programs that have them open", api.ErrBusy)
	}
	require := func(entry api.UnitEntry) {
		if !tx.IsStored(&entry.Content) {
			needed = append(needed, entry.Content.Refs()...)
		}
	}
	// Whoever gives up what they show must be able to read what they get.
	if chosen != mine {
		for entry := range maps.Values(chosen.Disputed(tx.View())) {
			require(entry)
		}
	}
	copied := make([]map[string]api.UnitEntry, len(copies))
	for i, version := range copies {
		copied[i] = views[version.Content.Stamp].All(tx.View())
		for entry := range maps.Values(copied[i]) {
			require(entry)
		}
	}
	if len(needed) > 0 {
		return needed, fmt.Errorf("the other side's %w", api.ErrAbsent)
	}
	for i, version := range copies {
		if err := copySide(tx, &conflict, &version, views[version.Content.Stamp], copied[i]); err != nil {
			return nil, err
		}
	}
	for _, version := range conflict.Versions {
		if loser := views[version.Content.Stamp]; loser != chosen && loser != mine {
			keepInHistory(tx, loser, chosen, mine)
		}
	}
	head := units.Join(u.Heads)
	head.Changes, head.Latest = head.Changes.With(tx.Stamp()), api.Origin{}
	takeSide(tx, u, chosen, head)
	if resolution.Note != "" {
		tx.Events.Note(api.AutoResolved, conflict.Versions[0].Object, resolution.Note)
	}
	return nil, tx.Err
}

// chooseSides returns the side that keeps the unit's name, zero for the one shown, and those to copy.
func chooseSides(conflict api.Conflict, resolution api.Resolution) (main vv.Stamp, copies []api.Version, err error) {
	// The user may go on working on the side that is shown, which gives it another id.
	if slices.ContainsFunc(conflict.Versions, func(v api.Version) bool { return !v.Shown && !slices.Contains(resolution.Seen, v.Content.Stamp) }) {
		return main, nil, fmt.Errorf("%w: look at the conflict again", api.ErrStale)
	}
	switch resolution.Action {
	case api.Take:
		if id := resolution.Version; id.IsZero() || slices.Contains(conflict.IDs(), id) {
			return id, nil, nil
		} else if slices.Contains(resolution.Seen, id) {
			return main, nil, fmt.Errorf("%w: look at the conflict again", api.ErrStale)
		}
		return main, nil, fmt.Errorf("%w: the conflict has no version %s", api.ErrInvalid, resolution.Version)
	case api.KeepBoth:
		standing := slices.DeleteFunc(slices.Clone(conflict.Versions), func(v api.Version) bool { return v.Deleted })
		if len(standing) == 0 {
			return main, nil, nil
		}
		keep := max(0, slices.IndexFunc(standing, func(v api.Version) bool { return v.Shown }))
		main = standing[keep].Content.Stamp
		return main, slices.Delete(standing, keep, keep+1), nil
	case api.Delete, api.Replace:
	}
	return main, nil, fmt.Errorf("%w way to resolve a whole folder; take one side, or keep both", api.ErrInvalid)
}

// copySide makes NAME.conflict-NODE of a side. For a volume's root, that lies inside it.
func copySide(tx *tree.Tx, conflict *api.Conflict, version *api.Version, side *units.View, entries map[string]api.UnitEntry) error {
	paths := slices.Sorted(maps.Keys(entries))
	made, restorer := map[string]api.ObjectID{}, fsops.NewRestorer(tx)
	for i, name := range paths {
		entry := entries[name]
		parent, base := path.Split(name)
		at := api.Place{Parent: made[strings.TrimSuffix(parent, "/")], Name: base}
		if i == 0 {
			at = tx.FreeName(cmp.Or(conflict.Place, api.Place{Parent: api.Root, Name: "volume"}), version.Content.Author)
		}
		if entry.Kind == api.KindGraft || at.IsZero() {
			continue // a volume is grafted once
		}
		state := view.State{Kind: entry.Kind, Content: entry.Content, Attributes: view.AttributesOf(side.Records(tx.Row(entry.Object)), entry.Content.Mtime)}
		if entry.Kind == api.KindDir {
			state.Mtime = tx.Time()
		}
		row, err := restorer.Create(at, &state)
		if err != nil {
			return fmt.Errorf("copy %q: %w", name, err)
		}
		made[name] = row.ID()
	}
	return nil
}

// keepInHistory adds a side's files that were never shown here. Those that were get there as they go.
func keepInHistory(tx *tree.Tx, loser, chosen, mine *units.View) {
	entries := loser.Disputed(tx.View())
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		entry := entries[name]
		row := tx.Row(entry.Object)
		has := func(side *units.View) bool {
			return slices.ContainsFunc(side.Records(row).Siblings(), entry.Content.SameBytes)
		}
		if !row.IsDir() && !has(chosen) && !has(mine) {
			records := loser.Records(row)
			fsops.Inherit(tx, name, tx.Time(), api.Object{ID: row.ID(), Kind: row.Kind(), Born: records.Born, Attrs: records.Attrs, Contents: []api.Content{entry.Content}})
		}
	}
}
