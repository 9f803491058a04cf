package repair

import (
	"cmp"
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/apply"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// Salvage fills an empty tree with the records and the log from the remains of a damaged one,
// and derives all the rest afresh. With suspectAll, no row is taken to be up to date. The tree
// then needs a resync.
func Salvage(tx *tree.Tx, old *kv.Remains, suspectAll bool) {

	suspectAll = salvageState(tx, old) || suspectAll
	tx.Fail(old.Each(rowstore.EventPrefix, func(remnant kv.Remnant) error {
		if event, err := rowstore.DecodeEvent(remnant.Key, remnant.Value); err == nil {
			tx.LastEvent = max(tx.LastEvent, event.ID)
			if tx.PutEvent(&event); event.ID%1024 == 0 {
				tx.DeriveAndFlush()
			}
		}
		return tx.Err
	}))
	// If an earlier salvage was never resynced, any row may be out of date.
	suspectAll = suspectAll || tx.ResyncSalt != 0
	var dirs, private, files []api.ObjectID
	latest := map[vv.Writer]vv.Counter{}
	tx.Fail(old.Each(rowstore.RowPrefix, func(remnant kv.Remnant) error {
		row := salvageRow(tx, remnant, suspectAll)
		switch {
		case row == nil:
			return tx.Err
		case row.IsDir():
			dirs = append(dirs, row.ID())
		case row.Private:
			private = append(private, row.ID())
		default:
			files = append(files, row.ID())
		}
		proper := row.Known.WithoutPlaceholders()
		for origin := range proper.Origins {
			latest[origin.Stamp.Writer] = max(latest[origin.Stamp.Writer], origin.Stamp.Counter)
		}
		return tx.Err
	}))
	for writer, counter := range latest {
		tx.StoredKnowledge = tx.StoredKnowledge.With(vv.Stamp{Writer: writer, Counter: counter})
	}
	apply.BeginResync(tx)
	tx.DeriveAndFlush()
	for step := range slices.Chunk(dirs, tx.Tree.Config.Batch) {
		rows := make([]*rowstore.Row, len(step))
		for i, id := range step {
			rows[i] = tx.Row(id)
		}
		tx.PlaceFolders(rows)
		tx.DeriveAndFlush()
		tx.CommitIfLarge()
	}
	for _, id := range slices.Concat(private, files) {
		tx.CommitIfLarge()
		placeSalvaged(tx, tx.Row(id))
	}
}

// salvageState copies the old counters and vectors. It reports whether a merge was half done,
// or may have been.
func salvageState(tx *tree.Tx, old *kv.Remains) (merging bool) {
	var values [3][]byte
	for i, key := range []string{rowstore.CountersKey, rowstore.KnowledgeKey, rowstore.CollectedKey} {
		remnant, err := old.Get(key)
		tx.Fail(err)
		values[i] = remnant.Value
	}
	was, err := rowstore.DecodeState(values)
	if err != nil {
		return true
	}
	tx.Self, tx.Generation, tx.LastEvent, tx.ResyncSalt = was.Self, was.Generation, was.LastEvent, was.ResyncSalt
	tx.StoredKnowledge, tx.Collected = was.Knowledge().Join(was.Collected), was.Collected
	return was.Merging
}

// salvageRow stores the fields of an old row that are not derived. It returns nil if the row
// is invalid.
func salvageRow(tx *tree.Tx, remnant kv.Remnant, suspectAll bool) *rowstore.Row {
	old, err := rowstore.DecodeRow(remnant.Value)
	if err != nil || remnant.Key != rowstore.RowPrefix+rowstore.IDKey(old.ID()) || old.Known.IsEmpty() && old.Published == nil ||
		!old.Known.IsEmpty() && old.Known.Validate() != nil {
		return nil
	}
	tx.CommitIfLarge()
	row := tx.Row(old.ID())
	tx.Edit(row)
	*row = rowstore.Row{
		Known: old.Known, Published: old.Published, Private: old.Private, Local: old.Local, LocalMtime: old.LocalMtime, Draft: old.Draft, Equivalent: old.Equivalent,
		Shown: old.Shown, Generation: old.Generation, Ctime: old.Ctime, StoredBytes: old.StoredBytes,
	}
	row.Lacking = !row.Private && slices.ContainsFunc(row.Known.Siblings(), func(side *api.Content) bool { return !tx.IsStored(side) })
	tx.Generation = max(tx.Generation, row.Generation)
	if suspectAll || remnant.Stale {
		tx.KV.Set(rowstore.SuspectPrefix+rowstore.IDKey(row.ID()), nil)
	}
	return row
}

func placeSalvaged(tx *tree.Tx, row *rowstore.Row) {
	tx.Edit(row)
	if !slices.Contains(row.Object().Siblings(), row.Content()) {
		tx.ChooseContent(row, nil)
	}
	for _, claim := range row.Object().Claims() {
		at := api.Place{Parent: tx.Row(claim.Place.Parent).HostID(), Name: claim.Place.Name}
		if row.IsSidecar() && !tx.Bucket(at).Private.IsZero() {
			tx.Discard(row) // a journal whose removal was lost
			return
		}
	}
	if side := row.Held(); side == nil || len(side.Companions) == 0 || row.Draft != nil {
		tx.PlaceRow(row)
		return
	}
	// Unpack the sidecars from the version, since their own rows may be lost.
	tx.ResolveNames()
	tx.PlaceRow(row)
	tx.As(tree.FromVersions).ResolveNames()
}

// LostPaths lists the entries in the old folders whose records were not salvaged.
func LostPaths(s *rowstore.Snapshot, old *kv.Remains) (paths []string, err error) {
	reader := checker{Snapshot: s}
	err = old.Each(rowstore.BucketPrefix, func(remnant kv.Remnant) error {
		if was, _ := rowstore.DecodeBucket(remnant.Value); slices.ContainsFunc(was.Claimants(), func(id api.ObjectID) bool { return reader.row(id).IsEmpty() }) {
			paths = append(paths, placePath(s, rowstore.ParsePlace(remnant.Key)))
		}
		return reader.err
	})
	return paths, cmp.Or(err, reader.err)
}

// RecordsWhole reports whether the remains surely have every record.
func RecordsWhole(old *kv.Remains) bool { return old.Whole(rowstore.RowPrefix) }

// StateWhole reports whether the remains surely have the latest counters.
func StateWhole(old *kv.Remains) bool { return old.Whole(rowstore.CountersKey) }
