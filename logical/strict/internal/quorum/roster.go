package quorum

import (
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"ficus/api"
)

// reconfigure has the leader take one step towards the roster. Raft drops a step that comes
// while another is under way.
func (g *Group) reconfigure() {
	status := g.node.BasicStatus()
	last, _ := g.disk.LastIndex() // memory storage cannot fail
	if status.RaftState != raft.StateLeader || g.applied < last && g.disk.confChangePending(g.applied) {
		return
	}
	progress := map[api.MemberID]tracker.Progress{}
	g.node.WithProgress(func(id uint64, _ raft.ProgressType, p tracker.Progress) { progress[api.MemberID(id)] = p })
	if id, kind := step(g.Roster(), progress, status.GetCommit()); id != 0 {
		_ = g.node.ProposeConfChange(&raftpb.ConfChange{Type: &kind, NodeId: new(uint64(id))}) // the next tick tries again
	}
}

// step picks the next change of members. It adds before it removes, and promotes only a node
// that has caught up.
func step(roster Roster, progress map[api.MemberID]tracker.Progress, commit uint64) (api.MemberID, raftpb.ConfChangeType) {
	for _, id := range roster.Members {
		if p, known := progress[id]; !known {
			return id, raftpb.ConfChangeAddLearnerNode
		} else if p.IsLearner && p.Match+snapshotEvery >= commit && p.Match > 0 && p.RecentActive && slices.Contains(roster.Voters, id) {
			return id, raftpb.ConfChangeAddNode
		}
	}
	votes := func(id api.MemberID) bool { p, known := progress[id]; return known && !p.IsLearner }
	if !slices.ContainsFunc(roster.Voters, votes) {
		return 0, 0
	}
	for _, id := range roster.Retired {
		if _, known := progress[id]; known {
			return id, raftpb.ConfChangeRemoveNode
		}
	}
	for _, id := range roster.Members {
		if votes(id) && !slices.Contains(roster.Voters, id) && !slices.ContainsFunc(roster.Voters, func(id api.MemberID) bool { return !votes(id) }) {
			return id, raftpb.ConfChangeAddLearnerNode
		}
	}
	return 0, 0
}
