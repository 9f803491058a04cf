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

// round is the slots that wait to be settled, and what is known of why.
type round struct {
	queue  []api.Place
	upsets map[api.Place]*upset
	marks  map[api.ObjectID]mark
	show   vv.Stamp // the version that a local operation has just written
}

// upset is the file that a slot showed before the round.
type upset struct {
	file   api.ObjectID
	side   *api.Content
	chosen api.ObjectID // the file that a local operation put there
	// displaced are private files whose slot another has entered.
	displaced []api.ObjectID
	queued    bool
}

// mark is what happened to a file in this round.
type mark uint8

const (
	wasShown     mark = 1 << iota // it left a slot that showed it
	switchedSide                  // its shown side ended, and another took over
)

func (r *round) mark(id api.ObjectID, m mark) {
	if r.marks == nil {
		r.marks = map[api.ObjectID]mark{}
	}
	r.marks[id] |= m
}

// upset queues a slot that is about to change, and returns it.
func (tx *Tx) upset(at api.Place) slot {
	s, u := tx.slot(at), tx.round.upsets[at]
	if u == nil {
		u = &upset{}
		if len(s.files) > 0 {
			u.file, u.side = s.files[0], tx.Row(s.files[0]).Side()
		}
		if tx.round.upsets == nil {
			tx.round.upsets = map[api.Place]*upset{}
		}
		tx.round.upsets[at] = u
	}
	if !u.queued {
		u.queued = true
		tx.round.queue = append(tx.round.queue, at)
	}
	return s
}

// choose has a slot show the given file, whatever else claims it.
func (tx *Tx) choose(at api.Place, row *Row) {
	tx.upset(at)
	tx.round.upsets[at].chosen = row.ID()
}

func (tx *Tx) settle() {
	for len(tx.round.queue) > 0 && tx.err == nil {
		var clashing []api.ObjectID
		for i := 0; i < len(tx.round.queue); i++ {
			at := tx.round.queue[i]
			tx.round.upsets[at].queued = false
			tx.makeWay(at)
			tx.unite(at)
			if tx.settleFiles(at) && !slices.Contains(clashing, at.Parent) {
				clashing = append(clashing, at.Parent)
			}
		}
		for _, host := range clashing {
			tx.realias(host)
		}
		done := tx.round
		tx.round = round{}
		for _, at := range done.queue {
			tx.tendCompanions(at, done.upsets[at])
		}
	}
}

// unite shows all the folders of one name as one. The host stays the same while
// it can, so that programs keep their working directory.
func (tx *Tx) unite(at api.Place) {
	was := tx.slot(at)
	if len(was.dirs) == 0 {
		return
	}
	// New entries go in the host, so it is shared if any part is.
	fitness := func(id api.ObjectID) int { return score(!tx.Row(id).Local, tx.Row(id).Host.IsZero()) }
	host := slices.MaxFunc(was.dirs, func(a, b api.ObjectID) int { return fitness(a) - fitness(b) })
	s, parts := was, dropID(was.dirs, host)
	s.dirs = append([]api.ObjectID{host}, parts...)
	tx.putSlot(at, was, s)
	tx.rehost(tx.Row(host), api.ObjectID{}, parts)
	for _, id := range parts {
		tx.rehost(tx.Row(id), host, nil)
	}
}

// rehost moves a folder's entries to the slots of another host.
func (tx *Tx) rehost(dir *Row, host api.ObjectID, parts []api.ObjectID) {
	if dir.Host == host && slices.Equal(dir.Parts, parts) {
		return
	}
	tx.edit(dir)
	from := dir.host()
	dir.Host, dir.Parts = host, parts
	if dir.host() == from || dir.Children == 0 {
		return
	}
	var entries []api.ObjectID
	tx.scanSlots(from, "", func(_ api.Place, s slot) bool {
		entries = append(entries, s.claimants()...)
		return true
	})
	for _, id := range entries {
		tx.locate(tx.Row(id))
	}
}

// settleFiles picks the file to show. It reports whether aliases may have moved.
func (tx *Tx) settleFiles(at api.Place) bool {
	was := tx.slot(at)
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
	tx.putSlot(at, was, s)
	return s.clashes() || was.alias != "" || strings.Contains(at.Name, conflictInfix)
}

// chooseFile goes on showing the side that was shown, or what became of it.
func (tx *Tx) chooseFile(at api.Place, files []api.ObjectID) *Row {
	before := tx.round.upsets[at]
	rows := tx.rows(files)
	shown := best(rows, func(row *Row) int {
		marks, side, incumbent := tx.round.marks[row.ID()], row.Side(), row.ID() == before.file
		// On demand, a side can be read, and so go on being shown, without being stored.
		readable := !row.Lacking || tx.stored(side) || tx.tree.OnDemand() && incumbent && before.side != nil && side.SameBytes(before.side)
		return score(row.ID() == before.chosen, readable, incumbent && marks&switchedSide == 0,
			before.side != nil && row.Object().Lineage(side).Has(before.side.Stamp),
			marks&wasShown != 0, incumbent, side.Author == tx.self)
	})
	if tx.hold(shown).Open {
		return shown
	}
	// Twins are one file, so every replica must show the same one's attributes.
	twins := slices.DeleteFunc(rows, func(row *Row) bool { return row.kind() != shown.kind() || !row.Side().SameBytes(shown.Side()) })
	return best(twins, func(row *Row) int { return score(!row.Spots[0].Revived) })
}

// rows returns files that claim a slot, the oldest id last.
func (tx *ViewTx) rows(files []api.ObjectID) []*Row {
	rows := make([]*Row, 0, len(files))
	for _, id := range files {
		row := tx.Row(id)
		if row.Side() == nil || !row.Visible() {
			tx.fail(errLostRow(id))
			// The transaction will not commit; this only lets it get there.
			row = &Row{Known: api.Object{ID: id, Contents: []api.Content{{}}}, Spots: []Spot{{}}}
		}
		rows = append(rows, row)
	}
	slices.SortFunc(rows, func(a, b *Row) int { return b.ID().Compare(a.ID()) })
	return rows
}

func (tx *ViewTx) hold(row *Row) Hold { return tx.tree.Files.Hold(row.ID(), row.Generation) }

// realias names the files in a folder that lost their name to a folder. All are
// named afresh, in order, so that the result does not depend on history.
func (tx *Tx) realias(host api.ObjectID) {
	clashes := tx.clashesIn(host)
	for _, at := range clashes {
		if alias := tx.slot(at).alias; alias != "" {
			tx.pointAlias(api.Place{Parent: host, Name: alias}, "")
		}
	}
	for _, at := range clashes {
		was := tx.slot(at)
		s, sides := was, tx.rows(was.files)[0].Object().Sides()
		if tx.err != nil {
			return
		}
		alias := tx.freeName(at, sides[0].Author)
		s.alias = alias.Name
		tx.putSlot(at, was, s)
		tx.pointAlias(alias, at.Name)
	}
}

func (tx *ViewTx) clashesIn(host api.ObjectID) []api.Place {
	var clashes []api.Place
	tx.scan(conflictPrefix+IDKey(host), "", func(key string, _ []byte) bool {
		if s := tx.slot(placeOfKey(key)); s.clashes() {
			clashes = append(clashes, placeOfKey(key))
		}
		return true
	})
	return clashes
}

func (tx *Tx) pointAlias(at api.Place, source string) {
	was := tx.slot(at)
	s := was
	s.aliasOf = source
	tx.putSlot(at, was, s)
}

// freeName returns NAME.conflict-NODE, numbered if that is taken.
func (tx *ViewTx) freeName(at api.Place, author api.MemberID) api.Place {
	suffix := conflictInfix + tx.tree.NodeName(author)
	free := api.Place{Parent: at.Parent, Name: suffixed(at.Name, suffix)}
	for n := 2; ; n++ {
		if s := tx.slot(free); s.owner().IsZero() && s.aliasOf == "" {
			return free
		}
		free.Name = suffixed(at.Name, suffix+"-"+strconv.Itoa(n))
	}
}
