// Package proof asks a volume's peers whether data may be dropped, and puts the verdict into
// words. The rule itself is in reconcile/safety.
package proof

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"ficus/api"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/reconcile"
	"ficus/reconcile/mesh"
	"ficus/reconcile/safety"
	"ficus/volume"
)

// Mesh is the part of mesh.Mesh that reaches the peers to ask.
type Mesh interface {
	Peers(api.VolumeID) []mesh.PeerStatus
	Sync(ctx context.Context, id api.VolumeID, with api.MemberID, progress func(api.Progress)) ([]mesh.SyncResult, error)
	With(ctx context.Context, id api.VolumeID, member api.MemberID, use func(context.Context, api.Peer) error) error
}

// peerNetwork is the safety.Network of one volume.
type peerNetwork struct {
	mesh     Mesh
	volume   api.VolumeID
	progress func(api.Progress)
}

func (w peerNetwork) Ask(ctx context.Context, member api.MemberID, use func(context.Context, api.Peer) error) error {
	return w.mesh.With(ctx, w.volume, member, use)
}

func (w peerNetwork) Send(ctx context.Context, member api.MemberID) error {
	results, err := w.mesh.Sync(ctx, w.volume, member, w.progress)
	for _, result := range results {
		err = errors.Join(err, result.Err)
	}
	return err
}

// Query is a volume, with the members that can be asked for proof.
type Query struct {
	safety.Volume
	// failures says why each of the other members cannot be asked.
	failures map[api.MemberID]error
}

// AskSelf asks no peer. It is for what this replica can prove by itself.
func AskSelf(m Mesh, vol *volumes.Volume, progress func(api.Progress)) Query {
	v := safety.Volume{Replica: vol.Replica, Replicator: vol.Replicator, Network: peerNetwork{m, vol.Replica.Volume(), progress}, Progress: progress}
	for _, status := range vol.Strict.Statuses() {
		if path, removed := vol.StrictPath(status.Charter); !removed {
			// During a change of voters, both the current and the configured ones need a majority.
			chosen := slices.DeleteFunc(slices.Clone(status.Charter.Voters), func(id api.MemberID) bool {
				member, _ := volume.Lookup(vol.Replica, id)
				return member.Retired
			})
			v.Quorums = append(v.Quorums, safety.Quorum{Path: path, Voters: status.Voters}, safety.Quorum{Path: path, Voters: chosen})
		}
	}
	return Query{v, map[api.MemberID]error{}}
}

// AskConnected asks the peers that are connected already.
func AskConnected(m Mesh, vol *volumes.Volume) Query {
	q := AskSelf(m, vol, nil)
	for _, peer := range m.Peers(vol.Replica.Volume()) {
		if peer.Connected && peer.LastError == "" {
			q.Candidates = append(q.Candidates, peer.Member.ID)
		}
	}
	return q
}

// AskAfterSync first syncs with every reachable member, which sends any unsent work, and asks those.
func AskAfterSync(ctx context.Context, m Mesh, vol *volumes.Volume, progress func(api.Progress)) (Query, error) {
	if vol.Replica.Status().NeedsResync {
		// Peers can pull from a rebuilt replica only after it has pulled. Failures show below.
		_, _ = m.Sync(ctx, vol.Replica.Volume(), 0, progress)
	}
	results, err := m.Sync(ctx, vol.Replica.Volume(), 0, progress)
	q := AskSelf(m, vol, progress)
	for _, result := range results {
		if result.Err == nil {
			q.Candidates = append(q.Candidates, result.Member.ID)
		} else {
			q.failures[result.Member.ID] = result.Err
		}
	}
	return q, err
}

// Assess calls safety.Assess, and adds the unreached members to the verdict's Silent.
func (q Query) Assess(ctx context.Context, loss safety.Loss) (*safety.Verdict, error) {
	verdict, err := safety.Assess(ctx, q.Volume, loss)
	if err == nil {
		maps.Copy(verdict.Silent, q.failures)
		delete(verdict.Silent, loss.Member)
	}
	return verdict, err
}

// LastAnswer is when a peer last confirmed its report, or zero if it never has.
func LastAnswer(peer mesh.PeerStatus, lag reconcile.Lag) int64 {
	switch {
	case lag.Reported.IsZero():
		return 0
	case peer.LastContact.IsZero() || peer.Connected && peer.LastError != "":
		return min(lag.Reported.UnixNano(), time.Now().UnixNano())
	}
	return min(max(lag.Reported.UnixNano(), peer.LastContact.UnixNano()), time.Now().UnixNano())
}
