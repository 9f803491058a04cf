package physical

import (
	"cmp"
	"context"
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// surveyStep is how many entries a survey looks at before it lets others work.
const surveyStep = 256

// Rules returns the volume's ledger, which is shared, and a channel that is closed when
// that or a member has changed.
func (r *Replica) Rules() (api.Ledger, <-chan struct{}) { return r.tree.Rules() }

// Placement returns what Options.Placer made of the records.
func (r *Replica) Placement() api.Placement { return r.tree.Placement() }

// SetLedger writes some entries, durably, and follows them. An empty value removes one.
func (r *Replica) SetLedger(changes map[string]string) error {
	return r.updateRules(func(tx *tree.Tx) error { return fsops.SetLedger(tx, changes) })
}

// SetProfile changes what this member's record says of it.
func (r *Replica) SetProfile(change func(*api.Profile)) error {
	return r.updateRules(func(tx *tree.Tx) error {
		if self, recorded := r.tree.Member(r.Self()); recorded && !self.Retired {
			change(&self.Profile)
			self.OnDemand = r.OnDemand()
			fsops.PutProfile(tx, self.Profile)
		}
		return nil
	})
}

func (r *Replica) updateRules(change func(*tree.Tx) error) error {
	before := r.Standing().Knowledge
	if err := r.update(kv.Relief, change); err != nil || r.Standing().Knowledge.Equal(before) {
		return err
	}
	if err := r.Publish(); err != nil {
		return err
	}
	return r.Sync()
}

// IsLocal reports whether an object never leaves this node. So it is if that cannot be read.
func (r *Replica) IsLocal(id api.ObjectID) (local bool) {
	err := r.view(func(tx *view.Tx) error {
		local = tx.Row(id).Private
		return nil
	})
	return local || err != nil
}

// Steps returns the way from the root to a place, which need not be taken.
func (r *Replica) Steps(at api.Place, isDir bool) (path []api.Step, err error) {
	err = r.view(func(tx *view.Tx) error {
		path = tx.Steps(at, isDir)
		return nil
	})
	return path, err
}

// Placed is a file, with all that decides where its copies are.
type Placed struct {
	Path   string
	Object api.Object
	Bytes  int64
	Rule   api.Rule
	Local  bool
	// Way covers the names of the folders above it. A member that lacks it may have
	// the file under another policy.
	Way vv.Vector
	// Awaited says that this replica wants some of its bytes and does not have them yet,
	// and Stored that it has them all.
	Awaited, Stored bool
	// Drafted says that it is an open database with changes that are in no version yet.
	Drafted bool
}

func (r *Replica) placed(tx *view.Tx, row *rowstore.Row) *Placed {
	p := &Placed{Object: row.Known, Bytes: row.Stored, Rule: tx.Rule(row), Local: row.Local, Awaited: row.Lacking, Drafted: row.Draft != nil}
	if p.Stored = !row.Lacking && (!r.OnDemand() || tx.StoresAll(row)); !row.Visible() {
		return p
	}
	p.Path = tx.PathOf(row)
	for dir := tx.Row(row.Dentries[0].Place.Parent); len(dir.Dentries) > 0; dir = tx.Row(dir.Dentries[0].Place.Parent) {
		for _, name := range dir.Known.Proper().Names {
			p.Way = p.Way.With(name.Stamp)
		}
	}
	return p
}

// Survey visits the regular files at or below an object. The replica stays in use.
func (r *Replica) Survey(ctx context.Context, id api.ObjectID, visit func(*Placed)) error {
	return r.eachEntry(ctx, id, func(ids []api.ObjectID) error { return r.surveyEach(ids, visit) })
}

// eachEntry visits all but the folders at or below an object, a few at a time.
func (r *Replica) eachEntry(ctx context.Context, id api.ObjectID, visit func([]api.ObjectID) error) error {
	stat, err := r.Stat(id)
	if err != nil || stat.Kind != api.KindDir {
		return visit([]api.ObjectID{id})
	}
	for dirs := []api.ObjectID{id}; len(dirs) > 0; dirs = dirs[1:] {
		for after := ""; ; {
			entries, err := r.ReadDir(dirs[0], after, surveyStep)
			if isAbsence(err) || err == nil && len(entries) == 0 {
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
func (r *Replica) SurveyChanged(known vv.Vector, limit int, visit func(*Placed)) (whole bool, err error) {
	ids, err := r.tree.ChangedSince(r.Standing().Knowledge, known)
	for step := range slices.Chunk(ids[:min(len(ids), limit)], surveyStep) {
		if err == nil {
			err = r.surveyEach(step, visit)
		}
	}
	return len(ids) <= limit, err
}

func (r *Replica) surveyEach(ids []api.ObjectID, visit func(*Placed)) error {
	var files []*Placed
	err := r.view(func(tx *view.Tx) error {
		for _, id := range ids {
			if row := tx.Row(id); row.Known.Kind == api.KindFile && row.Visible() && (!row.Private || row.Local) {
				files = append(files, r.placed(tx, row))
			}
		}
		return nil
	})
	for _, file := range files {
		visit(file)
	}
	return err
}
