package tree

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// BecomeOnDemand makes a new replica on-demand: it will store only what MustStore says.
func (tx *Tx) BecomeOnDemand() {
	tx.KV.Set(view.OnDemandKey, []byte{1})
	tx.Tree.PinState.OnDemand = true
}

func pinKeys(row *rowstore.Row) []string {
	keys := []string{view.PinnedObjects + rowstore.IDKey(row.ID())}
	for _, dentry := range row.Dentries {
		keys = append(keys, rowstore.PlaceKey(view.PinnedNames, dentry.BucketKey()))
	}
	return keys
}

func (tx *Tx) setPins(keys []string, pinned bool) (changed bool) {
	pins := tx.Tree.PinState.Keys
	for _, key := range keys {
		if pins[key] == pinned {
			continue
		}
		if changed = true; pinned {
			pins[key] = true
			tx.KV.Set(key, []byte{1})
		} else {
			delete(pins, key)
			tx.KV.Delete(key)
		}
	}
	return changed
}

// Pin makes the replica store an object and everything below it, now or later.
func (tx *Tx) Pin(id api.ObjectID) {
	tx.setPins(pinKeys(tx.Row(id)), true)
	tx.markNamesakesLacking(tx.Row(id))
	tx.WalkFiles(id, tx.markLacking)
}

// markNamesakesLacking marks for fetching the other objects that claim one of a row's names,
// since a pin on the name covers them too: hidden files, or a folder that the row clashes
// with.
func (tx *Tx) markNamesakesLacking(row *rowstore.Row) {
	for _, dentry := range row.Dentries {
		s := tx.Bucket(dentry.BucketKey())
		for _, id := range rowstore.DropID(s.Claimants(), row.ID()) {
			tx.WalkFiles(id, tx.MarkLackingIfNeeded)
		}
	}
}

// Unpin removes the pins from a name and from every object that claims it. The zero place
// means the root. It reports whether there were any pins.
func (tx *Tx) Unpin(at api.Place) bool {
	if at == (api.Place{}) {
		return tx.setPins(pinKeys(tx.Row(api.Root)), false)
	}
	at.Parent = tx.Row(at.Parent).HostID()
	s, keys := tx.Bucket(at), []string{rowstore.PlaceKey(view.PinnedNames, at)}
	for _, id := range s.Claimants() {
		keys = append(keys, pinKeys(tx.Row(id))...)
	}
	if e, found := tx.FindEntry(at); found {
		keys = append(keys, pinKeys(e.Row)...) // it may be shown under an alias
	}
	return tx.setPins(keys, false)
}

// markLacking flags a shared file whose bytes are not all here, so that Publish lists it as missing.
func (tx *Tx) markLacking(row *rowstore.Row) {
	if !row.Lacking && !row.Private && !tx.StoresAll(row) {
		tx.Edit(row)
		row.Lacking, tx.Tree.PinState.NeedsPublish = true, true
	}
}

// Recheck calls MarkLackingIfNeeded for files whose bytes may have gone.
func (tx *Tx) Recheck(ids []api.ObjectID) {
	for _, id := range ids {
		tx.CommitIfLarge()
		tx.MarkLackingIfNeeded(tx.Row(id))
	}
}

// MarkLackingIfNeeded marks a file for fetching, if it must be stored here and is not.
func (tx *Tx) MarkLackingIfNeeded(row *rowstore.Row) {
	if tx.MustStore(row) {
		tx.markLacking(row)
	}
}

// followPins runs before each commit. It moves pins along with renamed objects, and marks for
// fetching whatever has moved under a pin, or under a policy that this replica stores.
func (tx *Tx) followPins() {
	pins := tx.Tree.PinState.Keys
	assigned := tx.Tree.OnDemand() && tx.Tree.Placement() != nil
	if len(pins) == 0 && !assigned {
		return
	}
	for _, e := range tx.Edited { // rows edited by this loop have not moved, and need no visit
		row := e.Row
		if row.IsEmpty() && row.ID() != api.Root {
			tx.setPins(pinKeys(row), false)
		}
		if row.Private || len(row.Dentries) == 0 || slices.Equal(row.Dentries, e.Was.Dentries) {
			continue
		}
		if keys := pinKeys(row); slices.ContainsFunc(keys, func(key string) bool { return pins[key] }) && tx.setPins(keys, true) {
			tx.markNamesakesLacking(row)
		}
		if assigned && row.IsDir() && e.Was.Visible() || tx.MustStore(row) {
			tx.WalkFiles(row.ID(), tx.MarkLackingIfNeeded)
		}
	}
}
