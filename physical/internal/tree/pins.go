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

// placement is what Keeps goes by.
type placement struct {
	onDemand bool
	pins     map[string]bool // by key
	// followed is the value of placedKey, or nil until that is read.
	followed *string
	// grown says that a transaction has left files to be fetched.
	grown bool
}

func (tx *ViewTx) loadPlacement() {
	p := &tx.tree.placement
	p.onDemand, p.pins = tx.get(onDemandKey) != nil, map[string]bool{}
	tx.scan(pinPrefix, "", func(key string, _ []byte) bool {
		p.pins[key] = true
		return true
	})
}

// OnDemand reports whether the replica stores only what Keeps says.
func (t *viewTree) OnDemand() bool { return t.placement.onDemand }

// BecomeOnDemand is for a new replica.
func (tx *Tx) BecomeOnDemand() {
	tx.kv.Set(onDemandKey, []byte{1})
	tx.tree.placement.onDemand = true
}

// WantsMore reports, once, that another Publish would find more content missing.
func (t *viewTree) WantsMore() bool {
	grown := t.placement.grown
	t.placement.grown = false
	return grown
}

// Keeps is the one decision on whether this replica is to store an object's bytes.
// Fetching, holding back and eviction all follow it. Whatever makes it true of more
// objects must call want for them.
func (tx *ViewTx) Keeps(row *Row) bool {
	return !tx.tree.placement.onDemand || row.Private || tx.pinned(row) || tx.Rule(row).Keep
}

func (tx *ViewTx) pinned(row *Row) bool {
	pins := tx.tree.placement.pins
	return len(pins) > 0 && (pins[pinnedObjects+IDKey(row.ID())] || slices.ContainsFunc(row.Spots, func(s Spot) bool { return tx.pinnedAt(s.Place) }) ||
		row.Served != nil && slices.ContainsFunc(row.Known.Claims(), func(c api.Claim) bool { return tx.pinnedAt(c.Place) }))
}

// Pinned reports whether it is a pin that keeps a file on an on-demand replica.
func (tx *ViewTx) Pinned(row *Row) bool { return tx.tree.OnDemand() && !row.Private && tx.pinned(row) }

// pinnedAt reports whether there is a pin on a name, or on a folder above it.
func (tx *ViewTx) pinnedAt(at api.Place) bool {
	for pins := tx.tree.placement.pins; ; {
		dir := tx.Row(tx.Row(at.Parent).host())
		if at.Parent = dir.ID(); pins[placeKey(pinnedNames, at)] || pins[pinnedObjects+IDKey(dir.ID())] {
			return true
		}
		if len(dir.Spots) == 0 {
			return false
		}
		at = dir.Spots[0].Place
	}
}

func pinKeys(row *Row) []string {
	keys := []string{pinnedObjects + IDKey(row.ID())}
	for _, spot := range row.Spots {
		keys = append(keys, placeKey(pinnedNames, spot.slot()))
	}
	return keys
}

func (tx *Tx) setPins(keys []string, pinned bool) (changed bool) {
	pins := tx.tree.placement.pins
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
	tx.wantNamesakes(tx.Row(id))
	tx.Below(id, tx.want)
}

// wantNamesakes wants all else that claims one of a row's names, as a pin on the name
// covers it: hidden sides, or a folder that the row clashes with.
func (tx *Tx) wantNamesakes(row *Row) {
	for _, spot := range row.Spots {
		s := tx.slot(spot.slot())
		for _, id := range dropID(s.claimants(), row.ID()) {
			tx.Below(id, tx.wantIfKept)
		}
	}
}

// Unpin takes the pins off a name and off all that goes by it, or with the zero
// place off the root. It reports whether there were any.
func (tx *Tx) Unpin(at api.Place) bool {
	if at == (api.Place{}) {
		return tx.setPins(pinKeys(tx.Row(api.Root)), false)
	}
	at.Parent = tx.Row(at.Parent).host()
	s, keys := tx.slot(at), []string{placeKey(pinnedNames, at)}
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
	for key := range tx.tree.placement.pins {
		if id, isObject := strings.CutPrefix(key, pinnedObjects); isObject && tx.Row(idAt(id)).Visible() {
			paths = append(paths, tx.PathOf(tx.Row(idAt(id))))
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

// PathOf spells out where a row is shown.
func (tx *ViewTx) PathOf(row *Row) string {
	if len(row.Spots) == 0 {
		return ""
	}
	return tx.Path(row.Spots[0].Place)
}

// Below visits the regular files at or below an object, with those that they hide.
func (tx *ViewTx) Below(id api.ObjectID, visit func(*Row)) {
	row := tx.Row(id)
	if !row.isDir() {
		ids := []api.ObjectID{id}
		if len(row.Spots) > 0 {
			ids = append(ids, dropID(tx.slot(row.Spots[0].slot()).files, id)...)
		}
		tx.visitFiles(ids, visit)
		return
	}
	for dirs := []api.ObjectID{row.host()}; len(dirs) > 0; dirs = dirs[1:] {
		var files []api.ObjectID
		tx.scanSlots(dirs[0], "", func(_ api.Place, s slot) bool {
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

// Stores reports whether the bytes of all of a row's sides are here.
func (tx *ViewTx) Stores(row *Row) bool {
	return !slices.ContainsFunc(row.Known.Sides(), func(side *api.Content) bool { return !tx.stored(side) })
}

// want leaves a file that is to be kept, and is not stored, for Publish to list.
func (tx *Tx) want(row *Row) {
	if !row.Lacking && !row.Private && !tx.Stores(row) {
		tx.edit(row)
		row.Lacking, tx.tree.placement.grown = true, true
	}
}

// Recheck finds the given files missing again, if they are to be kept and are gone.
func (tx *Tx) Recheck(ids []api.ObjectID) {
	for _, id := range ids {
		tx.pace()
		tx.wantIfKept(tx.Row(id))
	}
}

func (tx *Tx) wantIfKept(row *Row) {
	if tx.Keeps(row) {
		tx.want(row)
	}
}

// followPins runs before each commit. It moves pins along with what has moved, and
// wants whatever has come under one, or under a policy that this replica holds.
func (tx *Tx) followPins() {
	pins := tx.tree.placement.pins
	assigned := tx.tree.OnDemand() && tx.tree.Placement() != nil
	if len(pins) == 0 && !assigned {
		return
	}
	for _, e := range tx.edited { // the rows that want adds have not moved
		row := e.row
		if row.empty() && row.ID() != api.Root {
			tx.setPins(pinKeys(row), false)
		}
		if row.Private || len(row.Spots) == 0 || slices.Equal(row.Spots, e.was.Spots) {
			continue
		}
		if keys := pinKeys(row); slices.ContainsFunc(keys, func(key string) bool { return pins[key] }) && tx.setPins(keys, true) {
			tx.wantNamesakes(row)
		}
		if assigned && row.isDir() && e.was.Visible() || tx.Keeps(row) {
			tx.Below(row.ID(), tx.wantIfKept)
		}
	}
}

// InConflict reports whether a file is at a name that needs a person.
func (tx *ViewTx) InConflict(row *Row) bool {
	return slices.ContainsFunc(row.Spots, func(s Spot) bool { return tx.slot(s.slot()).conflict })
}
