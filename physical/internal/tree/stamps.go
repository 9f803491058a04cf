package tree

import (
	"encoding/binary"
	"fmt"
	"io"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// Stamp mints the next local stamp. The first write of a run also mints a new writer.
func (tx *Tx) Stamp() vv.Stamp {
	if tx.Writer == 0 {
		var err error
		tx.Writer, err = tx.Tree.MintWriter()
		tx.Fail(err)
		tx.StoredKnowledge = tx.Knowledge()
		tx.Last = vv.Stamp{Writer: tx.Writer}
	}
	tx.Last.Counter++
	return tx.Last
}

// Origin stamps a change to a shared record. It fails the transaction on a read-only replica.
func (tx *Tx) Origin() api.Origin {
	tx.Fail(tx.Tree.Writable())
	return api.Origin{Stamp: tx.Stamp(), Author: tx.Self, Time: tx.Time()}
}

// PrivateOrigin stamps a change that no other node will hear of.
func (tx *Tx) PrivateOrigin() api.Origin {
	private := &tx.Tree.private
	if private.Writer == 0 {
		var err error
		private.Writer, err = tx.Tree.MintWriter()
		tx.Fail(err)
	}
	private.Counter++
	return api.Origin{Stamp: *private, Author: tx.Self, Time: tx.Time()}
}

// OriginFor stamps a change to a row, privately if the row is private.
func (tx *Tx) OriginFor(row *rowstore.Row) api.Origin {
	if row.Private {
		return tx.PrivateOrigin()
	}
	return tx.Origin()
}

// Rank returns the rank of a move: the number of updates that this replica knows of. An
// operation takes it once, and gives the same rank to every record that it moves.
func (tx *Tx) Rank() api.Rank { return api.Rank(tx.Knowledge().Sum()) }

// MintWriter returns a random writer id outside the reserved range.
func (t *Tree) MintWriter() (vv.Writer, error) {
	var random [8]byte
	if _, err := io.ReadFull(t.Config.Rand, random[:]); err != nil {
		return 0, fmt.Errorf("mint a writer id: %w", err)
	}
	return max(vv.Writer(binary.BigEndian.Uint64(random[:])), api.FirstWriter), nil
}
