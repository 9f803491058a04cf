package tree

import (
	"slices"
	"strings"

	"ficus/api"
)

// This file decides what a replica is to store. A pin is on an object, so that it
// follows a rename, and on its name, so that it passes to what is saved over it.

// These keys are among the settings, so a rebuild keeps them.
const (
	onDemandKey   = "xtree/on-demand"
	pinPrefix     = "xtree/pin/"
	pinnedObjects = pinPrefix + "o" // + id
	pinnedNames   = pinPrefix + "n" // + folder id + name
)

// pinState is what MustStore goes by.
type pinState struct {
	onDemand bool
	keys     map[string]bool // by key
	// followed is the value of placedKey, or nil until that is read.
	followed *string
	// needsPublish says that a transaction has left files to be fetched.
	needsPublish bool
}

func (tx *ViewTx) loadPins() {
	p := &tx.tree.pins
	p.onDemand, p.keys = tx.get(onDemandKey) != nil, map[string]bool{}
	tx.scan(pinPrefix, "", func(key string, _ []byte) bool {
		p.keys[key] = true
		return true
	})
}

// OnDemand reports whether the replica stores only what MustStore says.
func (t *viewTree) OnDemand() bool { return t.pins.onDemand }

// BecomeOnDemand is for a new replica.
func (tx *Tx) BecomeOnDemand() {
	tx.kv.Set(onDemandKey, []byte{1})
	tx.tree.pins.onDemand = true
}

// NeedsPublish reports, once, that another Publish would find more content missing.
func (t *viewTree) NeedsPublish() bool {
	grown := t.pins.needsPublish
	t.pins.needsPublish = false
	return grown
}

// MustStore is the one decision on whether this replica is to store an object's bytes.
// Fetching, deferring and eviction all follow it. Whatever makes it true of more
// objects must call want for them.
func (tx *ViewTx) MustStore(row *Row) bool {
	return !tx.tree.pins.onDemand || row.Private || tx.underPin(row) || tx.Rule(row).Keep
}

func (tx *ViewTx) underPin(row *Row) bool {
	pins := tx.tree.pins.keys
	return len(pins) > 0 && (pins[pinnedObjects+IDKey(row.ID())] || slices.ContainsFunc(row.Dentries, func(s Dentry) bool { return tx.pinnedAt(s.Place) }) ||
		row.Published != nil && slices.ContainsFunc(row.Known.Claims(), func(c api.Claim) bool { return tx.pinnedAt(c.Place) }))
}

// Pinned reports whether it is a pin that keeps a file on an on-demand replica.
func (tx *ViewTx) Pinned(row *Row) bool {
	return tx.tree.OnDemand() && !row.Private && tx.underPin(row)
}

// pinnedAt reports whether there is a pin on a name, or on a folder above it.
func (tx *ViewTx) pinnedAt(at api.Place) bool {
	for pins := tx.tree.pins.keys; ; {
		dir := tx.Row(tx.Row(at.Parent).hostID())
		if at.Parent = dir.ID(); pins[placeKey(pinnedNames, at)] || pins[pinnedObjects+IDKey(dir.ID())] {
			return true
		}
		if len(dir.Dentries) == 0 {
			return false
		}
		at = dir.Dentries[0].Place
	}
}

func pinKeys(row *Row) []string {
	keys := []string{pinnedObjects + IDKey(row.ID())}
	for _, dentry := range row.Dentries {
		keys = append(keys, placeKey(pinnedNames, dentry.bucketKey()))
	}
	return keys
}

func (tx *Tx) setPins(keys []string, pinned bool) (changed bool) {
	pins := tx.tree.pins.keys
	for _, key := range keys {
		if pins[key] == pinned {
			continue
		}
		if changed = true; pinned {
			pins[key] = true
			tx.kv.Set(key, []byte{1})
		} else {
			delete(pins, key)
			tx.kv.Delete(key)
		}
	}
	return changed
}

// Pin has the replica keep an object, and all that is or comes below it.
func (tx *Tx) Pin(id api.ObjectID) {
	tx.setPins(pinKeys(tx.Row(id)), true)
	tx.markNamesakesLacking(tx.Row(id))
	tx.WalkFiles(id, tx.markLacking)
}

// markNamesakesLacking wants all else that claims one of a row's names, as a pin on the name
// covers it: hidden sides, or a folder that the row clashes with.
func (tx *Tx) markNamesakesLacking(row *Row) {
	for _, dentry := range row.Dentries {
		s := tx.bucket(dentry.bucketKey())
		for _, id := range dropID(s.claimants(), row.ID()) {
			tx.WalkFiles(id, tx.markLackingIfNeeded)
		}
	}
}

// Unpin takes the pins off a name and off all that goes by it, or with the zero
// place off the root. It reports whether there were any.
func (tx *Tx) Unpin(at api.Place) bool {
	if at == (api.Place{}) {
		return tx.setPins(pinKeys(tx.Row(api.Root)), false)
	}
	at.Parent = tx.Row(at.Parent).hostID()
	s, keys := tx.bucket(at), []string{placeKey(pinnedNames, at)}
	for _, id := range s.claimants() {
		keys = append(keys, pinKeys(tx.Row(id))...)
	}
	if e, found := tx.find(at); found {
		keys = append(keys, pinKeys(e.row)...) // it may be shown under an alias
	}
	return tx.setPins(keys, false)
}

// Pins lists the paths of the pinned objects that are shown. The root's is empty.
func (tx *ViewTx) Pins() (paths []string) {
	for key := range tx.tree.pins.keys {
		if id, isObject := strings.CutPrefix(key, pinnedObjects); isObject && tx.Row(idAt(id)).Visible() {
			paths = append(paths, tx.PathOf(tx.Row(idAt(id))))
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

// PathOf spells out where a row is shown.
func (tx *ViewTx) PathOf(row *Row) string {
	if len(row.Dentries) == 0 {
		return ""
	}
	return tx.Path(row.Dentries[0].Place)
}

// WalkFiles visits the regular files at or below an object, with those that they hide.
func (tx *ViewTx) WalkFiles(id api.ObjectID, visit func(*Row)) {
	row := tx.Row(id)
	if !row.isDir() {
		ids := []api.ObjectID{id}
		if len(row.Dentries) > 0 {
			ids = append(ids, dropID(tx.bucket(row.Dentries[0].bucketKey()).files, id)...)
		}
		tx.visitFiles(ids, visit)
		return
	}
	for dirs := []api.ObjectID{row.hostID()}; len(dirs) > 0; dirs = dirs[1:] {
		var files []api.ObjectID
		tx.scanBuckets(dirs[0], "", func(_ api.Place, s bucket) bool {
			dirs, files = append(dirs, s.dirs[:min(1, len(s.dirs))]...), append(files, s.files...)
			return true
		})
		tx.visitFiles(files, visit)
	}
}

func (tx *ViewTx) visitFiles(ids []api.ObjectID, visit func(*Row)) {
	for _, id := range ids {
		if row := tx.Row(id); row.kind() == api.KindFile {
			visit(row)
		}
	}
}

// StoresAll reports whether the bytes of all of a row's sides are here.
func (tx *ViewTx) StoresAll(row *Row) bool {
	return !slices.ContainsFunc(row.Known.Sides(), func(side *api.Content) bool { return !tx.isStored(side) })
}

// markLacking leaves a file that is to be kept, and is not stored, for Publish to list.
func (tx *Tx) markLacking(row *Row) {
	if !row.Lacking && !row.Private && !tx.StoresAll(row) {
		tx.edit(row)
		row.Lacking, tx.tree.pins.needsPublish = true, true
	}
}

// Recheck finds the given files missing again, if they are to be kept and are gone.
func (tx *Tx) Recheck(ids []api.ObjectID) {
	for _, id := range ids {
		tx.commitIfLarge()
		tx.markLackingIfNeeded(tx.Row(id))
	}
}

func (tx *Tx) markLackingIfNeeded(row *Row) {
	if tx.MustStore(row) {
		tx.markLacking(row)
	}
}

// followPins runs before each commit. It moves pins along with what has moved, and
// wants whatever has come under one, or under a policy that this replica holds.
func (tx *Tx) followPins() {
	pins := tx.tree.pins.keys
	assigned := tx.tree.OnDemand() && tx.tree.Placement() != nil
	if len(pins) == 0 && !assigned {
		return
	}
	for _, e := range tx.edited { // the rows that want adds have not moved
		row := e.row
		if row.isEmpty() && row.ID() != api.Root {
			tx.setPins(pinKeys(row), false)
		}
		if row.Private || len(row.Dentries) == 0 || slices.Equal(row.Dentries, e.was.Dentries) {
			continue
		}
		if keys := pinKeys(row); slices.ContainsFunc(keys, func(key string) bool { return pins[key] }) && tx.setPins(keys, true) {
			tx.markNamesakesLacking(row)
		}
		if assigned && row.isDir() && e.was.Visible() || tx.MustStore(row) {
			tx.WalkFiles(row.ID(), tx.markLackingIfNeeded)
		}
	}
}

// InConflict reports whether a file is at a name that needs a person.
func (tx *ViewTx) InConflict(row *Row) bool {
	return slices.ContainsFunc(row.Dentries, func(s Dentry) bool { return tx.bucket(s.bucketKey()).conflict })
}
