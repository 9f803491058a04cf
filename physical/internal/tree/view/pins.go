package view

import (
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// This file decides which files a replica must store. A pin is set both on an object, so that
// it follows a rename, and on its name, so that it passes to a file saved over that name.

// These keys are among the settings, so a rebuild keeps them.
const (
	OnDemandKey   = "xtree/on-demand"
	pinPrefix     = "xtree/pin/"
	PinnedObjects = pinPrefix + "o" // + id
	PinnedNames   = pinPrefix + "n" // + folder id + name
)

// pinState caches the pins and the on-demand flag, for MustStore.
type pinState struct {
	OnDemand bool
	Keys     map[string]bool // the table keys of all pins
	// PolicyDigest caches the value of apply's policyDigestKey. It is nil until that is read.
	PolicyDigest *string
	// NeedsPublish says that a transaction has left new work for Publish, such as files to fetch.
	NeedsPublish bool
}

func (tx *Tx) loadPins() {
	p := &tx.Tree.PinState
	p.OnDemand, p.Keys = tx.Get(OnDemandKey) != nil, map[string]bool{}
	tx.Scan(pinPrefix, "", func(key string, _ []byte) bool {
		p.Keys[key] = true
		return true
	})
}

// OnDemand reports whether the replica stores only what MustStore says.
func (t *Tree) OnDemand() bool { return t.PinState.OnDemand }

// TakeNeedsPublish reports whether another Publish would find new work, and clears the flag.
func (t *Tree) TakeNeedsPublish() bool {
	grown := t.PinState.NeedsPublish
	t.PinState.NeedsPublish = false
	return grown
}

// MustStore decides whether this replica must store an object's bytes. Fetching, deferral and
// eviction all follow it. Code that makes it true of more objects must call
// tree.Tx.MarkLackingIfNeeded for them.
func (tx *Tx) MustStore(row *rowstore.Row) bool {
	return !tx.Tree.PinState.OnDemand || row.Private || tx.UnderPin(row) || tx.Rule(row).Keep || tx.DescribesUnit(row)
}

// DescribesUnit reports whether every replica needs a file's bytes to keep a unit whole.
func (tx *Tx) DescribesUnit(row *rowstore.Row) bool {
	return tx.listsTrackedFiles(row) || isManifest(row)
}

// isManifest reports whether a row is named as a LevelDB's manifest. Without the last one, a
// replica cannot tell whether a program only opened the database.
func isManifest(row *rowstore.Row) bool {
	return row.Kind() == api.KindFile && slices.ContainsFunc(row.Known.Names, func(n api.Name) bool {
		number, found := strings.CutPrefix(n.Place.Name, "MANIFEST-")
		return found && len(number) >= 6 && strings.Trim(number, "0123456789") == ""
	})
}

// IsGitMetadata reports whether a file of this name may say which others belong to a repository.
func IsGitMetadata(name string) bool {
	return name == "index" || name == ".git" || strings.HasPrefix(name, "sharedindex.")
}

// listsTrackedFiles reports whether a row is git's index, or a .git file that leads to one. No
// replica can tell a repository's files from others without those.
func (tx *Tx) listsTrackedFiles(row *rowstore.Row) bool {
	// A submodule's index lies a few folders below .git.
	const maxDepth = 8
	if row.Kind() != api.KindFile || !slices.ContainsFunc(row.Known.Names, func(n api.Name) bool { return IsGitMetadata(n.Place.Name) }) {
		return false
	}
	for depth := 0; depth < maxDepth && len(row.Known.Names) > 0; depth++ {
		at := row.Known.Links()[0].Place
		if at.Name == ".git" || at.Name == "worktrees" && depth == 2 {
			return true
		}
		row = tx.Row(at.Parent)
	}
	return false
}

// UnderPin reports whether a pin covers a row, at a name that it has or is about to have.
func (tx *Tx) UnderPin(row *rowstore.Row) bool {
	pins := tx.Tree.PinState.Keys
	return len(pins) > 0 && (pins[PinnedObjects+rowstore.IDKey(row.ID())] || slices.ContainsFunc(row.Dentries, func(s rowstore.Dentry) bool { return tx.pinnedAt(s.Place) }) ||
		row.Published != nil && slices.ContainsFunc(row.Known.Claims(), func(c api.Claim) bool { return tx.pinnedAt(c.Place) }))
}

// Pinned reports whether a shared file is under a pin on an on-demand replica.
func (tx *Tx) Pinned(row *rowstore.Row) bool {
	return tx.Tree.OnDemand() && !row.Private && tx.UnderPin(row)
}

// pinnedAt reports whether there is a pin on a name, or on a folder above it.
func (tx *Tx) pinnedAt(at api.Place) bool {
	for pins := tx.Tree.PinState.Keys; ; {
		dir := tx.Row(tx.Row(at.Parent).HostID())
		if at.Parent = dir.ID(); pins[rowstore.PlaceKey(PinnedNames, at)] || pins[PinnedObjects+rowstore.IDKey(dir.ID())] {
			return true
		}
		if len(dir.Dentries) == 0 {
			return false
		}
		at = dir.Dentries[0].Place
	}
}

// Pins lists the paths of the pinned objects that are shown. The root's is empty.
func (tx *Tx) Pins() (paths []string) {
	for key := range tx.Tree.PinState.Keys {
		if id, isObject := strings.CutPrefix(key, PinnedObjects); isObject && tx.Row(rowstore.ParseID(id)).Visible() {
			paths = append(paths, tx.PathOf(tx.Row(rowstore.ParseID(id))))
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

// StoresAll reports whether the bytes of all of a row's siblings are here.
func (tx *Tx) StoresAll(row *rowstore.Row) bool {
	return !slices.ContainsFunc(row.Known.Siblings(), func(side *api.Content) bool { return !tx.IsStored(side) })
}

// Unpublished visits each row that has deferred versions or lacks bytes, with the origins of
// the versions concerned.
func (tx *Tx) Unpublished(visit func(*rowstore.Row, []api.Origin)) {
	for _, id := range tx.Indexed(rowstore.PendingRows) {
		row := tx.Row(id)
		var origins []api.Origin
		if row.Published != nil && !row.Private {
			news := row.Known.Without(*row.Published)
			origins = slices.Collect(news.Origins)
		}
		for _, side := range row.Known.Siblings() {
			if row.Lacking && !tx.IsStored(side) {
				origins = append(origins, side.Origin)
			}
		}
		if tx.TrimCache(); len(origins) > 0 {
			visit(row, origins)
		}
	}
}
