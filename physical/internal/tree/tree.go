// Package tree derives the tree that users see from a replica's records.
//
// It works inside the transaction that changes the records, so a lookup reads two
// keys and derives nothing. Packages fsops, apply and repair change records through
// a Tx; rowstore, view and changes lie below it. None of them has a lock: the caller
// runs one transaction at a time.
package tree

import (
	"io"
	"time"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree/units"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Config is what a Tree works with.
type Config struct {
	Table *kv.Table
	Blobs *blob.Store
	Files view.OpenFiles
	Now   func() time.Time
	// Placer is nil where policies are not to be followed.
	Placer api.Placer

	Rand io.Reader
	// AwaitSaves defers a peer's rename that looks like half of an editor's save. It needs a
	// timer that calls Publish.
	AwaitSaves bool
	// Oversize says that a version's bytes do not fit the disk.
	Oversize func(*api.Content) bool
	// Cached is for view.Tree.
	Cached func(api.BlobID) []byte
	// Notify receives the invalidations of each step of a long transaction.
	Notify func([]api.Change)
	// Batch is how many rows a long transaction changes before it commits them.
	Batch int
}

// Tree is one replica's records and the tree derived from them.
type Tree struct {
	view.Tree
	Config Config
	Saves  saveTracker
	// private mints the stamps of rows that never leave this node.
	private vv.Stamp
	// Paused lists the files whose publishing is deferred for a moment: those with siblings that
	// survived a local removal, and those that a peer moved aside in a save. The pause ends
	// shortly after LastPause, the time of the last such change.
	Paused    map[api.ObjectID]bool
	LastPause time.Time

	Units units.Finder
	// UnitFolders gives, for each folder of a unit that does not show all that is known, all the
	// unit's folders. It is nil from a merge until Publish has looked.
	UnitFolders map[api.ObjectID][]api.ObjectID
	// DefersFiles says that Publish has deferred some outside those units. They may be in others.
	DefersFiles bool
	// Disputed lists the folders of each unit in which Publish last found a conflict.
	Disputed [][]api.ObjectID

	// SuperJournals lists the latest transactions over attached databases.
	SuperJournals []*SuperJournal
	// InDispute has the pending rows of units with several sides. Work on them needs no Publish.
	InDispute map[api.ObjectID]bool
	// Forks gives, for the folder of a unit with several sides, a vector beyond which all its changed
	// rows are pending.
	Forks map[api.ObjectID]vv.Vector
}

// Open reads a replica's counters and members. An empty table is a new replica.
func Open(config Config) (*Tree, error) {
	t := &Tree{Config: config, Paused: map[api.ObjectID]bool{}}
	t.Table, t.Now, t.Blobs, t.Files, t.Placer = config.Table, config.Now, config.Blobs, config.Files, config.Placer
	t.Cached = config.Cached
	return t, t.Load()
}

// EndPauses lets the next Publish show the paused files.
func (t *Tree) EndPauses() { clear(t.Paused) }
