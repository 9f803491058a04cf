package tree

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/kv"
	"ficus/vv"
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

type txState struct {
	ViewTx
	tree *Tree

	dirty         dirtySet
	events        eventLog
	invalidations invalidations
	result        Result
}

// Result says what a committed transaction did.
type Result struct {
	Changes []api.Change
	// Unlinked lists the files that lost their last name to a local operation.
	Unlinked []Handle
	Pending  bool // it left work for Publish
	Logged   bool
}

// Begin starts a transaction, which must end in Commit or Abort.
func (t *Tree) Begin(options Options) *Tx {
	state := &txState{ViewTx: t.begin(options.Time), tree: t}
	state.events = eventLog{tx: &state.ViewTx, skipEdits: options.Unlogged}
	state.invalidations = invalidations{tx: &state.ViewTx, all: options.Source != FromKernel}
	return &Tx{state, options.Source}
}

// As returns the same transaction, for a step whose changes have another source.
func (tx *Tx) As(source Source) *Tx { return &Tx{tx.txState, source} }

// Commit makes the changes visible, to be made durable with the next group. The
// Result also covers what a long transaction had committed before it failed.
func (tx *Tx) Commit() (Result, error) {
	tx.commit()
	tx.Abort()
	tx.result.Changes, tx.result.Logged = tx.invalidations.take(), tx.events.wrote
	return tx.result, tx.err
}

// commitIfLarge bounds the memory of a long transaction, by committing what it has done.
// No *Row may be held across it.
func (tx *Tx) commitIfLarge() {
	if len(tx.edited) >= tx.tree.config.Batch {
		tx.commitStep()
	}
	tx.trimCache()
}

// commitStep commits, and lets go of all that would grow with a long transaction.
func (tx *Tx) commitStep() {
	if tx.commit(); tx.err != nil {
		return
	}
	tx.releaseBlobs()
	if changes := tx.invalidations.take(); len(changes) > 0 {
		tx.tree.config.Notify(changes)
	}
}

// commit derives what is left to derive, logs the changes and stores them.
func (tx *Tx) commit() {
	tx.resolveNames()
	tx.followPins()
	tx.events.record()
	tx.invalidations.record()
	tx.notePending()
	rulesChanged := tx.editedRules()
	if tx.flush(); tx.err == nil && rulesChanged {
		before := tx.tree.Placement()
		tx.loadMembers()
		tx.result.Pending = tx.result.Pending || before != nil || tx.tree.Placement() != nil
	}
}

// editedRules reports whether a member or the ledger has changed.
func (tx *Tx) editedRules() bool {
	return slices.ContainsFunc(tx.edited, func(e *rowEdit) bool { return outsideTree(e.row.kind()) })
}

// notePending finds the changes that leave work for Publish.
func (tx *Tx) notePending() {
	hasLocals := tx.locals > 0 || slices.ContainsFunc(tx.edited, func(e *rowEdit) bool { return e.row.Local })
	for _, e := range tx.edited {
		row, was := e.row, &e.was
		if hasLocals && mayShareLocals(row, was) {
			tx.recheckLocals, tx.result.Pending = true, true
		}
		// A peer's entry must not show in a local folder until some later Publish.
		tx.tree.pins.needsPublish = tx.tree.pins.needsPublish || row.revivedByPeer() && !was.revivedByPeer()
		tx.result.Pending = tx.result.Pending || row.isPending()
	}
}

// mayShareLocals reports whether a change can take local files out of their pattern: a shared
// folder has moved, or git has made a name by which its repository is recognised.
func mayShareLocals(row, was *Row) bool {
	moved := !slices.Equal(was.Dentries, row.Dentries)
	return row.isDir() && !row.Local && was.Visible() && row.Visible() && (was.Local || moved) ||
		moved && len(row.Dentries) > 0 && slices.Contains(repositoryNames, row.Dentries[0].Place.Name)
}

// putBucket replaces was, the bucket's present value.
func (tx *Tx) putBucket(at api.Place, was, s bucket) {
	if !tx.storeBucket(at, was, s) {
		return
	}
	for _, alias := range []string{was.alias, s.alias} {
		if alias != "" {
			tx.invalidations.name(api.Place{Parent: at.Parent, Name: alias})
		}
	}
}

// ViewTx reads the tree that users see.
type ViewTx struct {
	rowTx
	tree    *viewTree
	session *blob.Session
}

// Read starts a transaction that changes nothing. It must end in Abort.
func (t *viewTree) Read() *ViewTx { return new(t.begin(0)) }

func (t *viewTree) begin(now api.Time) ViewTx { return ViewTx{rowTx: t.rowStore.begin(now), tree: t} }

// View returns the reading part of a transaction that embeds this one.
func (tx *ViewTx) View() *ViewTx { return tx }

// blobs keeps whatever the transaction finds stored from being swept.
func (tx *ViewTx) blobs() *blob.Session {
	if tx.session == nil {
		tx.session = tx.tree.Blobs.Begin()
	}
	return tx.session
}

// releaseBlobs lets sweeps have what the transaction has looked at so far.
func (tx *ViewTx) releaseBlobs() {
	if tx.session != nil {
		tx.session.Reset()
	}
}

// Abort undoes whatever was not committed. It is harmless after Commit.
func (tx *ViewTx) Abort() {
	tx.rowTx.Abort()
	if tx.session != nil {
		tx.session.Close()
		tx.session = nil
	}
}

// rowTx reads and writes rows. The first failure of the store sticks: later reads see
// nothing, and the commit reports it. So the code between need not check.
type rowTx struct {
	replicaState
	store *rowStore
	kv    *kv.Tx
	err   error
	now   api.Time

	edits       map[api.ObjectID]*rowEdit
	edited      []*rowEdit
	bucketEdits map[api.Place]*bucketEdit
}

// rowEdit is a changed row and what it was.
type rowEdit struct {
	row *Row
	was Row
	// timeLogged says that an event has the modification time that it had.
	timeLogged bool
}

// begin dates the transaction's changes, or with zero leaves that to the clock.
func (s *rowStore) begin(now api.Time) rowTx {
	s.cache.trim()
	return rowTx{replicaState: s.replicaState, store: s, kv: s.Table.Begin(), now: now}
}

// trimCache bounds the memory of a long scan. No *Row may be changed after it.
func (tx *rowTx) trimCache() { tx.store.cache.trim() }

// Err returns the first failure, if there was one.
func (tx *rowTx) Err() error { return tx.err }

func (tx *rowTx) fail(err error) {
	if tx.err == nil {
		tx.err = err
	}
}

// Table gives the caller's own keys the transaction's atomicity.
func (tx *rowTx) Table() *kv.Tx { return tx.kv }

// time is the same for all of a transaction.
func (tx *rowTx) time() api.Time {
	if tx.now == 0 {
		tx.now = api.TimeOf(tx.store.Now())
	}
	return tx.now
}

func (tx *rowTx) get(key string) []byte { return tx.read(tx.kv, key) }

// committed is get for rows and buckets, whose changes the transaction has at hand.
func (tx *rowTx) committed(key string) []byte { return tx.read(tx.store.Table, key) }

func (tx *rowTx) read(from kv.Reader, key string) []byte {
	if tx.err != nil {
		return nil
	}
	value, _, err := from.Get(key)
	tx.fail(err)
	return value
}

// encoder starts a value, which set then stores.
func (tx *rowTx) encoder() *api.Encoder {
	e := &tx.store.scratch
	e.Message = e.Message[:0]
	return e
}

func (tx *rowTx) set(key string) { tx.kv.Set(key, tx.store.scratch.Message) }

func (tx *rowTx) scan(prefix, from string, visit func(key string, value []byte) bool) {
	if tx.err == nil {
		tx.fail(tx.kv.Scan(prefix, from, func(key string, value []byte) bool { return visit(key, value) && tx.err == nil }))
	}
}

// Row returns an object's row, blank if nothing is stored. It must not be
// changed before a call to edit, nor kept past the transaction.
func (tx *rowTx) Row(id api.ObjectID) *Row {
	if e := tx.edits[id]; e != nil {
		return e.row
	}
	if row := tx.store.cache.get(id); row != nil {
		return row
	}
	row := blankRow(id)
	if value := tx.committed(keyOf(rowPrefix, id, "")); value != nil {
		stored, err := decodeRow(value)
		if tx.fail(err); err == nil {
			row = stored
		}
	}
	if tx.err == nil {
		tx.store.cache.put(row)
	}
	return row
}

// newRow is Row for an id that was just minted, which spares the lookup.
func (tx *rowTx) newRow(id api.ObjectID, kind api.Kind) *Row {
	row := blankRow(id)
	tx.store.cache.put(row)
	tx.edit(row)
	row.Known.Kind, row.Known.Born = kind, tx.time()
	return row
}

func (tx *rowTx) edit(row *Row) {
	if tx.edits[row.ID()] != nil {
		return
	}
	if tx.edits == nil {
		tx.edits = map[api.ObjectID]*rowEdit{}
	}
	e := &rowEdit{row: row, was: *row}
	tx.edits[row.ID()] = e
	tx.edited = append(tx.edited, e)
}

// indexed lists the rows in an index, this transaction's changes included.
func (tx *rowTx) indexed(in index) []api.ObjectID {
	var ids []api.ObjectID
	tx.scan(in.prefix, "", func(key string, _ []byte) bool {
		if id := idAt(key[1:]); tx.edits[id] == nil {
			ids = append(ids, id)
		}
		return true
	})
	for _, e := range tx.edited {
		if in.has(e.row) {
			ids = append(ids, e.row.ID())
		}
	}
	slices.SortFunc(ids, api.ObjectID.Compare)
	return ids
}

// Abort undoes whatever was not committed. It is harmless after Commit.
func (tx *rowTx) Abort() {
	for _, e := range tx.edited {
		tx.store.cache.forget(e.row.ID())
	}
	tx.edits, tx.edited = nil, nil
}

// flush commits the changes so far. The transaction can go on.
func (tx *rowTx) flush() {
	for _, e := range tx.edited {
		tx.storeRow(e)
	}
	tx.storeState()
	if tx.err == nil {
		tx.err = tx.kv.Commit()
	}
	if tx.err != nil {
		return
	}
	for _, e := range tx.edited {
		if e.row.isEmpty() {
			tx.store.cache.forget(e.row.ID())
		} else {
			tx.store.cache.put(e.row)
		}
	}
	for at, e := range tx.bucketEdits {
		tx.store.cache.putBucket(at, e.bucket)
	}
	tx.store.replicaState = tx.replicaState
	tx.edits, tx.edited, tx.bucketEdits = nil, nil, nil
}

func (tx *rowTx) storeState() {
	if tx.counters != tx.store.counters {
		tx.encode(tx.encoder())
		tx.set(metaKey)
	}
	if !tx.knowledge.Equal(tx.store.knowledge) {
		tx.kv.Set(knowledgeKey, vv.EncodeStamps(tx.knowledge))
	}
	if !tx.collected.Equal(tx.store.collected) {
		tx.kv.Set(collectedKey, vv.EncodeStamps(tx.collected))
	}
}

// storeRow writes a row and keeps the indexes and counts in step with it.
func (tx *rowTx) storeRow(e *rowEdit) {
	row, was, id := e.row, &e.was, e.row.ID()
	if !row.isEmpty() {
		row.encode(tx.encoder())
		tx.set(keyOf(rowPrefix, id, ""))
	} else if !was.isEmpty() {
		tx.kv.Delete(keyOf(rowPrefix, id, ""))
	}
	before, after := was.heads(), row.heads()
	for _, stamp := range before {
		if after.Get(stamp.Writer) != stamp.Counter {
			tx.kv.Delete(stampKey(stamp, id))
		}
	}
	for _, stamp := range after {
		if before.Get(stamp.Writer) != stamp.Counter {
			tx.kv.Add(stampKey(stamp, id))
		}
	}
	for _, in := range rowIndexes {
		if had, has := in.has(was), in.has(row); had != has {
			tx.flag(keyOf(in.prefix, id, ""), had, has)
		}
	}
	tx.countRow(was, -1)
	tx.countRow(row, +1)
}

// flag keeps a key that has no value in step with a fact.
func (tx *rowTx) flag(key string, was, is bool) {
	if is && !was {
		tx.kv.Add(key)
	} else if was && !is {
		tx.kv.Delete(key)
	}
}

func boolToInt(yes bool) int64 {
	if yes {
		return 1
	}
	return 0
}

// IDs lists every object that has a row.
func (tx *rowTx) IDs() []api.ObjectID { return tx.indexed(allRows) }
