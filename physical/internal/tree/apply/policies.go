package apply

import (
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// policyDigestKey holds the digest of the policies that followPolicies last applied.
const policyDigestKey = "xtree/placed"

// followPolicies ends each Publish, and returns the policies that this replica stores. If the
// policies have changed, it marks their files for fetching, and has local files checked again.
func followPolicies(tx *tree.Tx) (stored []api.PolicyID) {
	if tx.Tree.Placer == nil {
		return nil
	}
	var digest string
	var folders []api.ObjectID
	if placement := tx.Tree.Placement(); placement != nil {
		digest = placement.Digest()
		stored, folders = placement.Held()
	}
	for _, folder := range slices.SortedFunc(maps.Keys(tx.Tree.StrictFolders()), api.ObjectID.Compare) {
		digest += rowstore.IDKey(folder)
	}
	if p := &tx.Tree.PinState; p.PolicyDigest == nil {
		p.PolicyDigest = new(string(tx.Get(policyDigestKey)))
	}
	if digest == *tx.Tree.PinState.PolicyDigest {
		return stored
	}
	for _, folder := range folders {
		if tx.Tree.OnDemand() && tx.Row(folder).Visible() {
			tx.WalkFiles(folder, func(row *rowstore.Row) {
				tx.MarkLackingIfNeeded(row)
				tx.CommitIfLarge()
			})
		}
	}
	tx.RecheckLocals = tx.RecheckLocals || tx.Locals > 0
	tx.KV.Set(policyDigestKey, []byte(digest))
	tx.Tree.PinState.PolicyDigest = nil // read it again next time, in case this commit fails
	return stored
}

// shareFormerLocals shares whatever is local and no longer should be, after a policy has gone
// or a folder has moved. It reports whether some of that must wait for a writer.
func shareFormerLocals(tx *tree.Tx) (waiting bool) {
	if !tx.RecheckLocals || tx.Tree.Placer == nil || tx.Tree.Writable() != nil {
		return false
	}

	for dirs := tx.Indexed(rowstore.FoldersWithLocals); len(dirs) > 0; dirs = dirs[1:] {
		for _, id := range tx.LocalsIn(dirs[0]) {
			tx.CommitIfLarge()
			switch row := tx.Row(id); {
			case !row.Local || slices.ContainsFunc(row.Dentries, func(s rowstore.Dentry) bool { return staysLocal(tx, row, s) }):
			case !row.IsDir() && tx.DatabaseFor(row.Dentries[0].BucketKey()) != nil:
				tx.SetLocal(row, false)
			case tx.OpenState(row).Writing:
				waiting = true
			default:
				if tx.ShareLocal(row); row.IsDir() {
					dirs = append(dirs, id)
				}
			}
		}
	}
	tx.RecheckLocals = waiting
	return waiting
}

// staysLocal reports whether a policy still makes a dentry local. An object that was moved to
// an alias or to lost+found stays local too, since nobody asked for that move.
func staysLocal(tx *tree.Tx, row *rowstore.Row, dentry rowstore.Dentry) bool {
	at := dentry.BucketKey()
	if !tx.Row(at.Parent).Local && view.InStrict(tx.View(), at) {
		return false
	}
	lost := at
	lost.Name, _, _ = strings.Cut(at.Name, view.ConflictInfix)
	return tx.LocalAt(at, row.IsDir()) || lost != at && tx.LocalAt(lost, row.IsDir()) ||
		slices.ContainsFunc(tx.Steps(dentry.Place, false), func(step api.Step) bool { return step.Folder == api.LostAndFound })
}

// forkLocal gives a local object a new id, after a peer has revived the id that it had while
// it was shared. Both objects can then be shown.
func forkLocal(tx *tree.Tx, old *rowstore.Row) {
	published := *old.Published
	published.ID = api.ObjectID(tx.PrivateOrigin().Stamp)
	row := tx.NewRow(published.ID, published.Kind)
	row.Private, row.Local, row.Published, row.Shown, row.StoredBytes, row.Ctime = true, true, &published, old.Shown, old.StoredBytes, old.Ctime
	tx.NewGeneration(row)
	if !row.IsDir() {
		tx.Discard(old)
		tx.PlaceRow(row)
	} else {
		tx.PlaceRow(row)
		for _, id := range tx.LocalsIn(old.ID()) {
			child := tx.Row(id)
			for _, dentry := range slices.DeleteFunc(slices.Clone(child.Dentries), func(s rowstore.Dentry) bool { return s.Place.Parent != old.ID() }) {
				tx.MoveLinks(child, []rowstore.Dentry{dentry}, api.Name{Place: api.Place{Parent: row.ID(), Name: dentry.Place.Name}})
			}
			tx.PlaceRow(child)
		}
		tx.Rehost(old, api.ObjectID{}, nil) // it leaves its union, with the entries that peers gave it
		tx.Discard(old)
		publishRow(tx, old)
		tx.PlaceFolders([]*rowstore.Row{old})
	}
	tx.ResolveNames()
	tx.Tree.PinState.NeedsPublish = true
}
