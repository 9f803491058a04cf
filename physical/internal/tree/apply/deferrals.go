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

// This file decides which merged files Publish must not show yet. A file is deferred while its
// bytes are missing, a program is using the old version, or it is paused. That can defer
// others, so that one author's changes appear in order:
//
//	A: git commit     writes .git/objects/ab/cd, then .git/refs/heads/main
//
// If B has the ref's bytes but not the object's, it defers both. Order is kept within a scope:
// a git repository, or else a single folder.

// maxNoRoom bounds Backlog.NoRoom.
const maxNoRoom = 100

// deferrals is the set of files that go on showing their earlier records after one Publish.
type deferrals struct {
	Backlog
	deferred map[api.ObjectID]bool
	covered  map[api.ObjectID][]*api.Content // see unitPlan
	// after gives, for an author and a scope, each writer's first update that waits for its
	// bytes. That author's later changes in the scope are deferred with it.
	after map[authorScope][]api.Origin
	// reserved are the names that a deferred file is about to take or leave. No other file may
	// take or leave them, or only half of a save by rename would be shown.
	reserved map[api.Place]bool
	// lostAt are the names claimed by versions whose bytes no member has.
	lostAt map[api.Place]bool
	scopes map[api.ObjectID]api.ObjectID // caches the results of scope
	// repositories are the scopes that are git repositories.
	repositories map[api.ObjectID]bool
}

type authorScope struct {
	author api.MemberID
	scope  api.ObjectID
}

// planDeferrals finds the files that must be deferred for their own sake, then those that must
// wait for them, until the set stops growing.
func planDeferrals(tx *tree.Tx, files []api.ObjectID, wholes *unitPlan, lost func(vv.Stamp) bool) *deferrals {
	d := &deferrals{
		Backlog: Backlog{InUse: wholes.inUse, Retry: wholes.retry}, covered: wholes.covered,
		deferred: map[api.ObjectID]bool{}, after: map[authorScope][]api.Origin{}, reserved: map[api.Place]bool{},
		lostAt: map[api.Place]bool{}, scopes: map[api.ObjectID]api.ObjectID{}, repositories: map[api.ObjectID]bool{},
	}
	for _, id := range files {
		tx.CommitIfLarge()
		row := tx.Row(id)
		waiting := d.awaitBytes(tx, row, lost)
		if wholes.decides(id) {
			d.Retry = d.Retry || row.Draft != nil
			continue
		}
		busy := isBusy(tx, row)
		if busy {
			d.InUse = append(d.InUse, tx.Path(row.Dentries[0].Place))
		}
		d.Retry = d.Retry || busy || tx.Tree.Paused[id] || row.Draft != nil
		if row.Published != nil && (waiting || busy || tx.Tree.Paused[id]) {
			d.add(row)
		}
	}
	// A read-only member cannot use rewriteShownVersion, so it defers the lost version instead.
	stuck := len(d.lostAt) > 0 && tx.Tree.Writable() != nil
	for grew := len(d.deferred) > 0 || stuck; grew && tx.Err == nil; {
		grew = false
		for _, id := range files {
			tx.CommitIfLarge()
			if row := tx.Row(id); !d.deferred[id] && !wholes.decides(id) && row.Published != nil && (d.mustWait(tx, row) || stuck && d.wouldShowLost(tx, row)) {
				d.add(row)
				grew = true
			}
		}
	}
	return d
}

// awaitBytes adds to the backlog the siblings of a row that must be stored and are not. It
// reports whether the row should wait for any of them.
func (d *deferrals) awaitBytes(tx *tree.Tx, row *rowstore.Row, lost func(vv.Stamp) bool) (waiting bool) {
	lacking, keeps := false, tx.MustStore(row)
	for _, side := range append(row.Known.Siblings(), d.covered[row.ID()]...) {
		if !keeps || tx.IsStored(side) {
			continue
		}
		lacking = true
		d.Missing = append(d.Missing, *side)
		rule := tx.Rule(row)
		if rule.Within > 0 || tx.Tree.OnDemand() && !tx.UnderPin(row) {
			if d.FetchRules == nil {
				d.FetchRules = map[vv.Stamp]api.Rule{}
			}
			d.FetchRules[side.Stamp] = rule
		}
		oversize := tx.Tree.Config.Oversize != nil && tx.Tree.Config.Oversize(side)
		for i, claim := range row.Known.Claims() {
			if lost(side.Stamp) {
				d.lostAt[claim.Place] = true
				continue
			}
			if oversize && i == 0 && len(d.NoRoom) < maxNoRoom {
				d.NoRoom = append(d.NoRoom, tx.Path(claim.Place))
			}
			// A file too large for the disk is not deferred if it now shows as empty, which would
			// mislead. Shown with its true size, it can at least be read from a peer.
			waiting = waiting || !oversize || !showsEmpty(row)
			key := authorScope{side.Author, d.scope(tx, claim.Place.Parent)}
			if oversize {
				// Only .git itself waits for an oversize file, as its refs would lead to absent objects.
				if key.scope = d.gitFolder(tx, claim.Place.Parent); key.scope.IsZero() {
					continue
				}
			}
			if rule.Within > 0 && !oversize && !d.repositories[key.scope] {
				continue // a policy lets this file come late, but not the files beside it
			}
			firsts := d.after[key]
			if i := slices.IndexFunc(firsts, func(o api.Origin) bool { return o.Stamp.Writer == side.Stamp.Writer }); i < 0 {
				d.after[key] = append(firsts, side.Origin)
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

// survives reports whether the bytes that a row shows are still among its known siblings.
func survives(row *rowstore.Row) bool {
	return slices.ContainsFunc(row.Known.Siblings(), row.Content().SameBytes)
}

// isBusy reports whether publishing would replace a file that a program is using. An open
// database must not be renamed either, because SQLite finds its journal by name.
func isBusy(tx *tree.Tx, row *rowstore.Row) bool {
	if row.Published == nil || !row.Visible() {
		return false
	}
	if row.Draft != nil || tx.DatabaseOpen(row) {
		return !survives(row) || len(changedPlaces(row)) > 0
	}
	return tx.OpenState(row).Busy && !survives(row)
}

// movedAside reports whether a peer's deferred rename looks like the first half of an editor's
// save: the new name ends in "~", or the file is in conflict.
func movedAside(tx *tree.Tx, row *rowstore.Row) bool {
	if !tx.Tree.Config.AwaitSaves || row.Published == nil || row.Private || row.Kind() != api.KindFile || !row.Visible() || row.Content() == nil {
		return false
	}
	changed := changedPlaces(row)
	backup := slices.ContainsFunc(changed[min(1, len(changed)):], func(at api.Place) bool { return strings.HasSuffix(at.Name, "~") })
	return len(changed) > 1 && survives(row) && (backup || tx.Bucket(row.Dentries[0].BucketKey()).Conflict)
}

// awaitSave pauses a file that was moved aside, until the rest of the save has come. Showing
// the first half alone would swap this node's side of a conflict for the peer's.
func awaitSave(tx *tree.Tx, row *rowstore.Row, wasAside bool) {
	if aside := movedAside(tx, row); aside && !wasAside {
		tx.Tree.Paused[row.ID()], tx.Tree.LastPause = true, tx.Tree.Now()
	} else if wasAside && !aside {
		delete(tx.Tree.Paused, row.ID())
	}
}

// wouldShowLost reports whether publishing would swap stored bytes for lost ones.
func (d *deferrals) wouldShowLost(tx *tree.Tx, row *rowstore.Row) bool {
	return len(d.lostAt) > 0 && row.Published != nil && row.Visible() && !survives(row) && tx.IsStored(row.Content()) &&
		slices.ContainsFunc(view.AllPlaces(row), func(at api.Place) bool { return d.lostAt[at] }) &&
		!slices.ContainsFunc(row.Known.Siblings(), tx.IsStored)
}

func (d *deferrals) add(row *rowstore.Row) {
	d.deferred[row.ID()] = true
	for _, at := range changedPlaces(row) {
		d.reserved[at] = true
	}
}

// mustWait reports whether a row must be deferred because another one is.
func (d *deferrals) mustWait(tx *tree.Tx, row *rowstore.Row) bool {
	if slices.ContainsFunc(changedPlaces(row), func(at api.Place) bool { return d.reserved[at] }) || d.waitsForAttached(tx, row) {
		return true
	}
	news := row.Known.Without(*row.Published)
	for origin := range news.Origins {
		for _, at := range view.AllPlaces(row) {
			firsts := d.after[authorScope{origin.Author, d.scope(tx, at.Parent)}]
			if len(d.NoRoom) > 0 {
				firsts = slices.Concat(firsts, d.after[authorScope{origin.Author, d.gitFolder(tx, at.Parent)}])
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
func (d *deferrals) gitFolder(tx *tree.Tx, id api.ObjectID) api.ObjectID {
	top := d.scope(tx, id)
	if !d.repositories[top] {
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
func (d *deferrals) scope(tx *tree.Tx, id api.ObjectID) api.ObjectID {
	scope, found := d.scopes[id]
	if found {
		return scope
	}
	scope = tx.Row(id).HostID()
	for dir := tx.Row(scope); ; dir = tx.Row(dir.Dentries[0].Host) {
		has := func(name string) bool { return len(tx.Bucket(api.Place{Parent: dir.ID(), Name: name}).Dirs) > 0 }
		if has(".git") {
			scope, d.repositories[dir.ID()] = dir.ID(), true
			break
		}
		if has("objects") && has("refs") {
			scope, d.repositories[dir.ID()] = dir.ID(), true // a bare repository, unless a .git turns up above
		}
		if len(dir.Dentries) == 0 {
			break
		}
	}
	d.scopes[id] = scope
	return scope
}
