package tree

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/kv"
	"ficus/vv"
)

// Tx is a transaction. The first failure of the store sticks: later reads see
// nothing, and Commit reports it. So the code between need not check.
type Tx struct {
	state
	tree    *Tree
	kv      *kv.Tx
	session *blob.Session
	err     error
	now     api.Time

	// Outside marks changes that no kernel asked for, so that all are reported.
	Outside bool
	// Foreign marks changes that swap versions in, rather than edit what is shown.
	Foreign bool
	// Quiet marks changes that more will follow at once, so that peers can wait.
	Quiet bool
	// Unlogged keeps the changes out of the log, and so out of history.
	Unlogged bool
	// local marks an operation on local files alone, which writes no shared record.
	local    bool
	locality locality
	// Run is given to the version that the transaction seals. See api.Content.
	Run vv.Stamp

	edits  map[api.ObjectID]*edit
	edited []*edit
	slots  map[api.Place]*slotEdit
	round  round
	notes  []api.Event
	// arrivals are the rest of a merge, which Publish is to take in.
	arrivals Arrivals
	// direct lists the entries that the caller itself asked to change.
	direct []api.Place
	result Result
}

// edit is a changed row and what it was.
type edit struct {
	row *Row
	was Row
	// timeLogged says that an event has the modification time that it had.
	timeLogged bool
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
func (t *Tree) Begin() *Tx {
	t.cache.trim()
	return &Tx{state: t.state, tree: t, kv: t.Table.Begin()}
}

// Err returns the first failure, if there was one.
func (tx *Tx) Err() error { return tx.err }

func (tx *Tx) fail(err error) {
	if tx.err == nil {
		tx.err = err
	}
}

// Table gives the caller's own keys the transaction's atomicity.
func (tx *Tx) Table() *kv.Tx { return tx.kv }

// At dates the transaction's changes, which were made a little earlier.
func (tx *Tx) At(when api.Time) { tx.now = when }

func (tx *Tx) time() api.Time {
	if tx.now == 0 {
		tx.now = api.TimeOf(tx.tree.Now())
	}
	return tx.now
}

// blobs keeps whatever the transaction finds stored from being swept.
func (tx *Tx) blobs() *blob.Session {
	if tx.session == nil {
		tx.session = tx.tree.Blobs.Begin()
	}
	return tx.session
}

func (tx *Tx) get(key string) []byte { return tx.read(tx.kv, key) }

// committed is get for rows and slots, whose changes the transaction has at hand.
func (tx *Tx) committed(key string) []byte { return tx.read(tx.tree.Table, key) }

func (tx *Tx) read(from kv.Reader, key string) []byte {
	if tx.err != nil {
		return nil
	}
	value, _, err := from.Get(key)
	tx.fail(err)
	return value
}

// encoder starts a value, which set then stores.
func (tx *Tx) encoder() *api.Encoder {
	e := &tx.tree.scratch
	e.Message = e.Message[:0]
	return e
}

func (tx *Tx) set(key string) { tx.kv.Set(key, tx.tree.scratch.Message) }

func (tx *Tx) scan(prefix, from string, visit func(key string, value []byte) bool) {
	if tx.err == nil {
		tx.fail(tx.kv.Scan(prefix, from, func(key string, value []byte) bool { return visit(key, value) && tx.err == nil }))
	}
}

// Row returns an object's row, blank if nothing is stored. It must not be
// changed before a call to edit, nor kept past the transaction.
func (tx *Tx) Row(id api.ObjectID) *Row {
	if e := tx.edits[id]; e != nil {
		return e.row
	}
	if row := tx.tree.cache.get(id); row != nil {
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
		tx.tree.cache.put(row)
	}
	return row
}

// newRow is Row for an id that was just minted, which spares the lookup.
func (tx *Tx) newRow(id api.ObjectID, kind api.Kind) *Row {
	row := blankRow(id)
	tx.tree.cache.put(row)
	tx.edit(row)
	row.Known.Kind, row.Known.Born = kind, tx.time()
	return row
}

func (tx *Tx) edit(row *Row) {
	if tx.edits[row.ID()] != nil {
		return
	}
	if tx.edits == nil {
		tx.edits = map[api.ObjectID]*edit{}
	}
	e := &edit{row: row, was: *row}
	tx.edits[row.ID()] = e
	tx.edited = append(tx.edited, e)
}

// indexed lists the rows in an index, this transaction's changes included.
func (tx *Tx) indexed(prefix string, belongs func(*Row) bool) []api.ObjectID {
	var ids []api.ObjectID
	tx.scan(prefix, "", func(key string, _ []byte) bool {
		if id := idAt(key[1:]); tx.edits[id] == nil {
			ids = append(ids, id)
		}
		return true
	})
	for _, e := range tx.edited {
		if belongs(e.row) {
			ids = append(ids, e.row.ID())
		}
	}
	slices.SortFunc(ids, api.ObjectID.Compare)
	return ids
}

// Abort undoes whatever was not committed. It is harmless after Commit.
func (tx *Tx) Abort() {
	for _, e := range tx.edited {
		tx.tree.cache.forget(e.row.ID())
	}
	tx.edits, tx.edited = nil, nil
	if tx.session != nil {
		tx.session.Close()
		tx.session = nil
	}
}

// Commit makes the changes visible, to be made durable with the next group. The
// Result also covers what a long transaction had committed before it failed.
func (tx *Tx) Commit() (Result, error) {
	tx.commit()
	tx.Abort()
	return tx.result, tx.err
}

// pace bounds the memory of a long transaction, by committing what it has done.
// No *Row may be held across it.
func (tx *Tx) pace() {
	if len(tx.edited) >= tx.tree.Batch {
		tx.step()
	}
	tx.tree.cache.trim()
}

// step commits, and lets go of all that would grow with a long transaction.
func (tx *Tx) step() {
	if tx.commit(); tx.err != nil {
		return
	}
	if tx.session != nil {
		tx.session.Reset()
	}
	if tx.tree.Notify != nil && len(tx.result.Changes) > 0 {
		tx.tree.Notify(tx.result.Changes)
		tx.result.Changes = nil
	}
}

func (tx *Tx) commit() {
	tx.settle()
	tx.followPins()
	members := false
	for _, e := range tx.edited {
		tx.logEdit(e)
		tx.announce(e)
		tx.store(e)
		members = members || outsideTree(e.row.kind())
	}
	tx.logFolderTimes()
	tx.announceSlots()
	tx.logNotes()
	tx.storeState()
	if tx.err == nil {
		tx.err = tx.kv.Commit()
	}
	if tx.err != nil {
		return
	}
	for _, e := range tx.edited {
		if e.row.empty() {
			tx.tree.cache.forget(e.row.ID())
		} else {
			tx.tree.cache.put(e.row)
		}
	}
	for at, e := range tx.slots {
		tx.tree.cache.putSlot(at, e.slot)
	}
	tx.tree.state = tx.state
	tx.edits, tx.edited, tx.slots = nil, nil, nil
	if members {
		before := tx.tree.Placement()
		tx.loadMembers()
		tx.result.Pending = tx.result.Pending || before != nil || tx.tree.Placement() != nil
	}
}

func (tx *Tx) storeState() {
	if tx.meta != tx.tree.meta {
		tx.encode(tx.encoder())
		tx.set(metaKey)
	}
	if !tx.knowledge.Equal(tx.tree.knowledge) {
		tx.kv.Set(knowledgeKey, vv.EncodeStamps(tx.knowledge))
	}
	if !tx.collected.Equal(tx.tree.collected) {
		tx.kv.Set(collectedKey, vv.EncodeStamps(tx.collected))
	}
}

// store writes a row and keeps the indexes and counts in step with it.
func (tx *Tx) store(e *edit) {
	row, was, id := e.row, &e.was, e.row.ID()
	if !row.empty() {
		row.encode(tx.encoder())
		tx.set(keyOf(rowPrefix, id, ""))
	} else if !was.empty() {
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
	tx.index(garbagePrefix, id, was.garbage(), row.garbage())
	tx.index(localPrefix, id, was.hostsLocals(), row.hostsLocals())
	if row.isDir() && !row.Local && was.Visible() && row.Visible() && (was.Local || !slices.Equal(was.Spots, row.Spots)) && tx.locals > 0 {
		tx.unsorted, tx.result.Pending = true, true
	}
	// What git made before its folder could be told for a repository is not to stay local.
	if tx.locals > 0 && len(row.Spots) > 0 && slices.Contains(repositoryNames, row.Spots[0].Place.Name) && !slices.Equal(was.Spots, row.Spots) {
		tx.unsorted, tx.result.Pending = true, true
	}
	tx.index(astrayPrefix, id, was.astray(), row.astray())
	if row.graft() != was.graft() {
		tx.index(graftPrefix, id, was.graft(), row.graft())
	}
	tx.index(pendingPrefix, id, was.pending(), row.pending())
	// Or a peer's entry would show in a local folder until the next Publish.
	tx.tree.placement.grown = tx.tree.placement.grown || row.contested() && !was.contested()
	tx.result.Pending = tx.result.Pending || row.pending()
	tx.tally(was, -1)
	tx.tally(row, +1)
}

func (tx *Tx) index(prefix string, id api.ObjectID, was, is bool) {
	if was != is {
		tx.flag(keyOf(prefix, id, ""), was, is)
	}
}

func (tx *Tx) flag(key string, was, is bool) {
	if is && !was {
		tx.kv.Add(key)
	} else if was && !is {
		tx.kv.Delete(key)
	}
}

func count(yes bool) int64 {
	if yes {
		return 1
	}
	return 0
}
