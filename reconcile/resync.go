package reconcile

import (
	"fmt"

	"ficus/api"
	"ficus/api/pb"
	"ficus/vv"
)

var errResyncing = fmt.Errorf("its replica is %w by a rebuild, which ends when it has pulled from a sound member", api.ErrBusy)

// serveDuringResync answers a pull while this replica is resyncing after a rebuild. It
// refuses, because the puller would take lost records for deleted ones. But if the only other
// member was rebuilt too, each would wait for the other for ever, so that member gets an empty
// snapshot and keeps all that it has.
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
