package safety

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"ficus/api"
	"ficus/api/pb"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/reconcile/internal/rules"
	"ficus/volume"
	"ficus/vv"
)

// probedWhole is the size up to which a peer of an older release, which cannot verify, must
// send a whole file that is only to be skimmed. Of a larger one it sends the root.
const probedWhole = 1 << 20

// witness is a member that has answered just now.
type witness struct {
	api.Member
	// report is its latest answer, without the results for single versions.
	report rules.Report
	verify func(context.Context, []question) ([]bool, error)
	// failure is why it stopped answering.
	failure error
}

// question is whether a member can read one version.
type question struct {
	object  api.ObjectID
	version *api.Content
	earlier bool
	skim    bool
}

// contactWitnesses finds those of the volume's Candidates that answer.
func contactWitnesses(ctx context.Context, v *Volume) (witnesses []*witness) {
	var asking sync.WaitGroup
	for _, member := range v.Replica.Members() {
		if member.Retired || !slices.Contains(v.Candidates, member.ID) {
			continue
		}
		w := &witness{Member: member}
		w.verify = func(ctx context.Context, questions []question) (readable []bool, err error) {
			err = v.Network.Ask(ctx, member.ID, func(ctx context.Context, peer api.Peer) (err error) {
				readable, err = w.askPeer(ctx, v, peer, questions)
				return err
			})
			return readable, err
		}
		witnesses = append(witnesses, w)
		asking.Go(func() { _, w.failure = w.verify(ctx, nil) })
	}
	asking.Wait()
	return witnesses
}

// ownWitness has this replica answer as a peer would.
func ownWitness(v *Volume) *witness {
	w := &witness{Member: memberOf(v, v.Replica.Self())}
	w.report = rules.Report{Knowledge: v.Replica.Status().Knowledge, OnDemand: v.Replica.OnDemand()}
	w.verify = func(ctx context.Context, questions []question) ([]bool, error) {
		claims := make([]physical.Claim, len(questions))
		for i, q := range questions {
			claims[i] = physical.Claim{Object: q.object, Version: q.version.Stamp, Roots: physical.Roots(q.version), Skim: q.skim}
		}
		return v.Replica.Inventory().Verify(ctx, claims)
	}
	return w
}

func (w *witness) askPeer(ctx context.Context, v *Volume, peer api.Peer, questions []question) ([]bool, error) {
	request := &pb.PullRequest{Verify: &pb.VerifyRequest{}, Recall: vv.EncodeStamps([]vv.Stamp{vv.Stamp(api.Root)})}
	for _, q := range questions {
		claim := &pb.Claim{Object: api.EncodeStamp(q.object), Version: api.EncodeStamp(q.version.Stamp), Skim: q.skim}
		for _, root := range physical.Roots(q.version) {
			claim.Roots = append(append(claim.Roots, root.Hash[:]...), byte(root.Level))
		}
		request.Verify.Claims = append(request.Verify.Claims, claim)
	}
	var answer *pb.VerifyReply
	err := peer.Pull(ctx, request, func(reply *pb.PullReply) error {
		if reply.GetVerified() != nil {
			answer = reply.GetVerified()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if answer == nil {
		if w.report = v.Replicator.Reports()[w.ID]; w.report.Serial == 0 {
			return nil, fmt.Errorf("%w: it has yet to report", api.ErrUnreachable)
		}
		return probe(ctx, peer, questions)
	}
	knowledge, err := vv.Patch(nil, answer.GetKnowledge())
	if err != nil || len(answer.GetReadable()) != len(questions) {
		return nil, fmt.Errorf("%w answer: it does not fit the question", api.ErrInvalid)
	}
	w.report = rules.Report{Knowledge: knowledge, OnDemand: answer.GetOnDemand()}
	for _, id := range answer.GetPolicies() {
		w.report.Policies = append(w.report.Policies, api.PolicyID(id))
	}
	return answer.GetReadable(), nil
}

// probe gets the same proof from a peer of an older release, which has no verify request. The
// peer must send the bytes, and show that an earlier version is in its history.
func probe(ctx context.Context, peer api.Peer, questions []question) ([]bool, error) {
	kept, err := recalled(ctx, peer, questions)
	if err != nil {
		return nil, err
	}
	readable, whole := make([]bool, len(questions)), make([][]api.Ref, len(questions))
	for i, q := range questions {
		if readable[i] = !q.earlier || kept[q.version.Stamp]; readable[i] && q.skim && q.version.Data.Size > probedWhole {
			if readable[i], err = reconcile.Stores(ctx, peer, []api.Content{*q.version}); err != nil {
				return nil, err
			}
		} else if readable[i] {
			whole[i] = slices.DeleteFunc(q.version.Refs(), api.Ref.IsHole)
		}
	}
	came, err := physical.Probe(ctx, slices.Concat(whole...), peer.Fetch)
	for i := range questions {
		readable[i] = readable[i] && !slices.ContainsFunc(whole[i], func(ref api.Ref) bool { return !came(ref.BlobID) })
	}
	return readable, err
}

func recalled(ctx context.Context, peer api.Peer, questions []question) (map[vv.Stamp]bool, error) {
	var stamps []vv.Stamp
	for _, q := range questions {
		if q.earlier {
			stamps = append(stamps, q.version.Stamp)
		}
	}
	kept := map[vv.Stamp]bool{}
	for some := range slices.Chunk(stamps, batchVersions) {
		found, err := reconcile.Recall(ctx, peer, some)
		if err != nil {
			return nil, err
		}
		for _, old := range found {
			kept[old.Contents[0].Stamp], kept[old.Contents[0].Alias] = true, true
		}
	}
	return kept, nil
}

func memberOf(v *Volume, id api.MemberID) api.Member {
	member, _ := volume.Lookup(v.Replica, id)
	member.ID = id
	return member
}
