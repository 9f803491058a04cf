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

// NeedsResync reports whether the replica was salvaged, and has met no peer since.
func (s *ReplicaState) NeedsResync() bool { return s.ResyncSalt != 0 }

// Counters is the replica's counters. A transaction works on a copy.
type Counters struct {
	Self          api.MemberID
	Last          vv.Stamp // the latest local stamp, which may be ahead of the stored knowledge
	Generation    api.Generation
	LastEvent     api.EventID
	Objects       int64
	Tombstones    int64
	Merging       bool      // a merge is half done: the knowledge does not match the rows
	ShownBytes    int64     // the sum of the rows' Stored
	Locals        int64     // rows that are local
	RecheckLocals bool      // some of them may have to be shared
	ResyncSalt    vv.Writer // random while the replica needs mending, and else zero
}

// ReplicaState is all that a transaction may change outside the table.
type ReplicaState struct {
	Counters
	StoredKnowledge vv.Vector
	Collected       vv.Vector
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

// DecodeState takes the values of the meta, knowledge and collected keys.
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

// CountRow counts a row in, or with a sign of -1 out.
func (m *Counters) CountRow(row *Row, sign int64) {
	m.Objects += sign * BoolToInt(!row.Known.IsEmpty())
	m.Tombstones += sign * row.tombstones()
	m.ShownBytes += sign * row.Stored
	m.Locals += sign * BoolToInt(row.Local)
}

// AsDamage marks a failure to decode what the store gave.
func AsDamage(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %s", api.ErrDamaged, err.Error())
}

// Knowledge covers every update that is merged here.
func (s *ReplicaState) Knowledge() vv.Vector { return s.StoredKnowledge.With(s.Last) }

// DropCache frees the decoded rows of an idle replica.
func (t *Store) DropCache() {
	t.cache, t.scratch = rowCache{}, api.Encoder{}
	t.Table.Rest()
}

// Begin dates the transaction's changes, or with zero leaves that to the clock.
func (s *Store) Begin(now api.Time) Tx {
	s.cache.trim()
	return Tx{ReplicaState: s.ReplicaState, store: s, KV: s.Table.Begin(), now: now}
}
