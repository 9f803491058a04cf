package tree

import (
	"cmp"
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/vv"
)

// Salvage fills an empty tree with the records and the log in the remains of
// another, and derives all the rest afresh. With doubtAll, no row is taken to be
// up to date. The tree is left to be mended.
func (tx *Tx) Salvage(old *kv.Remains, doubtAll bool) {

	doubtAll = tx.salvageState(old) || doubtAll
	tx.fail(old.Each(eventPrefix, func(remnant kv.Remnant) error {
		if event, err := decodeEvent(remnant.Key, remnant.Value); err == nil {
			tx.event = max(tx.event, event.ID)
			if tx.putEvent(&event); event.ID%1024 == 0 {
				tx.commit()
			}
		}
		return tx.err
	}))
	// What an earlier salvage doubted stays in doubt.
	doubtAll = doubtAll || tx.resyncSalt != 0
	var dirs, private, files []api.ObjectID
	latest := map[vv.Writer]vv.Counter{}
	tx.fail(old.Each(rowPrefix, func(remnant kv.Remnant) error {
		row := tx.salvageRow(remnant, doubtAll)
		switch {
		case row == nil:
			return tx.err
		case row.isDir():
			dirs = append(dirs, row.ID())
		case row.Private:
			private = append(private, row.ID())
		default:
			files = append(files, row.ID())
		}
		proper := row.Known.Proper()
		for origin := range proper.Origins {
			latest[origin.Stamp.Writer] = max(latest[origin.Stamp.Writer], origin.Stamp.Counter)
		}
		return tx.err
	}))
	for writer, counter := range latest {
		tx.knowledge = tx.knowledge.With(vv.Stamp{Writer: writer, Counter: counter})
	}
	tx.beginResync()
	tx.commit()
	for step := range slices.Chunk(dirs, tx.tree.config.Batch) {
		rows := make([]*Row, len(step))
		for i, id := range step {
			rows[i] = tx.Row(id)
		}
		tx.placeFolders(rows)
		tx.commit()
		tx.commitIfLarge()
	}
	for _, id := range slices.Concat(private, files) {
		tx.commitIfLarge()
		tx.placeSalvaged(tx.Row(id))
	}
}

// salvageState takes over the counters and vectors. It reports whether the rows
// were in the middle of a merge.
func (tx *Tx) salvageState(old *kv.Remains) (merging bool) {
	var values [3][]byte
	for i, key := range []string{metaKey, knowledgeKey, collectedKey} {
		remnant, err := old.Get(key)
		tx.fail(err)
		values[i] = remnant.Value
	}
	was, err := decodeState(values)
	if err != nil {
		return true
	}
	tx.self, tx.generation, tx.event, tx.resyncSalt = was.self, was.generation, was.event, was.resyncSalt
	tx.knowledge, tx.collected = was.Knowledge().Join(was.collected), was.collected
	return was.merging
}

// salvageRow stores what is not derived of an old row, unless that is unsound.
func (tx *Tx) salvageRow(remnant kv.Remnant, doubtAll bool) *Row {
	old, err := decodeRow(remnant.Value)
	if err != nil || remnant.Key != rowPrefix+IDKey(old.ID()) || old.Known.IsEmpty() && old.Published == nil ||
		!old.Known.IsEmpty() && old.Known.Validate() != nil {
		return nil
	}
	tx.commitIfLarge()
	row := tx.Row(old.ID())
	tx.edit(row)
	*row = Row{
		Known: old.Known, Published: old.Published, Private: old.Private, Local: old.Local, Touched: old.Touched, Draft: old.Draft,
		Shown: old.Shown, Generation: old.Generation, Ctime: old.Ctime, Stored: old.Stored,
	}
	row.Lacking = !row.Private && slices.ContainsFunc(row.Known.Sides(), func(side *api.Content) bool { return !tx.isStored(side) })
	tx.generation = max(tx.generation, row.Generation)
	if doubtAll || remnant.Stale {
		tx.kv.Set(suspectPrefix+IDKey(row.ID()), nil)
	}
	return row
}

func (tx *Tx) placeSalvaged(row *Row) {
	tx.edit(row)
	if !slices.Contains(row.Object().Sides(), row.Content()) {
		tx.chooseContent(row, nil)
	}
	for _, claim := range row.Object().Claims() {
		at := api.Place{Parent: tx.Row(claim.Place.Parent).hostID(), Name: claim.Place.Name}
		if row.isSidecar() && !tx.bucket(at).private.IsZero() {
			tx.discard(row) // a journal whose removal was lost
			return
		}
	}
	if side := row.Content(); side == nil || len(side.Companions) == 0 || row.Draft != nil {
		tx.place(row)
		return
	}
	// The version has its journals, whatever became of their own rows.
	tx.resolveNames()
	tx.place(row)
	tx.As(FromVersions).resolveNames()
}

// LostPaths lists the entries in the old folders whose records were not salvaged.
func (s *Snapshot) LostPaths(old *kv.Remains) (paths []string, err error) {
	reader := checker{Snapshot: s}
	err = old.Each(bucketPrefix, func(remnant kv.Remnant) error {
		if was, _ := decodeBucket(remnant.Value); slices.ContainsFunc(was.claimants(), func(id api.ObjectID) bool { return reader.row(id).isEmpty() }) {
			paths = append(paths, s.Path(placeOfKey(remnant.Key)))
		}
		return reader.err
	})
	return paths, cmp.Or(err, reader.err)
}

// RecordsWhole reports whether no record can be missing from the remains.
func RecordsWhole(old *kv.Remains) bool { return old.Whole(rowPrefix) }

// StateWhole reports whether the remains have the last of the counters.
func StateWhole(old *kv.Remains) bool { return old.Whole(metaKey) }
