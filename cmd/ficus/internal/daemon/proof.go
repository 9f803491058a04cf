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

// witnesses is the safety.Network of one volume.
type witnesses struct {
	mesh     *mesh.Mesh
	volume   api.VolumeID
	progress func(api.Progress)
}

func (w witnesses) Ask(ctx context.Context, member api.MemberID, use func(context.Context, api.Peer) error) error {
	return w.mesh.With(ctx, w.volume, member, use)
}

func (w witnesses) Send(ctx context.Context, member api.MemberID) error {
	results, err := w.mesh.Sync(ctx, w.volume, member, w.progress)
	for _, result := range results {
		err = errors.Join(err, result.Err)
	}
	return err
}

// inquiry is a volume, with the members that can be asked for proof.
type inquiry struct {
	safety.Volume
	// failures says why each other member cannot.
	failures map[api.MemberID]error
}

// askNobody is for what this replica can prove by itself.
func askNobody(m *mesh.Mesh, s *share, progress func(api.Progress)) inquiry {
	v := safety.Volume{Replica: s.replica, Replicator: s.replicator, Network: witnesses{m, s.replica.Volume(), progress}, Progress: progress}
	for _, status := range s.strict.Statuses() {
		if path, removed := s.strictPath(status.Charter); !removed {
			// The voters that count now may be on their way to those of the charter.
			chosen := slices.DeleteFunc(slices.Clone(status.Charter.Voters), func(id api.MemberID) bool {
				member, _ := volume.Lookup(s.replica, id)
				return member.Retired
			})
			v.Quorums = append(v.Quorums, safety.Quorum{Path: path, Voters: status.Voters}, safety.Quorum{Path: path, Voters: chosen})
		}
	}
	return inquiry{v, map[api.MemberID]error{}}
}

// askConnected dials nobody.
func askConnected(m *mesh.Mesh, s *share) inquiry {
	q := askNobody(m, s, nil)
	for _, peer := range m.Peers(s.replica.Volume()) {
		if peer.Connected && peer.LastError == "" {
			q.Candidates = append(q.Candidates, peer.Member.ID)
		}
	}
	return q
}

// askAfterSync first exchanges with every member in reach, which also sends what is unsent.
func askAfterSync(ctx context.Context, m *mesh.Mesh, s *share, progress func(api.Progress)) (inquiry, error) {
	if s.replica.Standing().Mending {
		// Peers can pull from a rebuilt replica only after it has pulled. Failures show below.
		_, _ = m.Sync(ctx, s.replica.Volume(), 0, progress)
	}
	results, err := m.Sync(ctx, s.replica.Volume(), 0, progress)
	q := askNobody(m, s, progress)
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
func (q inquiry) assess(ctx context.Context, loss safety.Loss) (*safety.Verdict, error) {
	verdict, err := safety.Assess(ctx, q.Volume, loss)
	if err == nil {
		maps.Copy(verdict.Silent, q.failures)
		delete(verdict.Silent, loss.Member)
	}
	return verdict, err
}
