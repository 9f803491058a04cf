package units

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Effect says how much a change means to a unit. Each includes those before it.
type Effect uint8

// The effects.
const (
	// None needs no new head.
	None Effect = iota
	// Look is what a program writes while it only reads. It gives way to any real change.
	Look
	// Edit is of a file that git tracks. Edits of different files merge.
	Edit
	// Change conflicts with any concurrent edit or change.
	Change
)

// EffectOf says what a transaction's edit of a row means to a unit, at a place where it belongs to that.
func (f *Finder) EffectOf(tx *view.Tx, scope Scope, at api.Place, e *rowstore.RowEdit) Effect {
	switch {
	case scope.area == workTree && at.Name != dotGit:
		return Edit
	case scope.area == gitFiles && isGitScratch(at.Name):
		return Look
	case scope.area == gitFiles && at.Name == indexName:
		if now, found := tx.FindEntry(at); found && f.sameIndex(tx, shownBefore(tx, at), now.Row.Content()) {
			return Look
		}
	case scope.Kind == LevelDB && !scope.Former && at.Parent == scope.Unit && !f.changesLevelDB(tx, at, e):
		return Look
	case scope.Kind == Badger && !scope.Former && at.Parent == scope.Unit && !changesBadger(tx, at.Name, e):
		return Look
	}
	return Change
}

// shownBefore returns what a name held when the transaction began, or nil.
func shownBefore(tx *view.Tx, at api.Place) *api.Content {
	id := new(tx.Bucket(at)).Owner()
	if e := tx.BucketEdits[at]; e != nil {
		id = e.Showed
	}
	if e := tx.Edits[id]; e != nil {
		return e.Was.Content()
	}
	return tx.Row(id).Content()
}

// SameButTimes reports whether two sets of an object's records show the same.
func SameButTimes(a, b *api.Object) bool {
	if !slices.EqualFunc(a.Claims(), b.Claims(), func(x, y api.Claim) bool { return x.Place == y.Place }) {
		return false
	}
	return len(a.Claims()) == 0 || holdSame(a, b)
}

// SameAt is SameButTimes for one of an object's names.
func SameAt(a, b *api.Object, at api.Place) bool {
	isAt := func(claim api.Claim) bool { return claim.Place == at }
	before, now := slices.ContainsFunc(a.Claims(), isAt), slices.ContainsFunc(b.Claims(), isAt)
	return before == now && (!now || holdSame(a, b))
}

func holdSame(a, b *api.Object) bool {
	first, second := view.AttributesOf(a, 0), view.AttributesOf(b, 0)
	return first.SameButTime(&second) && slices.EqualFunc(a.Siblings(), b.Siblings(), (*api.Content).SameBytes)
}

// Origins returns the stamps of what a unit held before the transaction. It is for a unit's first
// head, when that is no real change: the head must not give way to a side that lacks any of it.
func Origins(tx *view.Tx, scope Scope) (stamps vv.Vector) {
	top := tx.Row(scope.Unit)
	if git, found := tx.FindEntry(api.Place{Parent: scope.Unit, Name: dotGit}); found && scope.Kind == WorkTree {
		top = git.Row
	}
	note := func(row *rowstore.Row) {
		if e := tx.Edits[row.ID()]; e != nil {
			row = &e.Was
		}
		if content := row.Content(); content != nil && row.Visible() && !row.Private {
			stamps = stamps.With(content.Stamp)
		}
	}
	tx.WalkFiles(top.ID(), note)
	for _, e := range tx.Edited {
		note(e.Row) // the walk misses what the transaction removed
	}
	return stamps
}
