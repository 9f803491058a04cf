package view

import (
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// rules is an immutable view of the ledger, and of the policies that follow from it and the members.
type rules struct {
	ledger    api.Ledger
	placement api.Placement         // nil without policies
	strict    map[api.ObjectID]bool // folders
	replaced  chan struct{}         // closed when newer rules are loaded
}

// LoadRules refreshes the tree's cached ledger, placement and strict folders.
func (tx *Tx) LoadRules() {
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
	if tx.Tree.Placer != nil && len(loaded.ledger) > 0 {
		loaded.placement = tx.Tree.Placer(tx.Self, tx.Tree.Members(), loaded.ledger)
	}
	if tx.Err != nil {
		return
	}
	if old := tx.Tree.rules.Swap(loaded); old != nil {
		close(old.replaced)
	}
}

// Rules returns the ledger, and a channel that is closed when the ledger or a member changes.
// It needs no transaction.
func (t *Tree) Rules() (api.Ledger, <-chan struct{}) {
	current := t.rules.Load()
	return current.ledger, current.replaced
}

// Placement returns the policies in force, or nil if there are none. It needs no transaction.
func (t *Tree) Placement() api.Placement { return t.rules.Load().placement }

// StrictFolders returns the set of strict folders, which the caller must not change.
func (t *Tree) StrictFolders() map[api.ObjectID]bool { return t.rules.Load().strict }

// IsStrict reports whether a host folder, or another part of its union, is marked strict.
func IsStrict(tx *Tx, dir *rowstore.Row) bool {
	strict := tx.Tree.StrictFolders()
	return len(strict) > 0 && (strict[dir.ID()] || slices.ContainsFunc(dir.Parts, func(part api.ObjectID) bool { return strict[part] }))
}

// InStrict reports whether a place lies in a strict folder, where nothing is local.
func InStrict(tx *Tx, at api.Place) bool {
	return len(tx.Tree.StrictFolders()) > 0 && slices.ContainsFunc(tx.Steps(at, false), func(step api.Step) bool { return step.Strict })
}

// RepositoryNames are the entries by which git recognises a repository.
var RepositoryNames = []string{"refs", "objects", "HEAD"}

func isRepository(tx *Tx, dir *rowstore.Row) bool {
	return dir.Subdirs >= 2 && !slices.ContainsFunc(RepositoryNames, func(name string) bool {
		e, found := tx.FindEntry(api.Place{Parent: dir.ID(), Name: name})
		return !found || e.Row.IsDir() == (name == "HEAD")
	})
}

// RuleAt returns what the policies say of a place.
func (tx *Tx) RuleAt(at api.Place, isDir bool) api.Rule {
	if placement := tx.Tree.Placement(); placement != nil {
		return placement.Rule(tx.Steps(at, isDir))
	}
	return api.Rule{}
}

// Rule returns what the policies say of a file. If it has several names, shown or deferred,
// the rule that demands most of this replica wins.
func (tx *Tx) Rule(row *rowstore.Row) (rule api.Rule) {
	if tx.Tree.Placement() == nil || row.Private {
		return rule
	}
	for i, at := range AllPlaces(row) {
		if next := tx.RuleAt(at, false); i == 0 || next.Keep && !rule.Keep || next.Keep == rule.Keep && next.Within < rule.Within {
			rule = next
		}
	}
	return rule
}

// LocalAt reports whether something new at a place would be local.
func (tx *Tx) LocalAt(at api.Place, isDir bool) bool {
	if tx.Row(at.Parent).Local {
		return true
	}
	if tx.Tree.Placement() == nil {
		return false
	}
	// A local database's journals are local too: they are of no use to anyone else.
	for _, suffix := range SidecarSuffixes {
		if name, found := strings.CutSuffix(at.Name, suffix); found && !isDir {
			if e, found := tx.FindEntry(api.Place{Parent: at.Parent, Name: name}); found && e.Row.Local && !e.Row.IsDir() {
				return true
			}
		}
	}
	return tx.RuleAt(at, isDir).Local
}

// LocalsIn lists a folder's local entries.
func (tx *Tx) LocalsIn(dir api.ObjectID) (ids []api.ObjectID) {
	tx.ScanBuckets(tx.Row(dir).HostID(), "", func(_ api.Place, s rowstore.Bucket) bool {
		for _, id := range append(s.Dirs, s.Private) {
			if !id.IsZero() && tx.Row(id).Local {
				ids = append(ids, id)
			}
		}
		return true
	})
	return ids
}

// ContainsStrict reports whether a row is a strict folder, or has one below it.
func ContainsStrict(tx *Tx, row *rowstore.Row) bool {
	for id := range tx.Tree.StrictFolders() {
		if dir := tx.Row(id); row.IsDir() && dir.Visible() && slices.ContainsFunc(tx.Steps(api.Place{Parent: id}, false), func(s api.Step) bool { return s.Folder == row.HostID() }) {
			return true
		}
	}
	return false
}
