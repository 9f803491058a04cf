package tree

import (
	"slices"
	"strconv"
	"strings"

	"ficus/api"
	"ficus/vv"
)

// This file decides among the objects that claim one name. It runs after all
// the rows of a step have moved, so that passing states leave no trace.

const conflictInfix = ".conflict-"

// dirtySet is the buckets that wait to be settled, and what is known of why.
type dirtySet struct {
	queue []api.Place
	names map[api.Place]*dirtyName
	marks map[api.ObjectID]mark
	show  vv.Stamp // the version that a local operation has just written
}

// dirtyName is the file that a bucket showed before the round.
type dirtyName struct {
	file    api.ObjectID
	content *api.Content
	chosen  api.ObjectID // the file that a local operation put there
	// displaced are private files whose bucket another has entered.
	displaced []api.ObjectID
	queued    bool
}

// mark is what happened to a file in this round.
type mark uint8

const (
	wasShown        mark = 1 << iota // it left a bucket that showed it
	switchedContent                  // its shown side ended, and another took over
)

func (r *dirtySet) mark(id api.ObjectID, m mark) {
	if r.marks == nil {
		r.marks = map[api.ObjectID]mark{}
	}
	r.marks[id] |= m
}

// markDirty queues a bucket that is about to change, and returns it.
func (tx *Tx) markDirty(at api.Place) bucket {
	s, u := tx.bucket(at), tx.dirty.names[at]
	if u == nil {
		u = &dirtyName{}
		if len(s.files) > 0 {
			u.file, u.content = s.files[0], tx.Row(s.files[0]).Content()
		}
		if tx.dirty.names == nil {
			tx.dirty.names = map[api.Place]*dirtyName{}
		}
		tx.dirty.names[at] = u
	}
	if !u.queued {
		u.queued = true
		tx.dirty.queue = append(tx.dirty.queue, at)
	}
	return s
}

// showFile has a bucket show the given file, whatever else claims it.
func (tx *Tx) showFile(at api.Place, row *Row) {
	tx.markDirty(at)
	tx.dirty.names[at].chosen = row.ID()
}

func (tx *Tx) resolveNames() {
	for len(tx.dirty.queue) > 0 && tx.err == nil {
		var clashing []api.ObjectID
		for i := 0; i < len(tx.dirty.queue); i++ {
			at := tx.dirty.queue[i]
			tx.dirty.names[at].queued = false
			tx.renameDisplacedLocals(at)
			tx.uniteFolders(at)
			if tx.resolveFiles(at) && !slices.Contains(clashing, at.Parent) {
				clashing = append(clashing, at.Parent)
			}
		}
		for _, host := range clashing {
			tx.assignAliases(host)
		}
		done := tx.dirty
		tx.dirty = dirtySet{}
		for _, at := range done.queue {
			tx.updateSidecars(at, done.names[at])
		}
	}
}

// uniteFolders shows all the folders of one name as one. The host stays the same while
// it can, so that programs keep their working directory.
func (tx *Tx) uniteFolders(at api.Place) {
	was := tx.bucket(at)
	if len(was.dirs) == 0 {
		return
	}
	// New entries go in the host, so it is shared if any part is.
	fitness := func(id api.ObjectID) int { return score(!tx.Row(id).Local, tx.Row(id).Host.IsZero()) }
	host := slices.MaxFunc(was.dirs, func(a, b api.ObjectID) int { return fitness(a) - fitness(b) })
	s, parts := was, dropID(was.dirs, host)
	s.dirs = append([]api.ObjectID{host}, parts...)
	tx.putBucket(at, was, s)
	tx.rehost(tx.Row(host), api.ObjectID{}, parts)
	for _, id := range parts {
		tx.rehost(tx.Row(id), host, nil)
	}
}

// rehost moves a folder's entries to the buckets of another host.
func (tx *Tx) rehost(dir *Row, host api.ObjectID, parts []api.ObjectID) {
	if dir.Host == host && slices.Equal(dir.Parts, parts) {
		return
	}
	tx.edit(dir)
	from := dir.hostID()
	dir.Host, dir.Parts = host, parts
	if dir.hostID() == from || dir.Children == 0 {
		return
	}
	var entries []api.ObjectID
	tx.scanBuckets(from, "", func(_ api.Place, s bucket) bool {
		entries = append(entries, s.claimants()...)
		return true
	})
	for _, id := range entries {
		tx.place(tx.Row(id))
	}
}

// resolveFiles picks the file to show. It reports whether aliases may have moved.
func (tx *Tx) resolveFiles(at api.Place) bool {
	was := tx.bucket(at)
	s := was
	if len(s.files) > 1 {
		shown := tx.chooseFile(at, s.files).ID()
		s.files = append([]api.ObjectID{shown}, dropID(s.files, shown)...)
	}
	s.conflict = tx.conflictKind(at, s) != ""
	if s.conflict && !was.conflict {
		tx.events.note(api.Conflicted, s.files[0], string(tx.conflictKind(at, s)))
	}
	if !s.clashes() && s.alias != "" {
		tx.pointAlias(api.Place{Parent: at.Parent, Name: s.alias}, "")
		s.alias = ""
	}
	tx.putBucket(at, was, s)
	return s.clashes() || was.alias != "" || strings.Contains(at.Name, conflictInfix)
}

// chooseFile goes on showing the side that was shown, or what became of it.
func (tx *Tx) chooseFile(at api.Place, files []api.ObjectID) *Row {
	before := tx.dirty.names[at]
	rows := tx.fileRows(files)
	shown := best(rows, func(row *Row) int {
		marks, side, incumbent := tx.dirty.marks[row.ID()], row.Content(), row.ID() == before.file
		// On demand, a side can be read, and so go on being shown, without being stored.
		readable := !row.Lacking || tx.isStored(side) || tx.tree.OnDemand() && incumbent && before.content != nil && side.SameBytes(before.content)
		return score(row.ID() == before.chosen, readable, incumbent && marks&switchedContent == 0,
			before.content != nil && row.Object().Lineage(side).Has(before.content.Stamp),
			marks&wasShown != 0, incumbent, side.Author == tx.self)
	})
	if tx.openState(shown).Open {
		return shown
	}
	// Duplicates are one file, so every replica must show the same one's attributes.
	duplicates := slices.DeleteFunc(rows, func(row *Row) bool { return row.kind() != shown.kind() || !row.Content().SameBytes(shown.Content()) })
	return best(duplicates, func(row *Row) int { return score(!row.Dentries[0].Revived) })
}

// fileRows returns files that claim a bucket, the oldest id last.
func (tx *ViewTx) fileRows(files []api.ObjectID) []*Row {
	rows := make([]*Row, 0, len(files))
	for _, id := range files {
		row := tx.Row(id)
		if row.Content() == nil || !row.Visible() {
			tx.fail(errLostRow(id))
			// The transaction will not commit; this only lets it get there.
			row = &Row{Known: api.Object{ID: id, Contents: []api.Content{{}}}, Dentries: []Dentry{{}}}
		}
		rows = append(rows, row)
	}
	slices.SortFunc(rows, func(a, b *Row) int { return b.ID().Compare(a.ID()) })
	return rows
}

func (tx *ViewTx) openState(row *Row) OpenState { return tx.tree.Files.State(row.ID(), row.Generation) }

// assignAliases names the files in a folder that lost their name to a folder. All are
// named afresh, in order, so that the result does not depend on history.
func (tx *Tx) assignAliases(host api.ObjectID) {
	clashes := tx.clashesIn(host)
	for _, at := range clashes {
		if alias := tx.bucket(at).alias; alias != "" {
			tx.pointAlias(api.Place{Parent: host, Name: alias}, "")
		}
	}
	for _, at := range clashes {
		was := tx.bucket(at)
		s, sides := was, tx.fileRows(was.files)[0].Object().Sides()
		if tx.err != nil {
			return
		}
		alias := tx.freeName(at, sides[0].Author)
		s.alias = alias.Name
		tx.putBucket(at, was, s)
		tx.pointAlias(alias, at.Name)
	}
}

func (tx *ViewTx) clashesIn(host api.ObjectID) []api.Place {
	var clashes []api.Place
	tx.scan(conflictPrefix+IDKey(host), "", func(key string, _ []byte) bool {
		if s := tx.bucket(placeOfKey(key)); s.clashes() {
			clashes = append(clashes, placeOfKey(key))
		}
		return true
	})
	return clashes
}

func (tx *Tx) pointAlias(at api.Place, source string) {
	was := tx.bucket(at)
	s := was
	s.aliasOf = source
	tx.putBucket(at, was, s)
}

// freeName returns NAME.conflict-NODE, numbered if that is taken.
func (tx *ViewTx) freeName(at api.Place, author api.MemberID) api.Place {
	suffix := conflictInfix + tx.tree.NodeName(author)
	free := api.Place{Parent: at.Parent, Name: suffixed(at.Name, suffix)}
	for n := 2; ; n++ {
		if s := tx.bucket(free); s.owner().IsZero() && s.aliasOf == "" {
			return free
		}
		free.Name = suffixed(at.Name, suffix+"-"+strconv.Itoa(n))
	}
}
