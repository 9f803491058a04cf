// Package rowstore stores a replica's rows, buckets, indexes, counters and log.
//
// A Row holds one object's records, and where it is shown. A Bucket lists the
// objects that claim one name. docs/internals/format.md describes the keys.
package rowstore

import (
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree/rowpb"
	"ficus/vv"
)

// Counters is the replica's totals and flags, stored under one key. A transaction works on a copy.
type Counters struct {
	Self          api.MemberID
	Last          vv.Stamp // the latest local stamp, which may be ahead of the stored knowledge
	Generation    api.Generation
	LastEvent     api.EventID
	Objects       int64
	Tombstones    int64
	Merging       bool      // a merge is half done: the knowledge does not match the rows
	ShownBytes    int64     // the sum of the rows' StoredBytes
	Locals        int64     // rows that are local
	RecheckLocals bool      // some local rows may have to become shared
	ResyncSalt    vv.Writer // random while the replica needs a resync, and else zero
}

// ReplicaState is the state of the whole replica that a transaction may change, beside its rows.
type ReplicaState struct {
	Counters
	StoredKnowledge vv.Vector // without the latest local stamps; see Knowledge
	Collected       vv.Vector // tombstones that this covers may have been collected
	Writer          vv.Writer // zero until this run's first write
}

// Store is a replica's table, with its counters and a cache of decoded rows.
type Store struct {
	ReplicaState
	Table *kv.Table
	Now   func() time.Time

	cache   rowCache
	scratch api.Encoder
}

// ReadState reads the counters and vectors from a table or a snapshot.
func ReadState(from kv.Reader) (ReplicaState, error) {
	var values [3][]byte
	for i, key := range []string{CountersKey, KnowledgeKey, CollectedKey} {
		var err error
		if values[i], _, err = from.Get(key); err != nil {
			return ReplicaState{}, fmt.Errorf("read the replica's counters: %w", err)
		}
	}
	return DecodeState(values)
}

// DecodeState decodes the values of CountersKey, KnowledgeKey and CollectedKey, in that order.
func DecodeState(values [3][]byte) (ReplicaState, error) {
	var m rowpb.Meta
	d := api.Decoder{Err: proto.Unmarshal(values[0], &m)}
	s := ReplicaState{
		Counters: Counters{
			Self: api.MemberID(m.GetSelf()), Last: d.Stamp(m.GetLast()), Generation: api.Generation(m.GetGeneration()),
			LastEvent: api.EventID(m.GetEvent()), Objects: m.GetObjects(), Tombstones: m.GetTombstones(), Merging: m.GetMerging(),
			ShownBytes: m.GetShown(), ResyncSalt: vv.Writer(m.GetMendingSalt()), Locals: m.GetLocals(), RecheckLocals: m.GetUnsorted(),
		},
		StoredKnowledge: d.Vector(nil, values[1]),
		Collected:       d.Vector(nil, values[2]),
	}
	return s, AsDamage(d.Err)
}

// CountRow adds a row to the totals, or with a sign of -1 subtracts it.
func (m *Counters) CountRow(row *Row, sign int64) {
	m.Objects += sign * BoolToInt(!row.Known.IsEmpty())
	m.Tombstones += sign * row.tombstones()
	m.ShownBytes += sign * row.StoredBytes
	m.Locals += sign * BoolToInt(row.Local)
}

// AsDamage turns a failure to decode a stored value into api.ErrDamaged.
func AsDamage(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %s", api.ErrDamaged, err.Error())
}

// NeedsResync reports whether the replica was salvaged, and has not yet resynced with a peer.
func (s *ReplicaState) NeedsResync() bool { return s.ResyncSalt != 0 }

// Knowledge returns the version vector of every update that is merged here.
func (s *ReplicaState) Knowledge() vv.Vector { return s.StoredKnowledge.With(s.Last) }

// DropCache frees the decoded rows of an idle replica.
func (t *Store) DropCache() {
	t.cache, t.scratch = rowCache{}, api.Encoder{}
	t.Table.Rest()
}

// Begin starts a transaction whose changes are dated now. If now is zero, the clock dates them.
func (t *Store) Begin(now api.Time) Tx {
	t.cache.trim()
	return Tx{ReplicaState: t.ReplicaState, store: t, KV: t.Table.Begin(), now: now}
}
