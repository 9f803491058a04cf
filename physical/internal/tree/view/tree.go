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
	// State says how the given generation of a file is held.
	State(id api.ObjectID, generation api.Generation) OpenState
	// Extend offers the readers of a generation a newer content. It reports
	// whether that only appends, so that the generation goes on.
	Extend(id api.ObjectID, generation api.Generation, next api.Content) bool
}

// OpenState describes the handles on a file.
type OpenState struct {
	Open, Writing bool
	// Busy means that the file has unsealed writes, a lock or a writable
	// mapping, so that all openers must stay on this version.
	Busy bool
}

// Tree is what reading the tree needs beside the rows.
type Tree struct {
	rowstore.Store
	Blobs  *blob.Store
	Files  OpenFiles
	Placer api.Placer

	members atomic.Pointer[[]api.Member]
	rules   atomic.Pointer[rules]
	// PinState changes at once, as a pin too many or too few loses nothing.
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

func (tx *Tx) OpenState(row *rowstore.Row) OpenState {
	return tx.Tree.Files.State(row.ID(), row.Generation)
}

// Tx reads the tree that users see.
type Tx struct {
	rowstore.Tx
	Tree    *Tree
	session *blob.Session
}

// Read starts a transaction that changes nothing. It must end in Abort.
func (t *Tree) Read() *Tx { return new(t.BeginView(0)) }

// BeginView starts the reading part of a transaction, dated as rowstore.Store.Begin says.
func (t *Tree) BeginView(now api.Time) Tx { return Tx{Tx: t.Store.Begin(now), Tree: t} }

// View returns the reading part of a transaction that embeds this one.
func (tx *Tx) View() *Tx { return tx }

// Blobs keeps whatever the transaction finds stored from being swept.
func (tx *Tx) Blobs() *blob.Session {
	if tx.session == nil {
		tx.session = tx.Tree.Blobs.Begin()
	}
	return tx.session
}

// ReleaseBlobs lets sweeps have what the transaction has looked at so far.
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
