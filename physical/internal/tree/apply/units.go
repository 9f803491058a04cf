package apply

import (
	"cmp"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/units"
	"ficus/vv"
)

// This file decides what each unit shows after a Publish. A unit changes all at once or not at
// all. While it has several sides, a replica goes on showing its own, or follows another's.

// unitPlan is that decision, for all pending units.
type unitPlan struct {
	units []*units.Unit
	// members are the units' pending rows. Those that are held stay as they are. Those with
	// records show one side, and the others all that is known.
	members, held map[api.ObjectID]bool
	records       map[api.ObjectID]*api.Object
	// covered has the contents that one side shows, and that another has removed.
	covered map[api.ObjectID][]*api.Content
	// own lists the units in which this replica holds a side.
	own []*units.Unit
	// plain says that every unit is to show all that is known.
	plain bool
	// last are the folders that are published after all else.
	last []api.ObjectID

	inUse []string
	retry bool
}

// markOwnChanges makes pending the rows in which only the side that is shown differs from the
// others, and lists them. So the pending rows are all that tell a unit's sides apart.
func markOwnChanges(tx *tree.Tx, pending []*units.Unit) (dirs, files []api.ObjectID) {
	forks := map[api.ObjectID]vv.Vector{}
	for _, u := range pending {
		if u.State == units.Agreed {
			continue
		}
		all, some := u.Fork()
		before, marked := tx.Tree.Forks[u.Folders[0]]
		if forks[u.Folders[0]] = before; marked && all.Covers(before) {
			continue
		}
		ids, err := rowstore.ChangedSince(tx.KV, some, all)
		tx.Fail(err)
		for _, id := range ids {
			tx.CommitIfLarge()
			row := tx.Row(id)
			if row.Published != nil || !u.Contains(tx.View(), row) && !slices.Contains(u.Folders, id) {
				continue
			}
			wasPending := row.IsPending()
			tx.Edit(row)
			if row.Published = new(row.Known); row.IsDir() && !wasPending {
				dirs = append(dirs, id)
			} else if !wasPending {
				files = append(files, id)
			}
		}
		forks[u.Folders[0]] = all
	}
	tx.Tree.Forks = forks
	return dirs, files
}

func planUnits(tx *tree.Tx, pending []*units.Unit, rows []api.ObjectID, lost func(vv.Stamp) bool) *unitPlan {
	p := &unitPlan{units: pending, plain: true}
	if len(p.units) == 0 {
		return p
	}
	p.covered = map[api.ObjectID][]*api.Content{}
	p.members, p.held, p.records = map[api.ObjectID]bool{}, map[api.ObjectID]bool{}, map[api.ObjectID]*api.Object{}
	for _, u := range p.units {
		for _, id := range u.Rows {
			p.members[id] = true
			p.noteSideContents(tx, u, tx.Row(id))
		}
		switch {
		case u.State == units.Agreed:
			if !p.isReady(tx, u, func(row *rowstore.Row) *api.Object { return &row.Known }, lost) {
				p.hold(u)
			}
		case u.Holds(tx.View()) != nil && tx.Tree.Writable() == nil:
			p.own = append(p.own, u)
			p.hold(u)
		default:
			p.follow(tx, u, lost)
		}
	}
	if len(p.held)+len(p.records) > 0 {
		p.holdEntriesOfHiddenFolders(tx, rows)
	}
	// A unit waits with any other that it lies in, or that a file has moved to or from.
	for grew := len(p.held) > 0; grew; {
		grew = false
		for _, u := range p.units {
			isHeld := func(id api.ObjectID) bool { return p.held[id] }
			if u.State == units.Agreed && slices.ContainsFunc(u.Rows, isHeld) && slices.ContainsFunc(u.Rows, func(id api.ObjectID) bool { return !isHeld(id) }) {
				p.hold(u)
				grew = true
			}
		}
	}
	p.plain = len(p.held)+len(p.records) == 0
	// A unit's folder stays pending until its last member is shown, in case a long Publish is cut.
	for _, u := range p.units {
		for _, id := range u.Folders {
			if row := tx.Row(id); u.State == units.Agreed && row.Published != nil && !p.held[id] && p.records[id] == nil {
				p.records[id], p.last = new(row.Known), append(p.last, id)
			}
		}
	}
	return p
}

// decides reports whether the plan, and not the order of its author's changes, says when a row is shown.
func (p *unitPlan) decides(id api.ObjectID) bool { return p.members[id] || p.held[id] }

func (p *unitPlan) noteSideContents(tx *tree.Tx, u *units.Unit, row *rowstore.Row) {
	tx.TrimCache()
	if u.State == units.Agreed || len(row.Known.Contents) < 2 {
		return
	}
	for _, content := range row.Known.Covered() {
		if slices.ContainsFunc(u.Sides, func(side *units.Head) bool {
			records, _ := u.Records(side, row)
			return slices.ContainsFunc(records.Siblings(), func(c *api.Content) bool { return c.Stamp == content.Stamp })
		}) {
			p.covered[row.ID()] = append(p.covered[row.ID()], &content)
		}
	}
}

func (p *unitPlan) hold(u *units.Unit) {
	for _, id := range u.Rows {
		p.held[id] = true
	}
}

// follow shows the first side that continues the one shown, and that can be shown whole.
func (p *unitPlan) follow(tx *tree.Tx, u *units.Unit, lost func(vv.Stamp) bool) {
	shown := units.Join(u.Shown)
	for _, side := range u.Sides {
		if !side.Covers(shown) {
			continue
		}
		next := u.View(tx.View(), side)
		if !next.Complete || !p.isReady(tx, u, next.Records, lost) {
			continue
		}
		for _, id := range u.Rows {
			p.records[id] = next.Records(tx.Row(id))
		}
		// What this writer wrote is not on that side, and a vector cannot skip it.
		if slices.ContainsFunc(u.Shown, func(head *units.Head) bool { return !side.Seen.Has(head.Stamp) && head.Stamp.Writer == tx.Writer }) {
			tx.Writer = 0
		}
		return
	}
	p.hold(u)
}

// isReady reports whether a unit can show some records now: their bytes are here, and no program is at work in it.
func (p *unitPlan) isReady(tx *tree.Tx, u *units.Unit, records func(*rowstore.Row) *api.Object, lost func(vv.Stamp) bool) bool {
	changes, busy := false, false
	for _, id := range u.Rows {
		tx.TrimCache()
		row := tx.Row(id)
		next := records(row)
		if units.SameButTimes(row.Object(), next) {
			continue
		}
		// A folder that is shown may have local entries, which need it to have a name.
		if row.IsDir() && row.Visible() && len(next.Names) == 0 && !row.Known.IsEmpty() {
			return false
		}
		for _, content := range next.Siblings() {
			// A read-only member cannot write again the version that lost bytes would replace.
			if tx.MustStore(row) && !tx.IsStored(content) && (!lost(content.Stamp) || row.Visible() && tx.Tree.Writable() != nil) {
				return false
			}
		}
		if tx.Tree.Paused[id] {
			p.retry = true
			return false
		}
		changes, busy = true, busy || row.Visible() && !row.IsDir() && (tx.OpenState(row).Busy || row.Draft != nil || tx.DatabaseOpen(row))
	}
	if changes && (busy || isInUse(tx, u)) {
		p.inUse, p.retry = append(p.inUse, cmp.Or(u.Path, ".")), true
		return false
	}
	return true
}

// isInUse reports whether a program has one of a unit's files open for writing. It may keep in
// memory what the others hold, as a database does.
func isInUse(tx *tree.Tx, u *units.Unit) bool {
	return slices.ContainsFunc(tx.Tree.Files.Writing(), func(id api.ObjectID) bool {
		row := tx.Row(id)
		return !row.Local && u.IsUsedBy(tx.View(), row)
	})
}

// holdEntriesOfHiddenFolders holds an untracked file whose folder is only on another side.
func (p *unitPlan) holdEntriesOfHiddenFolders(tx *tree.Tx, rows []api.ObjectID) {
	hidden := map[api.ObjectID]bool{}
	var isHidden func(api.ObjectID) bool
	needsHidden := func(row *rowstore.Row) bool {
		return slices.ContainsFunc(row.Known.Claims(), func(claim api.Claim) bool { return isHidden(claim.Place.Parent) })
	}
	isHidden = func(id api.ObjectID) bool {
		if _, known := hidden[id]; !known {
			hidden[id] = false // concurrent moves can form a cycle
			switch dir := tx.Row(id); {
			case dir.Published == nil || id == api.Root:
			case p.records[id] != nil:
				hidden[id] = len(p.records[id].Names) == 0
			default:
				hidden[id] = len(dir.Published.Names) == 0 && (p.held[id] || needsHidden(dir))
			}
		}
		return hidden[id]
	}
	for _, id := range rows {
		tx.TrimCache()
		if row := tx.Row(id); row.Published != nil && p.records[id] == nil && needsHidden(row) {
			p.held[id] = true
		}
	}
}

// record tells the tree which units do not show all that is known, and logs new conflicts.
func (p *unitPlan) record(tx *tree.Tx) {
	before := tx.Tree.Disputed
	tx.Tree.InDispute = map[api.ObjectID]bool{}
	tx.Tree.UnitFolders, tx.Tree.Disputed = map[api.ObjectID][]api.ObjectID{}, [][]api.ObjectID{}
	for _, u := range p.units {
		if u.State == units.Agreed && !slices.ContainsFunc(u.Rows, func(id api.ObjectID) bool { return p.held[id] }) {
			continue
		}
		for _, id := range u.Folders {
			tx.Tree.UnitFolders[id] = u.Folders
		}
		if u.State != units.InConflict {
			continue
		}
		tx.Tree.Disputed = append(tx.Tree.Disputed, u.Folders)
		for _, id := range u.Rows {
			tx.Tree.InDispute[id] = true
		}
		// At a start, before is nil, and the log has them already.
		if before != nil && !slices.ContainsFunc(before, func(old []api.ObjectID) bool { return slices.Contains(old, u.Folders[0]) }) {
			tx.Events.Note(api.Conflicted, u.Conflict(tx.View()).Versions[0].Object, string(api.UnitConflict))
		}
	}
}

// writeHeldSides does for each side that this replica holds what only its holder can.
func (p *unitPlan) writeHeldSides(tx *tree.Tx) {
	for _, u := range p.own {
		mine := u.View(tx.View(), nil)
		differs := func(side *units.Head) bool {
			theirs := u.View(tx.View(), side)
			return !u.Shows(side) && (!theirs.Complete || !mine.Same(tx.View(), theirs))
		}
		if u.State == units.InConflict && slices.ContainsFunc(u.Sides, differs) {
			completeSide(tx, u)
			continue
		}
		// The others only looked, or came to the same files, so nobody need be asked.
		takeSide(tx, u, mine, units.Join(u.Heads))
		tx.Tree.PinState.NeedsPublish = true
	}
}

// dropMootConflicts ends the conflicts between what two gits wrote while they only looked. Every
// replica picks the same version.
func dropMootConflicts(tx *tree.Tx, files []api.ObjectID) {
	if tx.Tree.Writable() != nil {
		return
	}
	var moot []api.Conflict
	for _, id := range files {
		tx.TrimCache()
		if row := tx.Row(id); row.Visible() && tx.InConflict(row) {
			conflict, err := tx.Conflict(row.FirstPlace())
			if err == nil && tx.Tree.Units.IsMoot(tx.View(), &conflict) {
				moot = append(moot, conflict)
			}
		}
	}
	for _, conflict := range moot {
		resolution := api.Resolution{Seen: conflict.IDs(), Version: slices.MaxFunc(conflict.IDs(), vv.Stamp.Compare), Note: "git only looked, on both nodes"}
		if strings.HasSuffix(conflict.Place.Name, ".lock") || conflict.Kind != api.UpdateUpdate {
			resolution.Action = api.Delete
		}
		_ = fsops.Resolve(tx, conflict.Place, resolution) // without its bytes, it waits for another replica
	}
}
