package units

import (
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// layouts gives, for each program, the names by which its folder is known. A name that ends
// in a slash is a folder's. The first of each is rare, so most folders cost one lookup each.
var layouts = []struct {
	kind  Kind
	names []string
}{
	{BareGit, []string{"HEAD", "objects/", "refs/"}},
	{LevelDB, []string{"CURRENT", "LOCK"}},
	{Badger, []string{"KEYREGISTRY", "MANIFEST"}},
	{Known, []string{"format", "db/", "hooks/", "locks/"}}, // Subversion
}

// isMarker reports whether a name helps to recognise a unit.
func isMarker(name string) bool {
	return markers[name] || strings.HasPrefix(name, manifestPrefix)
}

var markers = func() map[string]bool {
	names := map[string]bool{dotGit: true}
	for _, layout := range layouts {
		for _, name := range layout.names {
			names[strings.TrimSuffix(name, "/")] = true
		}
	}
	return names
}()

// recognition is a reason to treat a folder as a unit.
type recognition struct {
	kind   Kind
	policy api.PolicyID
	former bool
}

// kinds says as what a folder is a unit, if it is one. For pending records the heads decide,
// as their authors have recognised it.
func (f *Finder) kinds(tx *view.Tx, dir *rowstore.Row, inGit bool) (kinds []recognition) {
	if f.pending != nil {
		for _, part := range tx.Parts(dir) {
			for _, head := range slices.Concat(f.Heads(&part.Known), f.Heads(part.Object())) {
				kinds = append(kinds, recognition{kind: head.Kind})
			}
		}
		return kinds
	}
	if dir.Private || !dir.Visible() {
		return nil
	}
	if policy := f.declaredBy(tx, dir); policy != 0 {
		return []recognition{{kind: Declared, policy: policy}}
	}
	if inGit || dir.FirstPlace().Name == dotGit {
		return nil
	} else if turnedOff(tx, dir) {
		return f.whileInConflict(tx, dir)
	}
	if kind, known := f.recognize(tx, dir); known {
		return []recognition{{kind: kind}}
	}
	for _, part := range tx.Parts(dir) {
		for _, head := range f.Heads(part.Object()) {
			if head.Kind != Declared && head.Kind != Ended {
				return []recognition{{kind: head.Kind, former: true}}
			}
		}
	}
	return f.whileInConflict(tx, dir)
}

// whileInConflict keeps a folder a unit after a policy has ended that, until its conflict is
// resolved. Otherwise later changes would be on no side, and so end up in each.
func (f *Finder) whileInConflict(tx *view.Tx, dir *rowstore.Row) []recognition {
	if !HasHeads(dir.Object()) {
		return nil
	}
	if u := f.Load(tx, append([]api.ObjectID{dir.ID()}, dir.Parts...)); u.State == InConflict && len(u.Shown) > 0 {
		return []recognition{{kind: u.Shown[0].Kind, policy: u.Shown[0].Policy}}
	}
	return nil
}

func (f *Finder) declaredBy(tx *view.Tx, dir *rowstore.Row) api.PolicyID {
	if len(dir.Dentries) == 0 || tx.Tree.Placement() == nil {
		return 0
	}
	rule := tx.RuleAt(dir.FirstPlace(), true)
	if rule.Unit != 0 || rule.NoUnit {
		return rule.Unit
	}
	ledger, _ := tx.Tree.Rules()
	for _, part := range tx.Parts(dir) {
		for _, head := range f.Heads(part.Object()) {
			if _, stands := ledger[api.UnitPrefix+head.Policy.String()]; stands {
				return head.Policy
			}
		}
	}
	return 0
}

// turnedOff asks about a name inside the folder, since no pattern matches a volume's root.
func turnedOff(tx *view.Tx, dir *rowstore.Row) bool {
	return tx.RuleAt(api.Place{Parent: dir.ID(), Name: dotGit}, true).NoUnit
}

func (f *Finder) recognize(tx *view.Tx, dir *rowstore.Row) (Kind, bool) {
	if dir.Children == 0 && len(dir.Parts) == 0 && dir.Host.IsZero() {
		return 0, false
	}
	for _, git := range f.lookup(tx, dir.ID(), dotGit) {
		if git.IsDir() && f.hasAll(tx, git.ID(), layouts[0].names) {
			return WorkTree, true
		}
	}
	for _, layout := range layouts {
		if f.hasAll(tx, dir.ID(), layout.names) && (layout.kind != LevelDB || len(namesIn(tx, dir.ID(), manifestPrefix)) > 0) {
			return layout.kind, true
		}
	}
	return 0, false
}

func (f *Finder) hasAll(tx *view.Tx, dir api.ObjectID, names []string) bool {
	for _, name := range names {
		name, isDir := strings.CutSuffix(name, "/")
		if !slices.ContainsFunc(f.lookup(tx, dir, name), func(row *rowstore.Row) bool { return row.IsDir() == isDir }) {
			return false
		}
	}
	return true
}

// namesIn lists the names of a folder's files that begin with a prefix.
func namesIn(tx *view.Tx, dir api.ObjectID, prefix string) (names []string) {
	tx.ScanBuckets(tx.Row(dir).HostID(), prefix, func(at api.Place, bucket rowstore.Bucket) bool {
		if !strings.HasPrefix(at.Name, prefix) {
			return false
		}
		if len(bucket.Files) > 0 {
			names = append(names, at.Name)
		}
		return true
	})
	return names
}
