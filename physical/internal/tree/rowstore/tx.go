package rowstore

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/vv"
)

// Tx reads and writes rows. It keeps the store's first error in Err: later reads return
// nothing, and the commit fails. So callers need not check each step.
type Tx struct {
	ReplicaState
	store *Store
	KV    *kv.Tx
	Err   error
	now   api.Time

	Edits       map[api.ObjectID]*RowEdit
	Edited      []*RowEdit // the values of Edits, in order of first edit
	BucketEdits map[api.Place]*bucketEdit
}

// RowEdit is a changed row, and a copy of it from before the change.
type RowEdit struct {
	Row *Row
	Was Row
	// TimeLogged says that an event already records the row's earlier modification time.
	TimeLogged bool
	// Restamped says that the row only got new stamps for what it showed already.
	Restamped bool
}

// TrimCache bounds the memory of a long scan. A *Row obtained before it must not be changed after.
func (tx *Tx) TrimCache() { tx.store.cache.trim() }

// Fail records err, unless the transaction has failed already. A nil err does nothing.
func (tx *Tx) Fail(err error) {
	if tx.Err == nil {
		tx.Err = err
	}
}

// Time returns the transaction's time, which is the same for all its changes.
func (tx *Tx) Time() api.Time {
	if tx.now == 0 {
		tx.now = api.TimeOf(tx.store.Now())
	}
	return tx.now
}

func (tx *Tx) Get(key string) []byte { return tx.read(tx.KV, key) }

// committed is Get without the transaction's own writes. Rows and buckets use it, since their
// changes are in Edits and BucketEdits.
func (tx *Tx) committed(key string) []byte { return tx.read(tx.store.Table, key) }

func (tx *Tx) read(from kv.Reader, key string) []byte {
	if tx.Err != nil {
		return nil
	}
	value, _, err := from.Get(key)
	tx.Fail(err)
	return value
}

// encoder returns the emptied scratch encoder, whose message set then stores.
func (tx *Tx) encoder() *api.Encoder {
	e := &tx.store.scratch
	e.Message = e.Message[:0]
	return e
}

func (tx *Tx) set(key string) { tx.KV.Set(key, tx.store.scratch.Message) }

// Scan visits the keys with a prefix, starting at from, until visit returns false or tx fails.
func (tx *Tx) Scan(prefix, from string, visit func(key string, value []byte) bool) {
	if tx.Err == nil {
		tx.Fail(tx.KV.Scan(prefix, from, func(key string, value []byte) bool { return visit(key, value) && tx.Err == nil }))
	}
}

// Row returns an object's row, blank if nothing is stored. The row must not be changed before
// a call to Edit, nor kept past the transaction.
func (tx *Tx) Row(id api.ObjectID) *Row {
	if e := tx.Edits[id]; e != nil {
		return e.Row
	}
	if row := tx.store.cache.get(id); row != nil {
		return row
	}
	row := BlankRow(id)
	if value := tx.committed(keyOf(RowPrefix, id, "")); value != nil {
		stored, err := DecodeRow(value)
		if tx.Fail(err); err == nil {
			row = stored
		}
	}
	if tx.Err == nil {
		tx.store.cache.put(row)
	}
	return row
}

// NewRow returns an editable row for an id that was just minted, without a lookup.
func (tx *Tx) NewRow(id api.ObjectID, kind api.Kind) *Row {
	row := BlankRow(id)
	tx.store.cache.put(row)
	tx.Edit(row)
	row.Known.Kind, row.Known.Born = kind, tx.Time()
	return row
}

// Edit must be called before a row is changed. It keeps the old value, and has Flush store the row.
func (tx *Tx) Edit(row *Row) {
	if tx.Edits[row.ID()] != nil {
		return
	}
	if tx.Edits == nil {
		tx.Edits = map[api.ObjectID]*RowEdit{}
	}
	e := &RowEdit{Row: row, Was: *row}
	tx.Edits[row.ID()] = e
	tx.Edited = append(tx.Edited, e)
}

// Indexed lists the rows in an index, this transaction's changes included.
func (tx *Tx) Indexed(in Index) []api.ObjectID {
	var ids []api.ObjectID
	tx.Scan(in.Prefix, "", func(key string, _ []byte) bool {
		if id := ParseID(key[1:]); tx.Edits[id] == nil {
			ids = append(ids, id)
		}
		return true
	})
	for _, e := range tx.Edited {
		if in.Has(e.Row) {
			ids = append(ids, e.Row.ID())
		}
	}
	slices.SortFunc(ids, api.ObjectID.Compare)
	return ids
}

// Abort undoes whatever was not committed. It is harmless after Commit.
func (tx *Tx) Abort() {
	for _, e := range tx.Edited {
		tx.store.cache.forget(e.Row.ID())
	}
	tx.Edits, tx.Edited = nil, nil
}

// Flush commits the changes so far. The transaction can go on.
func (tx *Tx) Flush() {
	for _, e := range tx.Edited {
		tx.storeRow(e)
	}
	tx.storeState()
	if tx.Err == nil {
		tx.Err = tx.KV.Commit()
	}
	if tx.Err != nil {
		return
	}
	for _, e := range tx.Edited {
		if e.Row.IsEmpty() {
			tx.store.cache.forget(e.Row.ID())
		} else {
			tx.store.cache.put(e.Row)
		}
	}
	for at, e := range tx.BucketEdits {
		tx.store.cache.putBucket(at, e.Bucket)
	}
	tx.store.ReplicaState = tx.ReplicaState
	tx.Edits, tx.Edited, tx.BucketEdits = nil, nil, nil
}

func (tx *Tx) storeState() {
	if tx.Counters != tx.store.Counters {
		tx.encode(tx.encoder())
		tx.set(CountersKey)
	}
	if !tx.StoredKnowledge.Equal(tx.store.StoredKnowledge) {
		tx.KV.Set(KnowledgeKey, vv.EncodeStamps(tx.StoredKnowledge))
	}
	if !tx.Collected.Equal(tx.store.Collected) {
		tx.KV.Set(CollectedKey, vv.EncodeStamps(tx.Collected))
	}
}

// storeRow writes a row and keeps the indexes and counts in step with it.
func (tx *Tx) storeRow(e *RowEdit) {
	row, was, id := e.Row, &e.Was, e.Row.ID()
	if !row.IsEmpty() {
		row.Encode(tx.encoder())
		tx.set(keyOf(RowPrefix, id, ""))
	} else if !was.IsEmpty() {
		tx.KV.Delete(keyOf(RowPrefix, id, ""))
	}
	before, after := was.heads(), row.heads()
	for _, stamp := range before {
		if after.Get(stamp.Writer) != stamp.Counter {
			tx.KV.Delete(StampKey(stamp, id))
		}
	}
	for _, stamp := range after {
		if before.Get(stamp.Writer) != stamp.Counter {
			tx.KV.Add(StampKey(stamp, id))
		}
	}
	for _, in := range RowIndexes {
		if had, has := in.Has(was), in.Has(row); had != has {
			tx.SetFlag(keyOf(in.Prefix, id, ""), had, has)
		}
	}
	tx.CountRow(was, -1)
	tx.CountRow(row, +1)
}

// SetFlag adds or deletes a key without a value, when the fact that it stands for has changed.
func (tx *Tx) SetFlag(key string, was, is bool) {
	if is && !was {
		tx.KV.Add(key)
	} else if was && !is {
		tx.KV.Delete(key)
	}
}

func BoolToInt(yes bool) int64 {
	if yes {
		return 1
	}
	return 0
}

// IDs lists every object that has a row.
func (tx *Tx) IDs() []api.ObjectID { return tx.Indexed(allRows) }
