package tree

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/changes"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/units"
	"ficus/physical/internal/tree/view"
)

// Source says where the changes of a transaction come from.
type Source uint8

const (
	// FromKernel is a call on a mount. The kernel knows which entries it asked to change,
	// so only the others are reported to it.
	FromKernel Source = iota
	// FromCommand is an edit that bypasses the mount. All that it changes is reported.
	FromCommand
	// FromVersions is FromCommand for whole versions that replace what is shown, as in a
	// merge, a resolution or a restore. A database then brings its own sidecar files.
	FromVersions
)

// Options are fixed when a transaction begins.
type Options struct {
	Source Source
	// Unlogged keeps the changes out of the log, and so out of history.
	Unlogged bool
	// Time dates changes that were made a little earlier. Zero means now.
	Time api.Time
}

// Tx is a transaction that may change the tree.
type Tx struct {
	*txState
	source Source
}

// txState is the part of a Tx that As shares.
type txState struct {
	view.Tx
	Tree *Tree

	Dirty         dirtySet
	Events        changes.Log
	Invalidations changes.Invalidations
	Result        Result
}

// Result says what a committed transaction did.
type Result struct {
	Changes []api.Change // what the kernel must invalidate
	// Unlinked lists the files that lost their last name to a local operation.
	Unlinked []Handle
	Pending  bool // it left work for Publish
	Logged   bool // it added events to the log
}

// Begin starts a transaction, which must end in Commit or Abort.
func (t *Tree) Begin(options Options) *Tx {
	state := &txState{Tx: t.BeginView(options.Time), Tree: t}
	state.Events = changes.Log{Tx: &state.Tx, SkipEdits: options.Unlogged}
	state.Invalidations = changes.Invalidations{Tx: &state.Tx, All: options.Source != FromKernel}
	return &Tx{state, options.Source}
}

// As returns the same transaction, for a step whose changes have another source.
func (tx *Tx) As(source Source) *Tx { return &Tx{tx.txState, source} }

// Commit makes the changes visible, to be made durable with the next group. The
// Result also covers what a long transaction had committed before it failed.
func (tx *Tx) Commit() (Result, error) {
	tx.DeriveAndFlush()
	tx.Abort()
	tx.Result.Changes, tx.Result.Logged = tx.Invalidations.Take(), tx.Events.Wrote
	return tx.Result, tx.Err
}

// CommitIfLarge bounds the memory of a long transaction, by committing what it has done.
// No *Row may be held across it.
func (tx *Tx) CommitIfLarge() {
	if len(tx.Edited) >= tx.Tree.Config.Batch {
		tx.CommitStep()
	}
	tx.TrimCache()
}

// CommitStep commits the work so far, and releases the blobs and invalidations that would
// otherwise pile up in a long transaction.
func (tx *Tx) CommitStep() {
	if tx.DeriveAndFlush(); tx.Err != nil {
		return
	}
	tx.ReleaseBlobs()
	if changes := tx.Invalidations.Take(); len(changes) > 0 {
		tx.Tree.Config.Notify(changes)
	}
}

// DeriveAndFlush resolves dirty names, logs the changes and stores them. The transaction can go on.
func (tx *Tx) DeriveAndFlush() {
	tx.ResolveNames()
	tx.advanceHeads()
	tx.followPins()
	tx.Events.Record()
	tx.Invalidations.Record()
	tx.notePending()
	rulesChanged := tx.EditedRules()
	if tx.Flush(); tx.Err == nil && rulesChanged {
		before := tx.Tree.Placement()
		tx.LoadMembers()
		tx.Result.Pending = tx.Result.Pending || before != nil || tx.Tree.Placement() != nil
	}
}

// EditedRules reports whether a member or the ledger has changed.
func (tx *Tx) EditedRules() bool {
	return slices.ContainsFunc(tx.Edited, func(e *rowstore.RowEdit) bool { return OutsideTree(e.Row.Kind()) })
}

// notePending finds the changes that leave work for Publish.
func (tx *Tx) notePending() {
	hasLocals := tx.Locals > 0 || slices.ContainsFunc(tx.Edited, func(e *rowstore.RowEdit) bool { return e.Row.Local })
	for _, e := range tx.Edited {
		row, was := e.Row, &e.Was
		if hasLocals && mayShareLocals(row, was) {
			tx.RecheckLocals, tx.Result.Pending = true, true
		}
		// Publish must run at once, so that a peer's entry is not left showing in a local folder.
		tx.Tree.PinState.NeedsPublish = tx.Tree.PinState.NeedsPublish || row.RevivedByPeer() && !was.RevivedByPeer()
		tx.Result.Pending = tx.Result.Pending || tx.AwaitsPublish(row) || tx.Tree.UnitFolders[row.ID()] != nil && !slices.Equal(row.Dentries, was.Dentries)
	}
}

// mayShareLocals reports whether a change can take local files out of their pattern: a shared
// folder has moved, or git has made a name by which its repository is recognised.
func mayShareLocals(row, was *rowstore.Row) bool {
	moved := !slices.Equal(was.Dentries, row.Dentries)
	return row.IsDir() && !row.Local && was.Visible() && row.Visible() && (was.Local || moved) ||
		moved && len(row.Dentries) > 0 && slices.Contains(view.RepositoryNames, row.Dentries[0].Place.Name)
}

// OutsideTree reports whether objects of a kind have no place, and are never deferred.
func OutsideTree(kind api.Kind) bool { return kind == api.KindMember || kind == api.KindLedger }

// Abort undoes whatever was not committed. It is harmless after Commit.
func (tx *Tx) Abort() {
	if len(tx.Edited) > 0 {
		tx.Tree.Units = units.Finder{} // it may have seen those changes
	}
	tx.Tx.Abort()
}

// AwaitsPublish reports whether a Publish could do anything for a row.
func (tx *Tx) AwaitsPublish(row *rowstore.Row) bool {
	return row.IsPending() && (!tx.Tree.InDispute[row.ID()] || row.Draft != nil || row.Private || tx.Tree.Paused[row.ID()])
}
