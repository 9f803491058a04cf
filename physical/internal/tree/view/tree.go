// Package view reads the tree that users see: names, attributes, conflicts, members,
// policies and pins. It changes nothing.
package view

import (
	"sync/atomic"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/tree/rowstore"
)

// OpenFiles tells the tree what programs are doing with files.
type OpenFiles interface {
	// State describes the handles on one generation of a file.
	State(id api.ObjectID, generation api.Generation) OpenState
	// Extend offers a newer content to the readers of a generation. It reports whether next only
	// appends to what they have, in which case the generation continues.
	Extend(id api.ObjectID, generation api.Generation, next api.Content) bool
	// Writing lists the files that are open for writing.
	Writing() []api.ObjectID
}

// OpenState describes the handles on a file.
type OpenState struct {
	Open, Writing bool
	// Busy means that the file has unsealed writes, a lock or a writable
	// mapping, so that all openers must stay on this version.
	Busy bool
	// Unsealed means that it has writes which are not in its row yet.
	Unsealed bool
	// Committed means that it is a database, and has made a version since it was opened.
	Committed bool
}

// Tree is the row store, with the rest of the state that reading the tree needs.
type Tree struct {
	rowstore.Store
	Blobs  *blob.Store
	Files  OpenFiles
	Placer api.Placer
	// Cached returns a blob that was fetched and not stored, or nil. It may itself be nil.
	Cached func(api.BlobID) []byte

	members atomic.Pointer[[]api.Member]
	rules   atomic.Pointer[rules]
	// PinState is not rolled back with a transaction, as a pin too many or too few loses no data.
	PinState pinState
}

// Load reads the counters, the members and the pins. An empty table is a new replica.
func (t *Tree) Load() (err error) {
	if t.ReplicaState, err = rowstore.ReadState(t.Table); err != nil {
		return err
	}
	tx := t.Read()
	defer tx.Abort()
	tx.LoadMembers()
	tx.loadPins()
	return tx.Err
}

// Tx reads the tree that users see.
type Tx struct {
	rowstore.Tx
	Tree    *Tree
	session *blob.Session
}

// IsStored reports whether all the bytes of c are here.
func (tx *Tx) IsStored(c *api.Content) bool {
	for _, ref := range c.Refs() {
		if ref.IsHole() {
			continue
		}
		has, err := tx.Blobs().Has(ref.BlobID)
		if tx.Fail(err); !has {
			return false
		}
	}
	return true
}

// OpenState describes the handles on a row's current generation.
func (tx *Tx) OpenState(row *rowstore.Row) OpenState {
	return tx.Tree.Files.State(row.ID(), row.Generation)
}

// Read starts a transaction that changes nothing. It must end in Abort.
func (t *Tree) Read() *Tx { return new(t.BeginView(0)) }

// BeginView starts the reading part of a transaction, dated as rowstore.Store.Begin says.
func (t *Tree) BeginView(now api.Time) Tx { return Tx{Tx: t.Begin(now), Tree: t} }

// View returns the reading part of a transaction that embeds this one.
func (tx *Tx) View() *Tx { return tx }

// Blobs returns the transaction's blob session, which keeps the blobs it finds from being swept.
func (tx *Tx) Blobs() *blob.Session {
	if tx.session == nil {
		tx.session = tx.Tree.Blobs.Begin()
	}
	return tx.session
}

// ReleaseBlobs lets the blobs that the transaction has used so far be swept again.
func (tx *Tx) ReleaseBlobs() {
	if tx.session != nil {
		tx.session.Reset()
	}
}

// Abort undoes whatever was not committed. It is harmless after Commit.
func (tx *Tx) Abort() {
	tx.Tx.Abort()
	if tx.session != nil {
		tx.session.Close()
		tx.session = nil
	}
}
