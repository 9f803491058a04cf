package reconcile

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/api/pb"
	"ficus/vv"
)

// maxRecall is how many versions one request may ask for.
const maxRecall = 1024

// sendRecalled answers a request for versions from history.
func (r *Replicator) sendRecalled(list []byte, send func(*pb.PullReply) error) error {
	var d api.Decoder
	stamps := d.Stamps(list)
	if d.Err != nil || len(stamps) > maxRecall {
		return fmt.Errorf("%w request: it must name at most %d versions", api.ErrInvalid, maxRecall)
	}
	reply := &pb.PullReply{End: &pb.SnapshotEnd{}}
	for _, stamp := range stamps {
		old, err := r.replica.Recall(stamp)
		if err != nil {
			return err
		}
		if old.Attrs = nil; !old.IsEmpty() {
			reply.Objects = append(reply.Objects, old.Encode(nil))
		}
	}
	return send(reply)
}

// Recall asks a peer for versions from its history. Each comes as an object that
// holds just that content.
func Recall(ctx context.Context, peer api.Peer, stamps []vv.Stamp) (found []api.Object, err error) {
	stamps = stamps[:min(len(stamps), maxRecall)]
	err = peer.Pull(ctx, &pb.PullRequest{Recall: vv.EncodeStamps(stamps)}, func(reply *pb.PullReply) error {
		for _, message := range reply.GetObjects() {
			var d api.Decoder
			old := d.Object(message)
			if err := errors.Join(d.Err, old.Validate()); err != nil {
				return err
			}
			if len(old.Contents) != 1 || len(found) == len(stamps) || !slices.Contains(stamps, old.Contents[0].Stamp) && !slices.Contains(stamps, old.Contents[0].Alias) {
				return fmt.Errorf("%w answer: it has a version that was not asked for", api.ErrInvalid)
			}
			found = append(found, old)
		}
		return nil
	})
	return found, err
}
