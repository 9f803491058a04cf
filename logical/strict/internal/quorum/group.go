// Package quorum runs one raft group: it drives go.etcd.io/raft, stores its log, carries its
// messages, and keeps its voters and learners in line with the volume's records.
package quorum

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/logical/strict/internal/table"
)

const (
	tick           = 100 * time.Millisecond
	heartbeatTicks = 3
	electionTicks  = 10
	// snapshotEvery keeps the log short enough to be stored as one value.
	snapshotEvery = 32
	inboxSize     = 1024
)

// Machine is the replicated state machine. It is called by one goroutine, and must not wait.
type Machine interface {
	// Apply gets no data for an entry that is raft's own.
	Apply(index table.Index, data []byte)
	Restore(index table.Index, snapshot []byte) error
	Snapshot() ([]byte, error)
	// Confirmed says that everything committed before a call of Confirm has been applied.
	Confirmed(asked time.Time)
}

// Roster is who should be in a group. Members that are not voters follow as learners.
type Roster struct {
	Voters, Members, Retired []api.MemberID
}

// Config describes one node of a group.
type Config struct {
	Self api.MemberID
	// Founders are the first voters, and the same on every node.
	Founders []api.MemberID
	Roster   func() Roster
	Machine  Machine
	Store    Store
	Key      string // the start of its keys in the Store
	// Send delivers a batch to another node's Receive.
	Send func(ctx context.Context, to api.MemberID, batch Batch) error
	Log  *slog.Logger
}

// Status is what a node knows of its group.
type Status struct {
	Leader api.MemberID // zero if none is known
	Voters []api.MemberID
}

// Group is one node of a raft group.
type Group struct {
	Config
	disk   *disk
	inbox  chan func()
	status atomic.Pointer[Status]
	heard  atomic.Pointer[time.Time]

	// These belong to Run.
	node         *raft.RawNode
	applied      uint64
	confState    *raftpb.ConfState
	sending      map[uint64]chan struct{} // for each node, a token for each batch on its way
	readRequests []readRequest
	asked        uint64
}

// readRequest is a call of Confirm that is not answered yet.
type readRequest struct {
	number, index uint64
	asked         time.Time
}

// Open reads a node's state, or creates it. Nothing happens until Run.
func Open(config Config) (*Group, error) {
	disk, err := openDisk(config.Store, config.Key, config.Founders)
	if err != nil {
		return nil, err
	}
	// Numbering from the clock keeps an answer to an earlier run's read from matching ours.
	g := &Group{Config: config, disk: disk, inbox: make(chan func(), inboxSize), sending: map[uint64]chan struct{}{}, asked: uint64(time.Now().UnixNano())}
	g.heard.Store(&time.Time{})
	snapshot, err := disk.Snapshot()
	if err == nil {
		err = g.restore(snapshot)
	}
	g.publish(0)
	return g, err
}

func (g *Group) restore(snapshot *raftpb.Snapshot) error {
	g.applied, g.confState = snapshot.GetMetadata().GetIndex(), snapshot.GetMetadata().GetConfState()
	return g.Machine.Restore(table.Index(g.applied), snapshot.GetData())
}

func (g *Group) publish(leader uint64) {
	status := &Status{Leader: api.MemberID(leader)}
	for _, id := range g.confState.GetVoters() {
		status.Voters = append(status.Voters, api.MemberID(id))
	}
	g.status.Store(status)
}

// Status does not wait.
func (g *Group) Status() Status { return *g.status.Load() }

// Heard says when this node last heard from a leader.
func (g *Group) Heard() time.Time { return *g.heard.Load() }

// post queues work for Run, or drops it if the group is far behind. Callers retry.
func (g *Group) post(work func()) {
	select {
	case g.inbox <- work:
	default:
	}
}

// Propose may be lost, or add several entries if it is repeated.
func (g *Group) Propose(data []byte) {
	g.post(func() { _ = g.node.Propose(data) }) // it fails without a leader
}

// Confirm asks for a call of Machine.Confirmed, which comes only if a majority answers.
func (g *Group) Confirm() {
	asked := time.Now()
	g.post(func() {
		g.asked++
		g.readRequests = append(g.readRequests[max(0, len(g.readRequests)-16):], readRequest{number: g.asked, asked: asked})
		g.node.ReadIndex(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(g.Self)), g.asked))
	})
}

// Run runs the node until ctx ends.
func (g *Group) Run(ctx context.Context) {
	for first := true; ctx.Err() == nil; first = false {
		if err := g.run(ctx, first); err != nil && ctx.Err() == nil {
			g.Log.Error("a strict folder's log has failed; starting it again", "error", err)
			g.publish(0)
			sleep(ctx, time.Second)
		}
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// run returns nil when the node is to restart as a follower.
func (g *Group) run(ctx context.Context, first bool) (err error) {
	defer func() {
		if cause := recover(); cause != nil { // a cloned home can make raft panic
			err = fmt.Errorf("raft: %v", cause)
		}
	}()
	g.node, err = raft.NewRawNode(&raft.Config{
		ID: uint64(g.Self), Storage: g.disk, Applied: g.applied, HeartbeatTick: heartbeatTicks, ElectionTick: electionTicks,
		PreVote: true, CheckQuorum: true, StepDownOnRemoval: true, MaxSizePerMsg: 256 << 10, MaxInflightMsgs: 64, MaxUncommittedEntriesSize: 512 << 10,
		Logger: &raft.DefaultLogger{Logger: log.New(io.Discard, "", 0)},
	})
	if err == nil && first && slices.Contains(g.confState.GetVoters(), uint64(g.Self)) {
		err = g.node.Campaign() // with PreVote this does not disturb a current leader
	}
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for err == nil && g.node != nil {
		if g.node.HasReady() && len(g.inbox) == 0 || len(g.inbox) > inboxSize/2 && g.node.HasReady() {
			err = g.advance(ctx)
			continue
		}
		select {
		case <-ctx.Done():
			return nil
		case work := <-g.inbox:
			work()
		case <-ticker.C:
			g.node.Tick()
			g.reconfigure()
		}
	}
	return err
}

func (g *Group) advance(ctx context.Context) error {
	ready := g.node.Ready()
	if err := g.disk.take(ready); err != nil {
		return err
	}
	// No message may be sent until this state is durable.
	for err := g.disk.save(ready.MustSync); err != nil; err = g.disk.save(true) {
		g.Log.Error("cannot store a strict folder's log; will try again", "error", err)
		if sleep(ctx, 5*time.Second); ctx.Err() != nil {
			return err
		}
	}
	g.send(ctx, ready.Messages)
	if !raft.IsEmptySnap(ready.Snapshot) {
		if err := g.restore(ready.Snapshot); err != nil {
			return err
		}
	}
	for _, entry := range ready.CommittedEntries {
		if err := g.apply(entry); err != nil {
			return err
		}
	}
	g.node.Advance(ready)
	g.publish(g.node.BasicStatus().Lead)
	g.confirmReads(ready.ReadStates)
	return nil
}

func (g *Group) apply(entry *raftpb.Entry) error {
	data, reconfigured := entry.GetData(), entry.GetType() == raftpb.EntryConfChange
	if reconfigured {
		var change raftpb.ConfChange
		if err := proto.Unmarshal(data, &change); err != nil {
			return err
		}
		g.confState, data = g.node.ApplyConfChange(&change), nil
	}
	g.applied = entry.GetIndex()
	g.Machine.Apply(table.Index(g.applied), data)
	// A new node accepts only a snapshot that lists it, so one follows each change of members.
	if !reconfigured && g.applied < g.disk.base+snapshotEvery {
		return nil
	}
	state, err := g.Machine.Snapshot()
	if err != nil {
		return err
	}
	return g.disk.compact(g.applied, g.confState, state)
}

func (g *Group) confirmReads(states []raft.ReadState) {
	for _, state := range states {
		for i := range g.readRequests {
			if q := &g.readRequests[i]; len(state.RequestCtx) == 16 && q.number == binary.BigEndian.Uint64(state.RequestCtx[8:]) {
				q.index = state.Index
			}
		}
	}
	// A lone voter's raft answers at once, though after a restart it may not know yet how much
	// of its log was committed. It does once an entry of the present term has been.
	if term, err := g.disk.Term(g.applied); err != nil || term != g.node.BasicStatus().GetTerm() {
		return
	}
	for i, q := range slices.Backward(g.readRequests) {
		if q.index != 0 && q.index <= g.applied {
			g.readRequests = g.readRequests[i+1:]
			g.Machine.Confirmed(q.asked)
			return
		}
	}
}
