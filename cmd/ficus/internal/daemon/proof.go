package daemon

import (
	"context"
	"errors"
	"maps"
	"slices"

	"ficus/api"
	"ficus/reconcile/mesh"
	"ficus/reconcile/safety"
	"ficus/volume"
)

// peerNetwork is the safety.Network of one volume.
type peerNetwork struct {
	mesh     *mesh.Mesh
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
	// failures says why each other member cannot.
	failures map[api.MemberID]error
}

// AskSelf is for what this replica can prove by itself.
func AskSelf(m *mesh.Mesh, vol *Volume, progress func(api.Progress)) Query {
	v := safety.Volume{Replica: vol.replica, Replicator: vol.replicator, Network: peerNetwork{m, vol.replica.Volume(), progress}, Progress: progress}
	for _, status := range vol.strict.Statuses() {
		if path, removed := vol.strictPath(status.Charter); !removed {
			// The voters that count now may be on their way to those of the charter.
			chosen := slices.DeleteFunc(slices.Clone(status.Charter.Voters), func(id api.MemberID) bool {
				member, _ := volume.Lookup(vol.replica, id)
				return member.Retired
			})
			v.Quorums = append(v.Quorums, safety.Quorum{Path: path, Voters: status.Voters}, safety.Quorum{Path: path, Voters: chosen})
		}
	}
	return Query{v, map[api.MemberID]error{}}
}

// AskConnected dials nobody.
func AskConnected(m *mesh.Mesh, vol *Volume) Query {
	q := AskSelf(m, vol, nil)
	for _, peer := range m.Peers(vol.replica.Volume()) {
		if peer.Connected && peer.LastError == "" {
			q.Candidates = append(q.Candidates, peer.Member.ID)
		}
	}
	return q
}

// AskAfterSync first exchanges with every member in reach, which also sends what is unsent.
func AskAfterSync(ctx context.Context, m *mesh.Mesh, vol *Volume, progress func(api.Progress)) (Query, error) {
	if vol.replica.Standing().Mending {
		// Peers can pull from a rebuilt replica only after it has pulled. Failures show below.
		_, _ = m.Sync(ctx, vol.replica.Volume(), 0, progress)
	}
	results, err := m.Sync(ctx, vol.replica.Volume(), 0, progress)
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

// assess is safety.Assess. The verdict's Silent also has the members that were not reached.
func (q Query) assess(ctx context.Context, loss safety.Loss) (*safety.Verdict, error) {
	verdict, err := safety.Assess(ctx, q.Volume, loss)
	if err == nil {
		maps.Copy(verdict.Silent, q.failures)
		delete(verdict.Silent, loss.Member)
	}
	return verdict, err
}
