package reconcile

import (
	"fmt"

	"ficus/api"
	"ficus/api/pb"
	"ficus/vv"
)

var errResyncing = fmt.Errorf("its replica is %w by a rebuild, which ends when it has pulled from a sound member", api.ErrBusy)

// serveDuringResync answers for a replica that cannot vouch for what it lacks. When
// the only other member was rebuilt too, each would wait for the other for ever;
// so that one is mended against nothing, and keeps all that it has.
func (r *Replicator) serveDuringResync(request *pb.PullRequest, known vv.Vector, send func(*pb.PullReply) error) error {
	others := 0
	for range r.lastReports().Others(r.Members(), r.Self()) {
		others++
	}
	if !request.GetTotal() || others > 1 {
		return errResyncing
	}
	return send(&pb.PullReply{Header: &pb.SnapshotHeader{Knowledge: vv.Vector{}.Diff(known), Total: true}, End: &pb.SnapshotEnd{}})
}
