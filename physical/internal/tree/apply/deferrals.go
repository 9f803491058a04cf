package apply

import (
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/changes"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// maxNoRoom bounds Backlog.NoRoom.
const maxNoRoom = 100

// deferrals says which files go on showing their earlier records.
type deferrals struct {
	Backlog
	deferred map[api.ObjectID]bool
	// after gives, for an author and a scope, each run's first update that waits
	// for its bytes. That author's later changes in the scope wait with it.
	after map[authorScope][]api.Origin
	// reserved are the names that a held file is about to take or leave. Nothing
	// else may, or a save by rename would be shown by halves.
	reserved map[api.Place]bool
	// lostAt are the names claimed by versions whose bytes no member has.
	lostAt map[api.Place]bool
	scopes map[api.ObjectID]api.ObjectID
	// repositories are the scopes that are git's.
	repositories map[api.ObjectID]bool
}

type authorScope struct {
	author api.MemberID
	scope  api.ObjectID
}

func planDeferrals(tx *tree.Tx, files []api.ObjectID, lost func(vv.Stamp) bool) *deferrals {
	h := &deferrals{
		deferred: map[api.ObjectID]bool{}, after: map[authorScope][]api.Origin{}, reserved: map[api.Place]bool{},
		lostAt: map[api.Place]bool{}, scopes: map[api.ObjectID]api.ObjectID{}, repositories: map[api.ObjectID]bool{},
	}
	for _, id := range files {
		tx.CommitIfLarge()
		row := tx.Row(id)
		waiting, busy := h.awaitBytes(tx, row, lost), isBusy(tx, row)
		if busy {
			h.InUse = append(h.InUse, tx.Path(row.Dentries[0].Place))
		}
		h.Retry = h.Retry || busy || tx.Tree.Paused[id] || row.Draft != nil
		if row.Published != nil && (waiting || busy || tx.Tree.Paused[id]) {
			h.add(row)
		}
	}
	// A read-only member cannot rescue a version, so it goes on showing it.
	stuck := len(h.lostAt) > 0 && tx.Tree.Writable() != nil
	for grew := len(h.deferred) > 0 || stuck; grew && tx.Err == nil; {
		grew = false
		for _, id := range files {
			tx.CommitIfLarge()
			if row := tx.Row(id); !h.deferred[id] && row.Published != nil && (h.mustWait(tx, row) || stuck && h.wouldShowLost(tx, row)) {
				h.add(row)
				grew = true
			}
		}
	}
	return h
}

// awaitBytes notes the sides of a row that are to be stored and are not, and reports
// whether any of them may yet come.
func (h *deferrals) awaitBytes(tx *tree.Tx, row *rowstore.Row, lost func(vv.Stamp) bool) (waiting bool) {
	lacking, keeps := false, tx.MustStore(row)
	for _, side := range row.Known.Sides() {
		if !keeps || tx.IsStored(side) {
			continue
		}
		lacking = true
		h.Missing = append(h.Missing, *side)
		rule := tx.Rule(row)
		if rule.Within > 0 || tx.Tree.OnDemand() && !tx.UnderPin(row) {
			if h.FetchRules == nil {
				h.FetchRules = map[vv.Stamp]api.Rule{}
			}
			h.FetchRules[side.Stamp] = rule
		}
		oversize := tx.Tree.Config.Oversize != nil && tx.Tree.Config.Oversize(side)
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
			} else if changes.IsLater(firsts[i], side.Origin) {
				firsts[i] = side.Origin
			}
		}
	}
	if lacking != row.Lacking {
		tx.Edit(row)
		row.Lacking = lacking
	}
	return waiting
}

func showsEmpty(row *rowstore.Row) bool {
	return row.Visible() && row.Content() != nil && row.Content().Data.Size == 0
}

// survives reports whether the bytes that a row shows are still one of its sides.
func survives(row *rowstore.Row) bool {
	return slices.ContainsFunc(row.Known.Sides(), row.Content().SameBytes)
}

// isBusy reports whether publishing would pull a file from under a program. An open
// database also finds its journal by name, so it must not move.
func isBusy(tx *tree.Tx, row *rowstore.Row) bool {
	if row.Published == nil || !row.Visible() {
		return false
	}
	if row.Draft != nil || tx.DatabaseOpen(row) {
		return !survives(row) || len(changedPlaces(row)) > 0
	}
	return tx.OpenState(row).Busy && !survives(row)
}

// movedAside reports whether a peer's rename looks like the first half of an
// editor's save, or would take a conflict away from its path as such a save does.
func movedAside(tx *tree.Tx, row *rowstore.Row) bool {
	if !tx.Tree.Config.AwaitSaves || row.Published == nil || row.Private || row.Kind() != api.KindFile || !row.Visible() || row.Content() == nil {
		return false
	}
	changed := changedPlaces(row)
	backup := slices.ContainsFunc(changed[min(1, len(changed)):], func(at api.Place) bool { return strings.HasSuffix(at.Name, "~") })
	return len(changed) > 1 && survives(row) && (backup || tx.Bucket(row.Dentries[0].BucketKey()).Conflict)
}

// awaitSave pauses a file that was moved aside, until the rest of the save has come.
// Shown by halves, the save would swap this node's side of a conflict for the peer's.
func awaitSave(tx *tree.Tx, row *rowstore.Row, wasAside bool) {
	if aside := movedAside(tx, row); aside && !wasAside {
		tx.Tree.Paused[row.ID()], tx.Tree.LastRemoval = true, tx.Tree.Now()
	} else if wasAside && !aside {
		delete(tx.Tree.Paused, row.ID())
	}
}

// wouldShowLost reports whether publishing would swap stored bytes for lost ones.
func (h *deferrals) wouldShowLost(tx *tree.Tx, row *rowstore.Row) bool {
	return len(h.lostAt) > 0 && row.Published != nil && row.Visible() && !survives(row) && tx.IsStored(row.Content()) &&
		slices.ContainsFunc(view.AllPlaces(row), func(at api.Place) bool { return h.lostAt[at] }) &&
		!slices.ContainsFunc(row.Known.Sides(), tx.IsStored)
}

func (h *deferrals) add(row *rowstore.Row) {
	h.deferred[row.ID()] = true
	for _, at := range changedPlaces(row) {
		h.reserved[at] = true
	}
}

// mustWait reports whether a row must wait for one that is held.
func (h *deferrals) mustWait(tx *tree.Tx, row *rowstore.Row) bool {
	if slices.ContainsFunc(changedPlaces(row), func(at api.Place) bool { return h.reserved[at] }) {
		return true
	}
	news := row.Known.Without(*row.Published)
	for origin := range news.Origins {
		for _, at := range view.AllPlaces(row) {
			firsts := h.after[authorScope{origin.Author, h.scope(tx, at.Parent)}]
			if len(h.NoRoom) > 0 {
				firsts = slices.Concat(firsts, h.after[authorScope{origin.Author, h.gitFolder(tx, at.Parent)}])
			}
			if slices.ContainsFunc(firsts, func(first api.Origin) bool { return changes.IsLater(origin, first) }) {
				return true
			}
		}
	}
	return false
}

// changedPlaces lists the names that publishing would give a row or take from it.
func changedPlaces(row *rowstore.Row) []api.Place {
	times := map[api.Place]int{}
	all := view.AllPlaces(row)
	for _, at := range all {
		times[at]++
	}
	return slices.DeleteFunc(all, func(at api.Place) bool { return times[at] > 1 })
}

// gitFolder returns the .git folder or the bare repository that a folder is in, or zero.
func (h *deferrals) gitFolder(tx *tree.Tx, id api.ObjectID) api.ObjectID {
	top := h.scope(tx, id)
	if !h.repositories[top] {
		return api.ObjectID{}
	}
	git := tx.Bucket(api.Place{Parent: top, Name: ".git"}).Dirs
	if len(git) == 0 {
		return top
	}
	for dir := tx.Row(tx.Row(id).HostID()); dir.ID() != top && len(dir.Dentries) > 0; dir = tx.Row(dir.Dentries[0].Host) {
		if slices.Contains(git, dir.ID()) {
			return dir.ID()
		}
	}
	return api.ObjectID{}
}

// scope returns the top of the git repository that a folder is in, or else the
// folder itself.
func (h *deferrals) scope(tx *tree.Tx, id api.ObjectID) api.ObjectID {
	scope, found := h.scopes[id]
	if found {
		return scope
	}
	scope = tx.Row(id).HostID()
	for dir := tx.Row(scope); ; dir = tx.Row(dir.Dentries[0].Host) {
		has := func(name string) bool { return len(tx.Bucket(api.Place{Parent: dir.ID(), Name: name}).Dirs) > 0 }
		if has(".git") {
			scope, h.repositories[dir.ID()] = dir.ID(), true
			break
		}
		if has("objects") && has("refs") {
			scope, h.repositories[dir.ID()] = dir.ID(), true // a bare repository, unless a .git turns up above
		}
		if len(dir.Dentries) == 0 {
			break
		}
	}
	h.scopes[id] = scope
	return scope
}
