package tree

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/vv"
)

// maxLedger leaves room for concurrent versions within api.MaxVersions and api.MaxMessage.
const (
	maxLedger      = api.MaxVersions / 4
	maxLedgerBytes = api.MaxMessage / 8
)

// outsideTree reports whether objects of a kind have no place, and are never deferred.
func outsideTree(kind api.Kind) bool { return kind == api.KindMember || kind == api.KindLedger }

// rules is what the members and the ledger say. It never changes.
type rules struct {
	ledger    api.Ledger
	placement api.Placement         // nil without policies
	strict    map[api.ObjectID]bool // folders
	replaced  chan struct{}
}

func (tx *ViewTx) loadRules() {
	loaded := &rules{ledger: api.Ledger{}, strict: map[api.ObjectID]bool{}, replaced: make(chan struct{})}
	for _, attr := range tx.Row(api.LedgerObject).Known.Attrs {
		if !attr.Deleted { // versions are in stamp order, so the winner comes last
			loaded.ledger[string(attr.Key)] = api.LedgerEntry{Value: attr.Bytes, Stamp: attr.Stamp}
		}
	}
	for key := range loaded.ledger {
		if text, found := strings.CutPrefix(key, api.StrictPrefix); found {
			if folder, err := vv.ParseStamp(text); err == nil {
				loaded.strict[api.ObjectID(folder)] = true
			}
		}
	}
	if tx.tree.Placer != nil && len(loaded.ledger) > 0 {
		loaded.placement = tx.tree.Placer(tx.self, tx.tree.Members(), loaded.ledger)
	}
	if tx.err != nil {
		return
	}
	if old := tx.tree.rules.Swap(loaded); old != nil {
		close(old.replaced)
	}
}

// Rules returns the ledger, and a channel that is closed when that or a member has
// changed. It needs no transaction.
func (t *viewTree) Rules() (api.Ledger, <-chan struct{}) {
	current := t.rules.Load()
	return current.ledger, current.replaced
}

// Placement is nil if there is no policy. It needs no transaction.
func (t *viewTree) Placement() api.Placement { return t.rules.Load().placement }

// SetLedger writes some entries. An empty value removes one.
func (tx *Tx) SetLedger(changes map[string]string) error {
	var drop, add api.Object
	row, ledger := tx.Row(api.LedgerObject), maps.Clone(tx.tree.rules.Load().ledger)
	origin := tx.origin()
	for key, value := range changes {
		add.Attrs = append(add.Attrs, api.Attr{Origin: origin, Key: api.AttrKey(key), Bytes: value, Deleted: value == ""})
		ledger[key] = api.LedgerEntry{Value: value}
	}
	size := 0
	for entry := range maps.Values(ledger) {
		size += len(entry.Value)
	}
	grows := slices.ContainsFunc(add.Attrs, func(a api.Attr) bool { return !a.Deleted })
	if grows && (len(ledger) > maxLedger || size > maxLedgerBytes) {
		return fmt.Errorf("%w: a volume's rules have at most %d entries and %d KiB", api.ErrTooBig, maxLedger, maxLedgerBytes>>10)
	}
	for _, old := range row.Known.Attrs {
		if _, changed := changes[string(old.Key)]; changed || old.Deleted {
			drop.Attrs = append(drop.Attrs, old)
		}
	}
	add.Kind = api.KindLedger
	tx.edit(row)
	row.Known = row.Known.Without(drop).With(add)
	return tx.err
}

// Steps returns the way from the root to a place.
func (tx *ViewTx) Steps(at api.Place, isDir bool) (path []api.Step) {
	for {
		dir := tx.Row(tx.Row(at.Parent).hostID())
		step := api.Step{Folder: dir.ID(), Parts: dir.Parts, Name: at.Name, IsDir: isDir, Strict: isStrict(tx, dir), Repository: isRepository(tx, dir)}
		if path = append(path, step); len(dir.Dentries) == 0 {
			slices.Reverse(path)
			return path
		}
		at, isDir = dir.Dentries[0].Place, true
	}
}

func isStrict(tx *ViewTx, dir *Row) bool {
	strict := tx.tree.rules.Load().strict
	return len(strict) > 0 && (strict[dir.ID()] || slices.ContainsFunc(dir.Parts, func(part api.ObjectID) bool { return strict[part] }))
}

// inStrict reports whether a place lies in a strict folder, where nothing is local.
func inStrict(tx *ViewTx, at api.Place) bool {
	return len(tx.tree.rules.Load().strict) > 0 && slices.ContainsFunc(tx.Steps(at, false), func(step api.Step) bool { return step.Strict })
}

// repositoryNames are what git itself knows a repository by.
var repositoryNames = []string{"refs", "objects", "HEAD"}

func isRepository(tx *ViewTx, dir *Row) bool {
	return dir.Subdirs >= 2 && !slices.ContainsFunc(repositoryNames, func(name string) bool {
		e, found := tx.find(api.Place{Parent: dir.ID(), Name: name})
		return !found || e.row.isDir() == (name == "HEAD")
	})
}

func (tx *ViewTx) ruleAt(at api.Place, isDir bool) api.Rule {
	if placement := tx.tree.Placement(); placement != nil {
		return placement.Rule(tx.Steps(at, isDir))
	}
	return api.Rule{}
}

// Rule returns what the policies say of a file. Of several names, shown or yet to be,
// the one counts that asks most of this replica.
func (tx *ViewTx) Rule(row *Row) (rule api.Rule) {
	if tx.tree.Placement() == nil || row.Private {
		return rule
	}
	for i, at := range allPlaces(row) {
		if next := tx.ruleAt(at, false); i == 0 || next.Keep && !rule.Keep || next.Keep == rule.Keep && next.Within < rule.Within {
			rule = next
		}
	}
	return rule
}

// placedKey has the digest of the placement that the rows were last brought in line with.
const placedKey = "xtree/placed"

// followPolicies ends each Publish. When the policies have changed, it wants what has
// come under one that this replica holds, and has local files looked at again.
func (tx *Tx) followPolicies() (held []api.PolicyID) {
	if tx.tree.Placer == nil {
		return nil
	}
	var digest string
	var folders []api.ObjectID
	if placement := tx.tree.Placement(); placement != nil {
		digest = placement.Digest()
		held, folders = placement.Held()
	}
	for _, folder := range slices.SortedFunc(maps.Keys(tx.tree.rules.Load().strict), api.ObjectID.Compare) {
		digest += IDKey(folder)
	}
	if p := &tx.tree.pins; p.followed == nil {
		p.followed = new(string(tx.get(placedKey)))
	}
	if digest == *tx.tree.pins.followed {
		return held
	}
	for _, folder := range folders {
		if tx.tree.OnDemand() && tx.Row(folder).Visible() {
			tx.WalkFiles(folder, func(row *Row) {
				tx.markLackingIfNeeded(row)
				tx.commitIfLarge()
			})
		}
	}
	tx.recheckLocals = tx.recheckLocals || tx.locals > 0
	tx.kv.Set(placedKey, []byte(digest))
	tx.tree.pins.followed = nil // it counts only once it is committed
	return held
}
