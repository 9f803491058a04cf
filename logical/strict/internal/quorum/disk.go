package quorum

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/logical/strict/internal/table/tablepb"
)

// Store keeps values. A crash leaves those that were set up to some point.
type Store interface {
	Setting(key string) ([]byte, error)
	// SetSetting is durable, with all that came before. Nil removes a value.
	SetSetting(key string, value []byte) error
	QueueSetting(key string, value []byte) error
}

const (
	snapshotKey = "/snapshot"
	logKey      = "/log"
)

// disk is a node's raft state: a snapshot, and one value for all that came after it.
type disk struct {
	*raft.MemoryStorage
	store       Store
	key         string
	base, saved uint64 // the index of the snapshot, and of the one in the store
}

// Erase removes what a node of a group has stored.
func Erase(store Store, key string) error {
	return errors.Join(store.QueueSetting(key+logKey, nil), store.SetSetting(key+snapshotKey, nil))
}

func load(store Store, key string, into proto.Message) error {
	value, err := store.Setting(key)
	if err == nil && value != nil && proto.Unmarshal(value, into) != nil {
		err = fmt.Errorf("%w: the log of a strict folder", api.ErrDamaged)
	}
	return err
}

func openDisk(store Store, key string, founders []api.MemberID) (*disk, error) {
	snapshot := &raftpb.Snapshot{Metadata: &raftpb.SnapshotMetadata{Index: new(uint64(1)), Term: new(uint64(1)), ConfState: &raftpb.ConfState{}}}
	for _, id := range founders {
		snapshot.Metadata.ConfState.Voters = append(snapshot.Metadata.ConfState.Voters, uint64(id))
	}
	log, state := &tablepb.Log{}, &raftpb.HardState{}
	if err := errors.Join(load(store, key+snapshotKey, snapshot), load(store, key+logKey, log), proto.Unmarshal(log.GetHardState(), state)); err != nil {
		return nil, err
	}
	base, term := snapshot.GetMetadata().GetIndex(), snapshot.GetMetadata().GetTerm()
	var entries []*raftpb.Entry
	// After a crash the log may be older than the snapshot. Its later entries are then valid
	// only if it contains the snapshot's last entry.
	follows := log.GetAfter() == base
	for _, data := range log.GetEntries() {
		entry := &raftpb.Entry{}
		if err := proto.Unmarshal(data, entry); err != nil {
			return nil, err
		}
		if follows {
			entries = append(entries, entry)
		}
		follows = follows || entry.GetIndex() == base && entry.GetTerm() == term
	}
	if state.GetTerm() < term {
		state.Term, state.Vote = &term, nil
	}
	state.Commit = new(min(max(state.GetCommit(), base), base+uint64(len(entries))))
	d := &disk{MemoryStorage: raft.NewMemoryStorage(), store: store, key: key, base: base, saved: base}
	return d, errors.Join(d.ApplySnapshot(snapshot), d.Append(entries), d.SetHardState(state))
}

// take copies raft's new state to memory.
func (d *disk) take(ready raft.Ready) (err error) {
	if !raft.IsEmptySnap(ready.Snapshot) {
		d.base, err = ready.Snapshot.GetMetadata().GetIndex(), d.ApplySnapshot(ready.Snapshot)
	}
	if !raft.IsEmptyHardState(ready.HardState) {
		err = errors.Join(err, d.SetHardState(ready.HardState))
	}
	return errors.Join(err, d.Append(ready.Entries))
}

func (d *disk) after(index uint64) ([]*raftpb.Entry, error) {
	last, err := d.LastIndex()
	if err != nil || last <= index {
		return nil, err
	}
	return d.Entries(index+1, last+1, math.MaxUint64)
}

// confChangePending reports whether a change of voters or learners is yet to be applied.
func (d *disk) confChangePending(applied uint64) bool {
	entries, _ := d.after(applied) // unapplied entries are never compacted
	return slices.ContainsFunc(entries, func(e *raftpb.Entry) bool { return e.GetType() != raftpb.EntryNormal })
}

// save makes the state in memory durable, if must is set or there is a new snapshot.
func (d *disk) save(must bool) error {
	if d.saved != d.base {
		snapshot, err := d.Snapshot()
		value, marshalErr := proto.Marshal(snapshot)
		if err = errors.Join(err, marshalErr); err == nil {
			err = d.store.QueueSetting(d.key+snapshotKey, value)
		}
		if err != nil {
			return err
		}
	} else if !must {
		return nil
	}
	state, _, stateErr := d.InitialState()
	entries, err := d.after(d.base)
	errs, log := []error{stateErr, err}, &tablepb.Log{After: d.base}
	marshal := func(m proto.Message) []byte {
		data, err := proto.Marshal(m)
		errs = append(errs, err)
		return data
	}
	log.HardState = marshal(state)
	for _, entry := range entries {
		log.Entries = append(log.Entries, marshal(entry))
	}
	value := marshal(log)
	if err = errors.Join(errs...); err == nil {
		err = d.store.SetSetting(d.key+logKey, value)
	}
	if err == nil {
		d.saved = d.base
	}
	return err
}

// compact keeps some entries in memory, for the nodes that are a little behind.
func (d *disk) compact(index uint64, confState *raftpb.ConfState, state []byte) error {
	if _, err := d.CreateSnapshot(index, confState, state); err != nil {
		return err
	}
	d.base = index
	if first, _ := d.FirstIndex(); index > first+snapshotEvery {
		return d.Compact(index - snapshotEvery)
	}
	return nil
}
