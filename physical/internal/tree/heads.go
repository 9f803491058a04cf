package tree

import (
	"cmp"
	"maps"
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

// headUpdates gathers those of one flush.
type headUpdates struct {
	tx  *Tx
	all []*headUpdate
}

// membership is one way in which an edited row belongs to a unit.
type membership struct {
	update *headUpdate
	scope  units.Scope
	// place is the row's name, and at its bucket. Both are zero for the unit's own folder.
	place, at api.Place
}

// advanceHeads runs before each flush.
func (tx *Tx) advanceHeads() {
	tx.Tree.Units.Notice(tx.View())
	updates := headUpdates{tx: tx}
	for _, e := range tx.Edited {
		if !e.Restamped && (!e.Row.Private || !e.Was.Private && e.Was.Visible()) {
			updates.note(e)
		}
	}
	// An outer unit's head must have seen those of the units inside it.
	slices.SortFunc(updates.all, func(a, b *headUpdate) int {
		return len(units.KnownPath(tx.View(), tx.Row(b.scope.Unit))) - len(units.KnownPath(tx.View(), tx.Row(a.scope.Unit)))
	})
	for _, update := range updates.all {
		if update.effect != units.None && (update.own || len(update.unit.Shown) > 0) && tx.Tree.Writable() == nil {
			tx.advance(update)
		}
	}
}

func (h *headUpdates) of(scope units.Scope) *headUpdate {
	i := slices.IndexFunc(h.all, func(u *headUpdate) bool { return u.scope.Unit == scope.Unit })
	if i < 0 {
		i, h.all = len(h.all), append(h.all, &headUpdate{scope: scope, unit: h.tx.unitAt(scope.Unit)})
	}
	return h.all[i]
}

// memberships lists a row's units, at the places that it had and has.
func (h *headUpdates) memberships(e *rowstore.RowEdit) (found []membership) {
	tx, finder := h.tx.View(), &h.tx.Tree.Units
	left, _ := rowstore.TrimCommon(e.Was.Dentries, e.Row.Dentries)
	for _, dentries := range [][]rowstore.Dentry{left, e.Row.Dentries} {
		for _, dentry := range dentries {
			for _, scope := range finder.Scopes(tx, dentry.Place.Parent) {
				if finder.Contains(tx, scope, dentry.Place.Name) {
					found = append(found, membership{h.of(scope), scope, dentry.Place, dentry.BucketKey()})
				}
			}
		}
	}
	return found
}

func (h *headUpdates) note(e *rowstore.RowEdit) {
	tx, now, before := h.tx, *sharedRecords(e.Row), *sharedRecords(&e.Was)
	members := h.memberships(e)
	ownScope, ownEffect := tx.ownFolderEffect(e)
	if ownEffect != units.None {
		members = append(members, membership{update: h.of(ownScope), scope: ownScope})
	}
	if len(members) == 0 {
		return
	}
	news := now.Without(before).Where(func(o api.Origin) bool {
		return !o.StandIn && !slices.ContainsFunc(members, func(m membership) bool { return m.update.unit.ShowsUpdate(o.Stamp) })
	})
	if news.IsEmpty() {
		return
	}
	local := tx.isLocalChange(&news)
	for _, m := range members {
		if m.update.unit.State == units.Agreed {
			continue
		} else if !local {
			return // a replica that follows a side must not make another
		}
		tx.keepForOtherSides(m.update.unit, e)

	}
	// A folder's time is on all sides.
	onlyTime := e.Row.IsDir() && len(news.Names) == 0 && !slices.ContainsFunc(news.Attrs, func(a api.Attr) bool { return a.Key != api.AttrMtime })
	for _, m := range members {
		effect := ownEffect
		switch {
		case m.at.IsZero():
		case !units.SameAt(&before, &now, m.place):
			effect = tx.Tree.Units.EffectOf(tx.View(), m.scope, m.at, e)
		case local && !onlyTime:
			effect = units.Look // it changes nothing, but what it replaces must be on a side
		default:
			continue
		}
		// Something new in what is left of a database means that the folder has another use.
		if m.scope.Former && m.scope.Kind != units.WorkTree && !e.Was.Visible() {
			m.update.scope.Kind = units.Ended
		}
		m.update.add(&news, effect, tx.Self)
	}
}

func (u *headUpdate) add(news *api.Object, effect units.Effect, self api.MemberID) {
	for origin := range news.Origins {
		switch effect {
		case units.Change:
			u.changes, u.author = u.changes.With(origin.Stamp), origin.Author
		case units.Edit:
			u.edits, u.author = u.edits.With(origin.Stamp), origin.Author
		case units.None, units.Look:
		}
		u.own = u.own || origin.Author == self
	}
	u.effect = max(u.effect, effect)
}

// ownFolderEffect finds the changes to a unit's own folder that need a head: its removal, and the
// first move to or from a name that is declared a unit.
func (tx *Tx) ownFolderEffect(e *rowstore.RowEdit) (units.Scope, units.Effect) {
	row, was := e.Row, &e.Was
	if !row.IsDir() || len(was.Dentries) == 0 || slices.Equal(row.Dentries, was.Dentries) {
		return units.Scope{}, units.None
	}
	heads, removed := tx.Tree.Units.Heads(was.Object()), !row.Visible() || row.Private
	scope := units.Scope{Unit: row.ID(), Kind: units.Declared}
	if len(heads) > 0 && removed {
		scope.Kind, scope.Policy = heads[0].Kind, heads[0].Policy
		return scope, units.Change
	} else if len(heads) > 0 || removed {
		return scope, units.None
	}
	if scope.Policy = tx.RuleAt(was.FirstPlace(), true).Unit; scope.Policy != 0 {
		return scope, units.Look
	}
	if scope.Policy = tx.RuleAt(row.FirstPlace(), true).Unit; scope.Policy != 0 && row.Children > 0 {
		return scope, units.Change
	}
	return scope, units.None
}

// sharedRecords are those that a row shows, but for what is only local.
func sharedRecords(row *rowstore.Row) *api.Object {
	if row.Private {
		return &row.Known
	}
	return row.Object()
}

// keepForOtherSides leaves a row pending, as the sides now differ in it. It also puts back among
// the known records what the change has replaced, if another side shows that. That side then stays
// complete without a word from its holder.
func (tx *Tx) keepForOtherSides(unit *units.Unit, e *rowstore.RowEdit) {
	row := e.Row
	if row.Private {
		return
	}
	kept := e.Was.Known.Without(row.Known).Where(func(o api.Origin) bool {
		return unit.State == units.InConflict && slices.ContainsFunc(unit.Sides, func(side *units.Head) bool { return side.Seen.Has(o.Stamp) && !unit.Shows(side) })
	})
	if row.IsDir() {
		kept.Attrs = slices.DeleteFunc(slices.Clone(kept.Attrs), func(a api.Attr) bool { return a.Key == api.AttrMtime || slices.Contains(unit.Folders, row.ID()) })
	}
	if unit.State == units.InConflict && tx.Tree.InDispute != nil {
		tx.Tree.InDispute[row.ID()] = true
	}
	if row.Published = new(*row.Object()); !kept.IsEmpty() {
		row.Known = row.Known.With(kept).With(api.Object{Attrs: []api.Attr{units.MarkReplaced(kept, tx.Origin())}})
	}
}

// unitAt reads the heads of a unit's folder, and of those that count as one with it.
func (tx *Tx) unitAt(id api.ObjectID) *units.Unit {
	folders := tx.Tree.UnitFolders[id]
	if folders == nil {
		folders = append([]api.ObjectID{id}, tx.Row(id).Parts...)
		// This side may have removed the unit's folder, and made it again.
		for _, other := range slices.SortedFunc(maps.Keys(tx.Tree.UnitFolders), api.ObjectID.Compare) {
			if !slices.Contains(folders, other) && units.HaveOnePath(tx.View(), tx.Row(id), tx.Row(other)) {
				folders = append(folders, other)
			}
		}
	}
	return tx.Tree.Units.Load(tx.View(), folders)
}

func (tx *Tx) advance(update *headUpdate) {
	unit := update.unit
	// A replica that begins a side of its own may have to complete it.
	if unit.State != units.Agreed && (unit.Holds(tx.View()) == nil || tx.Tree.UnitFolders[update.scope.Unit] == nil) {
		tx.Result.Pending = true
		if tx.Tree.UnitFolders[update.scope.Unit] == nil {
			tx.Tree.Forks = nil // the folder had entries before it was recognised
		}
	}
	head := units.Join(unit.Shown)
	head.Kind, head.Policy = update.scope.Kind, update.scope.Policy
	if len(unit.Shown) == 0 && update.effect < units.Change {
		head.Changes = units.Origins(tx.View(), update.scope)
	}
	head.Changes, head.Edits = head.Changes.Join(update.changes), head.Edits.Join(update.edits)
	if update.effect >= units.Edit {
		head.Latest = api.Origin{Author: update.author}
	}
	switch {
	// A look may give way, so it claims no more than it must.
	case update.effect == units.Look && len(unit.Shown) > 0:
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
	return !tx.Merging && !tx.Tree.DefersFiles && tx.Tree.UnitFolders != nil && !slices.ContainsFunc(unit.Folders, func(id api.ObjectID) bool {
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
		if drop.IsEmpty() || len(unit.Shown) > 0 && (unit.Shown[0].Kind != head.Kind || unit.Shown[0].Policy != head.Policy) {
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
	// A node that went back to a backup can hear of later stamps by its last writer.
	committed := tx.Tree.Last
	if tx.Last == committed {
		return false
	}
	for origin := range news.Origins {
		if stamp := origin.Stamp; stamp.Writer == tx.Last.Writer && (stamp.Writer != committed.Writer || stamp.Counter > committed.Counter) {
			return true
		}
	}
	return false
}
