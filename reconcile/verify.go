package reconcile

import (
	"context"
	"fmt"

	"ficus/api"
	"ficus/api/pb"
	"ficus/physical"
	"ficus/vv"
)

// maxClaims is how many versions one request may ask about: a batch, and one file more.
const maxClaims = 2 * api.MaxVersions

var errLeaving = fmt.Errorf("its replica is %w: it is leaving the volume too", api.ErrBusy)

// SuspendVerify makes this replica refuse to confirm copies until resume is called. A member
// does so before it asks others to confirm theirs, or two that leave at once could each rely
// on the other.
func (r *Replicator) SuspendVerify() (resume func()) {
	r.verifySuspended.Add(1)
	return func() { r.verifySuspended.Add(-1) }
}

// sendVerified answers which of some versions this replica can read.
func (r *Replicator) sendVerified(ctx context.Context, request *pb.VerifyRequest, send func(*pb.PullReply) error) error {
	claims, err := decodeClaims(request.GetClaims())
	if err != nil {
		return err
	}
	// A failure to send shows again with the answer.
	stop := r.heartbeat(func() { _ = send(&pb.PullReply{}) })
	status := r.replica.Status()
	readable, err := r.replica.Inventory().Verify(ctx, claims)
	if err == nil {
		err = r.replica.Sync()
	}
	switch stop(); {
	case err != nil:
		return err
	case status.NeedsResync:
		return errResyncing
	case r.verifySuspended.Load() > 0:
		return errLeaving
	}
	return send(&pb.PullReply{End: &pb.SnapshotEnd{}, Verified: &pb.VerifyReply{
		Knowledge: status.Knowledge.Diff(nil), OnDemand: r.OnDemand(), Policies: convertIDs[uint64](status.Policies), Readable: readable,
	}})
}

func decodeClaims(messages []*pb.Claim) ([]physical.Claim, error) {
	const rootSize = len(api.Hash{}) + 1
	if len(messages) > maxClaims {
		return nil, fmt.Errorf("%w: %d versions to verify at once", api.ErrTooBig, len(messages))
	}
	var d api.Decoder
	claims := make([]physical.Claim, len(messages))
	for i, m := range messages {
		claims[i] = physical.Claim{Object: d.ID(m.GetObject()), Version: vv.Stamp(d.ID(m.GetVersion())), Skim: m.GetSkim()}
		for roots := m.GetRoots(); len(roots) > 0; roots = roots[rootSize:] {
			if len(roots) < rootSize {
				return nil, fmt.Errorf("%w request: a root is cut short", api.ErrInvalid)
			}
			claims[i].Roots = append(claims[i].Roots, api.BlobID{Hash: api.Hash(roots), Level: api.Level(roots[rootSize-1])})
		}
	}
	return claims, d.Err
}
