package tree

import (
	"cmp"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/units"
	"ficus/vv"
)

// This file gives a unit a new head whenever it shows something that its head has not seen: a
// local change, or one from an older peer, which writes no heads.

// headUpdate is what one transaction has done to one unit.
type headUpdate struct {
	scope  units.Scope
	unit   *units.Unit
	effect units.Effect
	// changes and edits have the stamps of the real ones, and author made the last.
	changes, edits vv.Vector
	author         api.MemberID
	// own says that some of them were made here.
	own bool
}

// advanceHeads runs before each flush.
func (tx *Tx) advanceHeads() {
	finder := &tx.Tree.Units
	finder.Notice(tx.View())
	var updates []*headUpdate
	updateOf := func(scope units.Scope) *headUpdate {
		i := slices.IndexFunc(updates, func(u *headUpdate) bool { return u.scope.Unit == scope.Unit })
		if i < 0 {
			i, updates = len(updates), append(updates, &headUpdate{scope: scope, unit: tx.unitAt(scope.Unit)})
		}
		return updates[i]
	}
	for _, e := range tx.Edited {
		row, was := e.Row, &e.Was
		if e.Restamped || row.Private && (was.Private || !was.Visible()) {
			continue
		}
		for _, dentries := range [][]rowstore.Dentry{was.Dentries, row.Dentries} {
			for _, dentry := range dentries {
				for _, scope := range finder.Scopes(tx.View(), dentry.Place.Parent) {
					updateOf(scope).note(tx, e, scope, func() units.Effect { return finder.EffectOf(tx.View(), scope, dentry.BucketKey(), e) })
				}
			}
		}
		if scope, matters := tx.ownFolderScope(e); matters {
			updateOf(scope).note(tx, e, scope, func() units.Effect { return units.Change })
		}
	}
	for _, update := range updates {
		if update.effect != units.None && (update.own || len(update.unit.Shown) > 0) && tx.Tree.Writable() == nil {
			tx.advance(update)
		}
	}
}

// ownFolderScope finds the changes to a unit's own folder that count: its removal, and the move
// that makes a unit of a folder with entries.
func (tx *Tx) ownFolderScope(e *rowstore.RowEdit) (units.Scope, bool) {
	row, was := e.Row, &e.Was
	if !row.IsDir() || len(was.Dentries) == 0 || slices.Equal(row.Dentries, was.Dentries) {
		return units.Scope{}, false
	}
	if heads := tx.Tree.Units.Heads(was.Object()); len(heads) > 0 {
		return units.Scope{Unit: row.ID(), Kind: heads[0].Kind}, !row.Visible() || row.Private
	}
	scopes := tx.Tree.Units.Scopes(tx.View(), row.ID())
	if last := len(scopes) - 1; last >= 0 && scopes[last].Unit == row.ID() && scopes[last].Kind == units.Declared {
		return scopes[last], row.Children > 0
	}
	return units.Scope{}, false
}

// sharedRecords are those that a row shows, but for what is only local.
func sharedRecords(row *rowstore.Row) *api.Object {
	if row.Private {
		return &row.Known
	}
	return row.Object()
}

func (u *headUpdate) note(tx *Tx, e *rowstore.RowEdit, scope units.Scope, effectOf func() units.Effect) {
	now, before := sharedRecords(e.Row), sharedRecords(&e.Was)
	news := now.Without(*before).Where(func(o api.Origin) bool {
		return !o.StandIn && !slices.ContainsFunc(u.unit.Shown, func(head *units.Head) bool { return head.Seen.Has(o.Stamp) })
	})
	if news.IsEmpty() {
		return
	}
	if u.unit.State != units.Agreed {
		if !tx.isLocalChange(&news) {
			return // a replica that follows a side must not make another
		}
		tx.keepForOtherSides(u.unit, e)
	}
	if units.SameButTimes(before, now) {
		return
	}
	effect := effectOf()
	// Something new in what is left of a database means that the folder is used for something else.
	if scope.Former && scope.Kind != units.WorkTree && !e.Was.Visible() {
		u.scope.Kind = units.Ended
	}
	for origin := range news.Origins {
		switch effect {
		case units.Change:
			u.changes, u.author = u.changes.With(origin.Stamp), origin.Author
		case units.Edit:
			u.edits, u.author = u.edits.With(origin.Stamp), origin.Author
		case units.None, units.Look:
		}
		u.own = u.own || effect != units.None && origin.Author == tx.Self
	}
	u.effect = max(u.effect, effect)
}

// keepForOtherSides puts back among the known records what a local change has replaced, if another
// side shows it. That side then stays complete without a word from its holder.
func (tx *Tx) keepForOtherSides(unit *units.Unit, e *rowstore.RowEdit) {
	row := e.Row
	if row.Private || unit.State != units.InConflict {
		return
	}
	kept := e.Was.Known.Without(row.Known).Where(func(o api.Origin) bool {
		return slices.ContainsFunc(unit.Sides, func(side *units.Head) bool { return side.Seen.Has(o.Stamp) && !unit.Shows(side) })
	})
	if row.IsDir() {
		kept.Attrs = slices.DeleteFunc(slices.Clone(kept.Attrs), func(a api.Attr) bool { return a.Key == api.AttrMtime || slices.Contains(unit.Folders, row.ID()) })
	}
	if !kept.IsEmpty() {
		row.Published, row.Known = new(*row.Object()), row.Known.With(kept)
	}
}

// unitAt reads the heads of a unit's folder, and of those that count as one with it.
func (tx *Tx) unitAt(id api.ObjectID) *units.Unit {
	folders := tx.Tree.UnitFolders[id]
	if folders == nil {
		folders = append([]api.ObjectID{id}, tx.Row(id).Parts...)
	}
	return tx.Tree.Units.Load(tx.View(), folders)
}

func (tx *Tx) advance(update *headUpdate) {
	unit := update.unit
	head := units.Join(unit.Shown)
	head.Kind = update.scope.Kind
	if len(unit.Shown) == 0 && update.effect < units.Change {
		head.Changes = units.Origins(tx.View(), update.scope)
	}
	head.Changes, head.Edits = head.Changes.Join(update.changes), head.Edits.Join(update.edits)
	if update.effect >= units.Edit {
		head.Latest = api.Origin{Author: update.author}
	}
	switch {
	case tx.showsAllOf(unit):
		head.Seen, head.Restamped = head.Seen.Join(tx.Knowledge()), false
		// Whoever has seen a new change has seen all before it, so the vectors stay short.
		if update.own && len(update.changes) == 1 && update.changes[0].Writer == tx.Writer {
			head.Changes = update.changes
		} else if update.own && len(update.edits) == 1 && update.edits[0].Writer == tx.Writer {
			head.Edits = update.edits
		}
	case len(unit.Shown) == 0:
		head.Seen = tx.Knowledge().Before(tx.unpublishedStamps())
	}
	head.Seen = head.Seen.Join(head.Changes).Join(head.Edits)
	tx.PutHead(unit, update.scope.Unit, head)
}

// showsAllOf reports whether nothing that the replica knows of a unit is hidden.
func (tx *Tx) showsAllOf(unit *units.Unit) bool {
	return !tx.Merging && tx.Tree.UnitFolders != nil && !slices.ContainsFunc(unit.Folders, func(id api.ObjectID) bool {
		return tx.Row(id).HasUnpublished() || tx.Tree.UnitFolders[id] != nil
	})
}

func (tx *Tx) unpublishedStamps() (stamps []vv.Stamp) {
	for _, id := range tx.Indexed(rowstore.PendingRows) {
		if row := tx.Row(id); !row.Private && row.Published != nil {
			news := row.Known.Without(*row.Published)
			for origin := range news.Origins {
				stamps = append(stamps, origin.Stamp)
			}
			for _, head := range tx.Tree.Units.Heads(&news) {
				stamps = slices.Concat(stamps, head.Changes, head.Edits)
			}
		}
	}
	return stamps
}

// PutHead stamps a head, and puts it in place of those that a unit shows. It goes on the given
// folder, and on each other that shows one.
func (tx *Tx) PutHead(unit *units.Unit, folder api.ObjectID, head *units.Head) {
	head.Origin = tx.Origin()
	if head.Seen = head.Seen.With(head.Stamp); head.Latest.Stamp.IsZero() {
		head.Latest = api.Origin{Stamp: head.Stamp, Author: cmp.Or(head.Latest.Author, tx.Self), Time: head.Time}
	}
	tx.Tree.Units.Remember(head)
	add := api.Object{Attrs: head.Attrs()}
	for _, id := range unit.Folders {
		row := tx.Row(id)
		drop := units.HeadAttrs(sharedRecords(row))
		if id != folder && drop.IsEmpty() {
			continue
		}
		if drop.IsEmpty() || len(unit.Shown) > 0 && unit.Shown[0].Kind != head.Kind {
			tx.Tree.Units.Reset()
		}
		tx.Edit(row)
		if row.Known = row.Known.Without(drop).With(add); row.Published != nil && !row.Private {
			row.Published = new(row.Published.Without(drop).With(add))
		}
	}
}

// isLocalChange reports whether the transaction has stamped any of some versions.
func (tx *Tx) isLocalChange(news *api.Object) bool {
	committed := tx.Tree.Last
	for origin := range news.Origins {
		if stamp := origin.Stamp; stamp.Writer == tx.Last.Writer && (stamp.Writer != committed.Writer || stamp.Counter > committed.Counter) {
			return true
		}
	}
	return false
}
