package tree

import (
	"slices"
	"strings"

	"ficus/api"
	"ficus/vv"
)

// maxNoRoom bounds Backlog.NoRoom.
const maxNoRoom = 100

// holds says which files go on showing their earlier records.
type holds struct {
	Backlog
	held map[api.ObjectID]bool
	// after gives, for an author and a scope, each run's first update that waits
	// for its bytes. That author's later changes in the scope wait with it.
	after map[authorScope][]api.Origin
	// frozen are the names that a held file is about to take or leave. Nothing
	// else may, or a save by rename would be shown by halves.
	frozen map[api.Place]bool
	// lostAt are the names claimed by versions whose bytes no member has.
	lostAt map[api.Place]bool
	scopes map[api.ObjectID]api.ObjectID
	// repositories are the scopes that are git's.
	repositories map[api.ObjectID]bool
}

// later orders one author's updates. Between two runs only the clock can, and all
// that it decides here is what waits.
func later(a, b api.Origin) bool {
	if a.Stamp.Writer == b.Stamp.Writer {
		return a.Stamp.Counter > b.Stamp.Counter
	}
	return a.Time > b.Time
}

type authorScope struct {
	author api.MemberID
	scope  api.ObjectID
}

func (tx *Tx) planHolds(files []api.ObjectID, lost func(vv.Stamp) bool) *holds {
	h := &holds{
		held: map[api.ObjectID]bool{}, after: map[authorScope][]api.Origin{}, frozen: map[api.Place]bool{},
		lostAt: map[api.Place]bool{}, scopes: map[api.ObjectID]api.ObjectID{}, repositories: map[api.ObjectID]bool{},
	}
	for _, id := range files {
		tx.pace()
		row := tx.Row(id)
		waiting, busy := h.awaitBytes(tx, row, lost), tx.busy(row)
		if busy {
			h.Held = append(h.Held, tx.Path(row.Spots[0].Place))
		}
		h.Retry = h.Retry || busy || tx.tree.paused[id] || row.Draft != nil
		if row.Served != nil && (waiting || busy || tx.tree.paused[id]) {
			h.hold(row)
		}
	}
	// A read-only member cannot rescue a version, so it goes on showing it.
	stuck := len(h.lostAt) > 0 && tx.tree.Writable() != nil
	for grew := len(h.held) > 0 || stuck; grew && tx.err == nil; {
		grew = false
		for _, id := range files {
			tx.pace()
			if row := tx.Row(id); !h.held[id] && row.Served != nil && (h.follows(tx, row) || stuck && h.endangered(tx, row)) {
				h.hold(row)
				grew = true
			}
		}
	}
	return h
}

// awaitBytes notes the sides of a row that are to be stored and are not, and reports
// whether any of them may yet come.
func (h *holds) awaitBytes(tx *Tx, row *Row, lost func(vv.Stamp) bool) (waiting bool) {
	lacking, keeps := false, tx.Keeps(row)
	for _, side := range row.Known.Sides() {
		if !keeps || tx.stored(side) {
			continue
		}
		lacking = true
		h.Missing = append(h.Missing, *side)
		rule := tx.Rule(row)
		if rule.Within > 0 || tx.tree.OnDemand() && !tx.pinned(row) {
			if h.Deferred == nil {
				h.Deferred = map[vv.Stamp]api.Rule{}
			}
			h.Deferred[side.Stamp] = rule
		}
		oversize := tx.tree.config.Oversize != nil && tx.tree.config.Oversize(side)
		for i, claim := range row.Known.Claims() {
			if lost(side.Stamp) {
				h.lostAt[claim.Place] = true
				continue
			}
			if oversize && i == 0 && len(h.NoRoom) < maxNoRoom {
				h.NoRoom = append(h.NoRoom, tx.Path(claim.Place))
			}
			// A file that will not come must not pass for an empty one. Shown with its size, it
			// can at least be read from a peer.
			waiting = waiting || !oversize || !showsEmpty(row)
			key := authorScope{side.Author, h.scope(tx, claim.Place.Parent)}
			if oversize {
				// Only git's own folder still waits, as its refs would lead to absent objects.
				if key.scope = h.gitFolder(tx, claim.Place.Parent); key.scope.IsZero() {
					continue
				}
			}
			if rule.Within > 0 && !oversize && !h.repositories[key.scope] {
				continue // its neighbours were given no leave to wait
			}
			firsts := h.after[key]
			if i := slices.IndexFunc(firsts, func(o api.Origin) bool { return o.Stamp.Writer == side.Stamp.Writer }); i < 0 {
				h.after[key] = append(firsts, side.Origin)
			} else if later(firsts[i], side.Origin) {
				firsts[i] = side.Origin
			}
		}
	}
	if lacking != row.Lacking {
		tx.edit(row)
		row.Lacking = lacking
	}
	return waiting
}

func showsEmpty(row *Row) bool {
	return row.Visible() && row.Side() != nil && row.Side().Data.Size == 0
}

// survives reports whether the bytes that a row shows are still one of its sides.
func survives(row *Row) bool {
	return slices.ContainsFunc(row.Known.Sides(), row.Side().SameBytes)
}

// busy reports whether publishing would pull a file from under a program. An open
// database also finds its journal by name, so it must not move.
func (tx *Tx) busy(row *Row) bool {
	if row.Served == nil || !row.Visible() {
		return false
	}
	if row.Draft != nil || tx.unitOpen(row) {
		return !survives(row) || len(turnover(row)) > 0
	}
	return tx.hold(row).Pinned && !survives(row)
}

// movedAside reports whether a peer's rename looks like the first half of an
// editor's save, or would take a conflict away from its path as such a save does.
func (tx *Tx) movedAside(row *Row) bool {
	if !tx.tree.config.AwaitSaves || row.Served == nil || row.Private || row.kind() != api.KindFile || !row.Visible() || row.Side() == nil {
		return false
	}
	changed := turnover(row)
	backup := slices.ContainsFunc(changed[min(1, len(changed)):], func(at api.Place) bool { return strings.HasSuffix(at.Name, "~") })
	return len(changed) > 1 && survives(row) && (backup || tx.slot(row.Spots[0].slot()).conflict)
}

// awaitSave pauses a file that was moved aside, until the rest of the save has come.
// Shown by halves, the save would swap this node's side of a conflict for the peer's.
func (tx *Tx) awaitSave(row *Row, wasAside bool) {
	if aside := tx.movedAside(row); aside && !wasAside {
		tx.tree.paused[row.ID()], tx.tree.lastRemoval = true, tx.tree.Now()
	} else if wasAside && !aside {
		delete(tx.tree.paused, row.ID())
	}
}

// endangered reports whether publishing would swap stored bytes for lost ones.
func (h *holds) endangered(tx *Tx, row *Row) bool {
	return len(h.lostAt) > 0 && row.Served != nil && row.Visible() && !survives(row) && tx.stored(row.Side()) &&
		slices.ContainsFunc(places(row), func(at api.Place) bool { return h.lostAt[at] }) &&
		!slices.ContainsFunc(row.Known.Sides(), tx.stored)
}

func (h *holds) hold(row *Row) {
	h.held[row.ID()] = true
	for _, at := range turnover(row) {
		h.frozen[at] = true
	}
}

// follows reports whether a row must wait for one that is held.
func (h *holds) follows(tx *Tx, row *Row) bool {
	if slices.ContainsFunc(turnover(row), func(at api.Place) bool { return h.frozen[at] }) {
		return true
	}
	news := row.Known.Without(*row.Served)
	for origin := range news.Origins {
		for _, at := range places(row) {
			firsts := h.after[authorScope{origin.Author, h.scope(tx, at.Parent)}]
			if len(h.NoRoom) > 0 {
				firsts = slices.Concat(firsts, h.after[authorScope{origin.Author, h.gitFolder(tx, at.Parent)}])
			}
			if slices.ContainsFunc(firsts, func(first api.Origin) bool { return later(origin, first) }) {
				return true
			}
		}
	}
	return false
}

// places lists the names that a row has now, then those that it is to have.
func places(row *Row) []api.Place {
	var all []api.Place
	for _, claim := range slices.Concat(row.Object().Claims(), row.Known.Claims()) {
		all = append(all, claim.Place)
	}
	return all
}

// turnover lists the names that publishing would give a row or take from it.
func turnover(row *Row) []api.Place {
	times := map[api.Place]int{}
	all := places(row)
	for _, at := range all {
		times[at]++
	}
	return slices.DeleteFunc(all, func(at api.Place) bool { return times[at] > 1 })
}

// gitFolder returns the .git folder or the bare repository that a folder is in, or zero.
func (h *holds) gitFolder(tx *Tx, id api.ObjectID) api.ObjectID {
	top := h.scope(tx, id)
	if !h.repositories[top] {
		return api.ObjectID{}
	}
	git := tx.slot(api.Place{Parent: top, Name: ".git"}).dirs
	if len(git) == 0 {
		return top
	}
	for dir := tx.Row(tx.Row(id).host()); dir.ID() != top && len(dir.Spots) > 0; dir = tx.Row(dir.Spots[0].Host) {
		if slices.Contains(git, dir.ID()) {
			return dir.ID()
		}
	}
	return api.ObjectID{}
}

// scope returns the top of the git repository that a folder is in, or else the
// folder itself.
func (h *holds) scope(tx *Tx, id api.ObjectID) api.ObjectID {
	scope, found := h.scopes[id]
	if found {
		return scope
	}
	scope = tx.Row(id).host()
	for dir := tx.Row(scope); ; dir = tx.Row(dir.Spots[0].Host) {
		has := func(name string) bool { return len(tx.slot(api.Place{Parent: dir.ID(), Name: name}).dirs) > 0 }
		if has(".git") {
			scope, h.repositories[dir.ID()] = dir.ID(), true
			break
		}
		if has("objects") && has("refs") {
			scope, h.repositories[dir.ID()] = dir.ID(), true // a bare repository, unless a .git turns up above
		}
		if len(dir.Spots) == 0 {
			break
		}
	}
	h.scopes[id] = scope
	return scope
}
