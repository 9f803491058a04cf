package quorum

import (
	"context"
	"fmt"
	"time"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"ficus/api"
)

const (
	// inFlight is how many batches may be on their way to one node. Further ones are dropped,
	// and raft resends them.
	inFlight = 32
	sendTime = 2 * time.Second
)

// Batch is raft messages from one node of a group to another.
type Batch struct {
	Messages [][]byte
	// Forgot tells a leader that the sender has less of the log than it once
	// acknowledged, as after a restore from backup.
	Forgot bool
}

func (g *Group) send(ctx context.Context, messages []*raftpb.Message) {
	batches, snapshots := map[uint64]Batch{}, map[uint64]bool{}
	for _, m := range messages {
		if data, err := proto.Marshal(m); err == nil {
			batches[m.GetTo()] = Batch{Messages: append(batches[m.GetTo()].Messages, data)}
			snapshots[m.GetTo()] = snapshots[m.GetTo()] || m.GetType() == raftpb.MsgSnap
		}
	}
	for to, batch := range batches {
		g.dispatch(ctx, to, batch, snapshots[to])
	}
}

func (g *Group) dispatch(ctx context.Context, to uint64, batch Batch, hasSnapshot bool) {
	report := func(failed bool) {
		if failed {
			g.post(func() { g.node.ReportUnreachable(to) })
		}
		if status := raft.SnapshotFinish; hasSnapshot {
			if failed {
				status = raft.SnapshotFailure
			}
			g.post(func() { g.node.ReportSnapshot(to, status) })
		}
	}
	if g.sending[to] == nil {
		g.sending[to] = make(chan struct{}, inFlight)
	}
	slots := g.sending[to]
	select {
	case slots <- struct{}{}:
	default:
		report(true)
		return
	}
	go func() {
		ctx, cancel := context.WithTimeout(ctx, sendTime)
		defer cancel()
		report(g.Send(ctx, api.MemberID(to), batch) != nil)
		<-slots
	}()
}

// Receive takes a batch from an authenticated member.
func (g *Group) Receive(from api.MemberID, batch Batch) error {
	if batch.Forgot {
		g.post(func() {
			if g.node.BasicStatus().RaftState == raft.StateLeader {
				g.node = nil // only a restart makes a leader forget a follower's progress
			}
		})
	}
	for _, data := range batch.Messages {
		m := &raftpb.Message{}
		// A proposal or a read request may have been forwarded by a former leader.
		if err := proto.Unmarshal(data, m); err != nil || m.GetTo() != uint64(g.Self) ||
			m.GetFrom() != uint64(from) && m.GetType() != raftpb.MsgProp && m.GetType() != raftpb.MsgReadIndex {
			return fmt.Errorf("%w raft message from a peer", api.ErrInvalid)
		}
		g.post(func() { g.step(m) })
	}
	return nil
}

func (g *Group) step(m *raftpb.Message) {
	if m.GetType() == raftpb.MsgHeartbeat {
		g.heard.Store(new(time.Now()))
		if last, _ := g.disk.LastIndex(); m.GetCommit() > last {
			m.Commit = nil
			g.dispatch(context.Background(), m.GetFrom(), Batch{Forgot: true}, false)
		}
	}
	_ = g.node.Step(m) // it refuses messages from outside the group
}
