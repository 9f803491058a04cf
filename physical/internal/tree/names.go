package tree

import (
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// This file decides what a name shows when several objects claim it:
//
//	folders d and d     one folder, their union         uniteFolders
//	files f and f       one is shown, the rest hidden   resolveFiles
//	folder n, file n    the file is n.conflict-NODE     assignAliases
//
// A change to a bucket only marks its name dirty. ResolveNames decides once all the rows of a
// step have moved, so that intermediate states leave no trace.

// dirtySet holds the names that wait for ResolveNames, and what it needs to know of their changes.
type dirtySet struct {
	queue []api.Place
	names map[api.Place]*dirtyName
	marks map[api.ObjectID]mark
	Show  vv.Stamp // the version that a local operation has just written
}

// dirtyName remembers the file and content that a bucket showed before it became dirty.
type dirtyName struct {
	file    api.ObjectID
	content *api.Content
	held    *api.Content // the bytes that stood for it
	chosen  api.ObjectID // the file that a local operation put there
	// displaced lists the private files that another private file has pushed out of the bucket.
	displaced []api.ObjectID
	queued    bool
}

// mark says what has happened to a file since the last ResolveNames.
type mark uint8

const (
	wasShown        mark = 1 << iota // it left a bucket that showed it
	switchedContent                  // its shown sibling went, and an unrelated one is shown
)

func (d *dirtySet) mark(id api.ObjectID, m mark) {
	if d.marks == nil {
		d.marks = map[api.ObjectID]mark{}
	}
	d.marks[id] |= m
}

// MarkDirty queues a bucket for ResolveNames, and returns it. Call it before the bucket changes.
func (tx *Tx) MarkDirty(at api.Place) rowstore.Bucket {
	s, dirty := tx.Bucket(at), tx.Dirty.names[at]
	if dirty == nil {
		dirty = &dirtyName{}
		if len(s.Files) > 0 {
			shown := tx.Row(s.Files[0])
			dirty.file, dirty.content, dirty.held = shown.ID(), shown.Content(), shown.Held()
		}
		if tx.Dirty.names == nil {
			tx.Dirty.names = map[api.Place]*dirtyName{}
		}
		tx.Dirty.names[at] = dirty
	}
	if !dirty.queued {
		dirty.queued = true
		tx.Dirty.queue = append(tx.Dirty.queue, at)
	}
	return s
}

// ShowFile makes ResolveNames prefer the given file to the others in a bucket.
func (tx *Tx) ShowFile(at api.Place, row *rowstore.Row) {
	tx.MarkDirty(at)
	tx.Dirty.names[at].chosen = row.ID()
}

// ResolveNames decides what each dirty name shows. That can dirty more names, so it repeats
// until none is left.
func (tx *Tx) ResolveNames() {
	for len(tx.Dirty.queue) > 0 && tx.Err == nil {
		var clashing []api.ObjectID
		for i := 0; i < len(tx.Dirty.queue); i++ {
			at := tx.Dirty.queue[i]
			tx.dropEmptyNamesakes(at)
			tx.Dirty.names[at].queued = false
			tx.renameDisplacedLocals(at)
			tx.uniteFolders(at)
			if tx.resolveFiles(at) && !slices.Contains(clashing, at.Parent) {
				clashing = append(clashing, at.Parent)
			}
		}
		for _, host := range clashing {
			tx.assignAliases(host)
		}
		done := tx.Dirty
		tx.Dirty = dirtySet{}
		for _, at := range done.queue {
			tx.updateSidecars(at, done.names[at])
		}
	}
}

// renameDisplacedLocals moves aside the local files that have lost their name: to a folder, or to
// another local file when two folders became one.
func (tx *Tx) renameDisplacedLocals(at api.Place) {
	dirty := tx.Dirty.names[at]
	losers := dirty.displaced
	if s := tx.Bucket(at); len(s.Dirs) > 0 && !s.Private.IsZero() && tx.Row(s.Private).Local {
		losers = append(losers, s.Private)
	}
	dirty.displaced = nil
	for _, id := range losers {
		switch row, s := tx.Row(id), tx.Bucket(at); {
		case !row.Private || len(row.DentriesIn(at)) == 0 || len(s.Dirs) == 0 && s.Private == id:
		case len(s.Dirs) == 0 && s.Private.IsZero():
			tx.enterBucket(at, row)
		default:
			tx.MoveLinks(row, row.DentriesIn(at), api.Name{Place: tx.FreeName(at, tx.Self)})
			tx.Events.Note(api.AutoResolved, id, "this local file was renamed, as something else took its name")
		}
	}
}

// uniteFolders shows all the folders of one name as one. The host stays the same while
// it can, so that programs keep their working directory.
func (tx *Tx) uniteFolders(at api.Place) {
	was := tx.Bucket(at)
	if len(was.Dirs) == 0 {
		return
	}
	// New entries go in the host, so it is shared if any part is.
	fitness := func(id api.ObjectID) int { return score(!tx.Row(id).Local, tx.Row(id).Host.IsZero()) }
	host := slices.MaxFunc(was.Dirs, func(a, b api.ObjectID) int { return fitness(a) - fitness(b) })
	s, parts := was, rowstore.DropID(was.Dirs, host)
	s.Dirs = append([]api.ObjectID{host}, parts...)
	tx.putBucket(at, was, s)
	tx.Rehost(tx.Row(host), api.ObjectID{}, parts)
	for _, id := range parts {
		tx.Rehost(tx.Row(id), host, nil)
	}
}

// Rehost sets a folder's Host and Parts, and moves its entries to the new host's buckets.
func (tx *Tx) Rehost(dir *rowstore.Row, host api.ObjectID, parts []api.ObjectID) {
	if dir.Host == host && slices.Equal(dir.Parts, parts) {
		return
	}
	tx.Edit(dir)
	from := dir.HostID()
	dir.Host, dir.Parts = host, parts
	if dir.HostID() == from || dir.Children == 0 {
		return
	}
	var entries []api.ObjectID
	tx.ScanBuckets(from, "", func(_ api.Place, s rowstore.Bucket) bool {
		entries = append(entries, s.Claimants()...)
		return true
	})
	for _, id := range entries {
		tx.PlaceRow(tx.Row(id))
	}
}

// resolveFiles picks the file that a bucket shows, and flags a conflict. It reports whether
// the folder's aliases must be assigned again.
func (tx *Tx) resolveFiles(at api.Place) bool {
	was := tx.Bucket(at)
	s := was
	if len(s.Files) > 1 {
		shown := tx.chooseFile(at, s.Files).ID()
		s.Files = append([]api.ObjectID{shown}, rowstore.DropID(s.Files, shown)...)
	}
	s.Conflict = tx.ConflictKind(at, s) != ""
	if s.Conflict && !was.Conflict {
		tx.Events.Note(api.Conflicted, s.Files[0], string(tx.ConflictKind(at, s)))
	}
	if !s.Clashes() && s.Alias != "" {
		tx.pointAlias(api.Place{Parent: at.Parent, Name: s.Alias}, "")
		s.Alias = ""
	}
	tx.putBucket(at, was, s)
	return s.Clashes() || was.Alias != "" || strings.Contains(at.Name, view.ConflictInfix)
}

// chooseFile picks among the files that claim one name. It prefers the one that was shown, or
// its successor, so that a file does not change under its user.
func (tx *Tx) chooseFile(at api.Place, files []api.ObjectID) *rowstore.Row {
	before := tx.Dirty.names[at]
	rows := tx.FileRows(files)
	shown := best(rows, func(row *rowstore.Row) int {
		marks, side, incumbent := tx.Dirty.marks[row.ID()], row.Content(), row.ID() == before.file
		// An on-demand replica can read a sibling from a peer, so it can go on showing one that it
		// does not store.
		readable := !row.Lacking || tx.IsStored(side) || tx.Tree.OnDemand() && incumbent && before.content != nil && side.SameBytes(before.content)
		return score(row.ID() == before.chosen, readable, incumbent && marks&switchedContent == 0,
			before.content != nil && row.Object().Lineage(side).Has(before.content.Stamp),
			marks&wasShown != 0, incumbent, side.Author == tx.Self)
	})
	if tx.OpenState(shown).Open || shown.Draft != nil || shown.Equivalent != nil {
		return shown // the sidecars beside the name belong to its bytes
	}
	// Duplicates are one file, so every replica must show the same one's attributes.
	duplicates := slices.DeleteFunc(rows, func(row *rowstore.Row) bool {
		return row.Kind() != shown.Kind() || !row.Content().SameBytes(shown.Content())
	})
	return best(duplicates, func(row *rowstore.Row) int { return score(!row.Dentries[0].Revived) })
}

// assignAliases gives an alias to each file in a folder that has lost its name. All are
// assigned afresh, in order, so that the result does not depend on history.
func (tx *Tx) assignAliases(host api.ObjectID) {
	clashes := tx.ClashesIn(host)
	for _, at := range clashes {
		if alias := tx.Bucket(at).Alias; alias != "" {
			tx.pointAlias(api.Place{Parent: host, Name: alias}, "")
		}
	}
	for _, at := range clashes {
		was := tx.Bucket(at)
		s, sides := was, tx.FileRows(was.Files)[0].Object().Siblings()
		if tx.Err != nil {
			return
		}
		alias := tx.FreeName(at, sides[0].Author)
		s.Alias = alias.Name
		tx.putBucket(at, was, s)
		tx.pointAlias(alias, at.Name)
	}
}

func (tx *Tx) pointAlias(at api.Place, source string) {
	was := tx.Bucket(at)
	s := was
	s.AliasFor = source
	tx.putBucket(at, was, s)
}

// putBucket is StoreBucket, and also invalidates the bucket's old and new aliases.
func (tx *Tx) putBucket(at api.Place, was, s rowstore.Bucket) {
	if !tx.StoreBucket(at, was, s) {
		return
	}
	for _, alias := range []string{was.Alias, s.Alias} {
		if alias != "" {
			tx.Invalidations.Name(api.Place{Parent: at.Parent, Name: alias})
		}
	}
}
