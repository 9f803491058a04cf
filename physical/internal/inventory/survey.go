package inventory

import (
	"cmp"
	"context"
	"slices"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Survey visits the regular files at or below an object. The replica stays usable meanwhile.
func (in Inventory) Survey(ctx context.Context, id api.ObjectID, visit func(*core.Placed)) error {
	return in.eachEntry(ctx, id, func(ids []api.ObjectID) error { return in.surveyEach(ids, visit) })
}

// eachEntry visits the objects other than folders at or below an object, a few at a time.
func (in Inventory) eachEntry(ctx context.Context, id api.ObjectID, visit func([]api.ObjectID) error) error {
	stat, err := in.replica.Stat(id)
	if err != nil || stat.Kind != api.KindDir {
		return visit([]api.ObjectID{id})
	}
	for dirs := []api.ObjectID{id}; len(dirs) > 0; dirs = dirs[1:] {
		for after := ""; ; {
			entries, err := in.replica.ReadDir(dirs[0], after, core.ScanStep)
			if core.IsAbsence(err) || err == nil && len(entries) == 0 {
				break
			}
			var files []api.ObjectID
			for _, entry := range entries {
				if after = entry.Name; entry.Stat.Kind == api.KindDir {
					dirs = append(dirs, entry.Stat.ID)
				} else {
					files = append(files, entry.Stat.ID)
				}
			}
			if err == nil {
				err = visit(files)
			}
			if err != nil || ctx.Err() != nil {
				return cmp.Or(err, ctx.Err())
			}
		}
	}
	return nil
}

// SurveyChanged is Survey for the files with a version that known lacks. It reports
// false if it stopped at the limit.
func (in Inventory) SurveyChanged(known vv.Vector, limit int, visit func(*core.Placed)) (whole bool, err error) {
	ids, err := in.replica.Tree.ChangedSince(in.replica.Status().Knowledge, known)
	for step := range slices.Chunk(ids[:min(len(ids), limit)], core.ScanStep) {
		if err == nil {
			err = in.surveyEach(step, visit)
		}
	}
	return len(ids) <= limit, err
}

func (in Inventory) surveyEach(ids []api.ObjectID, visit func(*core.Placed)) error {
	var files []*core.Placed
	err := in.replica.View(func(tx *view.Tx) error {
		for _, id := range ids {
			if row := tx.Row(id); row.Known.Kind == api.KindFile && row.Visible() && (!row.Private || row.Local) {
				files = append(files, in.replica.PlacedOf(tx, row))
			}
		}
		return nil
	})
	for _, file := range files {
		visit(file)
	}
	return err
}

// CountUnsent counts the files and folders with unsealed writes, or an update that is not
// safe. It skips the updates that elsewhere covers, so those must all be safe.
func (in Inventory) CountUnsent(elsewhere vv.Vector, safe func(vv.Stamp) bool) (int64, error) {
	r := in.replica
	ids, err := r.Tree.ChangedSince(r.Status().Knowledge, elsewhere)
	if err != nil {
		return 0, err
	}
	// Beyond this the exact number matters less than the time that it takes.
	const exactUpTo = 20_000
	if len(ids) > exactUpTo {
		return int64(len(ids)), nil
	}
	unsent := map[api.ObjectID]bool{}
	err = r.View(func(tx *view.Tx) error {
		for _, id := range ids {
			news := tx.Row(id).Known.Where(func(o api.Origin) bool { return !o.StandIn && !safe(o.Stamp) })
			news.Attrs = rowstore.WithoutHeads(news.Attrs)
			onlyTime := news.Kind == api.KindDir && len(news.Names) == 0 && len(news.Attrs) == 1 && news.Attrs[0].Key == api.AttrMtime
			if news.Kind != api.KindMember && news.Kind != api.KindLedger && !onlyTime && !news.IsEmpty() {
				unsent[id] = true
			}
		}
		for _, id := range r.Unsealed(tx) {
			unsent[id] = true
		}
		return nil
	})
	return int64(len(unsent)), err
}
