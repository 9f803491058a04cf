package strict

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/transport/peerpb"
	"ficus/logical/internal/locks"
	"ficus/logical/strict/internal/quorum"
	"ficus/logical/strict/internal/table"
	"ficus/logical/strict/internal/table/tablepb"
	"ficus/logical/strict/internal/tracker"
	"ficus/vv"
)

// folder is this node's state for one strict folder.
type folder struct {
	*Layer
	id     api.ObjectID
	group  groupID
	self   api.MemberID
	config atomic.Pointer[Config]
	quorum *quorum.Group // nil if its log cannot be read
	log    *slog.Logger
	ctx    context.Context
	stop   func()
	calls  atomic.Int64 // messages sent to other members

	// asking and committing are locks for acquire and commit; see takeTurn.
	asking, committing chan struct{}
	// checking is held while the replica is compared with a table. It is taken before mu.
	checking sync.Mutex
	tracker  tracker.Tracker

	// mu guards all below. The replica is never called under it.
	mu        sync.Mutex
	table     *table.Table
	changed   chan struct{}
	session   *session
	viewState viewState
	compared  comparison // the latest
	// contended says when another node last asked for something at or below an object.
	contended map[api.ObjectID]time.Time
	pulling   map[api.MemberID]bool
	// locks are those that programs here believe they hold. If lost is set, the table has
	// dropped them.
	locks locks.Set
	lost  bool
}

func (l *Layer) newFolder(c Config) *folder {
	f := &folder{
		Layer: l, id: c.Folder, group: c.group, self: l.replica.Self(), log: l.options.Log.With("volume", l.replica.Volume(), "folder", c.Path),
		asking: make(chan struct{}, 1), committing: make(chan struct{}, 1),
		table: &table.Table{}, changed: make(chan struct{}), session: newSession(), contended: map[api.ObjectID]time.Time{}, pulling: map[api.MemberID]bool{},
	}
	f.config.Store(&c)
	f.tracker = tracker.Tracker{Replica: l.replica, Self: f.self, Folder: f.id, Group: uint64(f.group), Inside: f.inside, CloseHandles: l.closeUnderlying}
	f.viewState = viewState{renewed: time.Now(), suspects: map[table.Session]suspect{}, lastSuspected: map[table.Session]time.Time{}, acks: map[table.Session]table.Index{}}
	var cancel context.CancelFunc
	var running sync.WaitGroup
	f.ctx, cancel = context.WithCancel(context.Background())
	f.stop = func() {
		cancel()
		running.Wait()
	}
	group, err := quorum.Open(quorum.Config{
		Self: f.self, Founders: c.founders, Roster: f.roster, Machine: machine{f}, Store: l.options.Store, Key: f.key(), Log: f.log,
		Send: func(ctx context.Context, to api.MemberID, batch quorum.Batch) error {
			return f.call(ctx, to, &peerpb.StrictCall{Raft: batch.Messages, Forgot: batch.Forgot})
		},
	})
	if err != nil {
		f.log.Error("cannot read a strict folder's log, so it stays out of reach; `ficus strict off --force` frees it", "error", err)
		return f
	}
	f.quorum = group
	running.Go(func() { group.Run(f.ctx) })
	running.Go(f.viewLoop)
	go f.releaseLoop() // stop does not wait for it, since it may itself be waiting for the layer
	return f
}

func (f *folder) key() string {
	return fmt.Sprintf("strict/%s/%016x/%s", f.replica.Volume(), uint64(f.group), f.self)
}

func (f *folder) whole() table.Claim { return table.Claim{Path: table.Path{f.id}, Deep: true} }

func (f *folder) fresh() bool { return f.config.Load().Fresh }

func (f *folder) roster() (roster quorum.Roster) {
	for _, m := range f.replica.Members() {
		if m.Retired {
			roster.Retired = append(roster.Retired, m.ID)
		} else if roster.Members = append(roster.Members, m.ID); slices.Contains(f.config.Load().Voters, m.ID) {
			roster.Voters = append(roster.Voters, m.ID)
		}
	}
	return roster
}

func (f *folder) call(ctx context.Context, to api.MemberID, call *peerpb.StrictCall) error {
	f.calls.Add(1)
	call.Group = uint64(f.group)
	return f.options.Network.Call(ctx, to, call)
}

func (f *folder) answer(ctx context.Context, from api.MemberID, call *peerpb.StrictCall) error {
	switch {
	case f.quorum == nil:
		return fmt.Errorf("%w: the log of a strict folder", api.ErrDamaged)
	case call.GetSecure() != nil:
		updates, err := vv.Patch(nil, call.GetSecure())
		if err != nil {
			return err
		}
		return f.makeDurable(ctx, from, updates)
	case call.GetSeen() != 0:
		f.mu.Lock()
		defer f.mu.Unlock()
		session := table.Session(call.GetSession())
		f.viewState.acks[session] = max(f.viewState.acks[session], table.Index(call.GetSeen()))
		f.broadcast()
		return nil
	}
	return f.quorum.Receive(from, quorum.Batch{Messages: call.GetRaft(), Forgot: call.GetForgot()})
}

// broadcast wakes all waiters. The caller holds f.mu.
func (f *folder) broadcast() {
	close(f.changed)
	f.changed = make(chan struct{})
}

func (f *folder) snapshot() *table.Table {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.table
}

// machine is the folder as a quorum.Machine.
type machine struct{ *folder }

func (m machine) Apply(index table.Index, data []byte) {
	command := &tablepb.Command{}
	if proto.Unmarshal(data, command) != nil {
		command = nil
	}
	m.adopt(m.snapshot().Apply(index, command))
}

func (m machine) Restore(index table.Index, snapshot []byte) error {
	t, err := table.Unmarshal(index, snapshot)
	if err == nil {
		m.adopt(t)
	}
	return err
}

func (m machine) Snapshot() ([]byte, error) { return m.snapshot().Marshal() }

func (m machine) adopt(t *table.Table) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.table = t
	m.noteContention()
	m.noteProgress()
	m.broadcast()
}
