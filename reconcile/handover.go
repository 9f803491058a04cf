package reconcile

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"ficus/api"
	"ficus/api/pb"
	"ficus/physical"
)

// handover is the earlier versions that this replica's snapshots offer to one member.
type handover struct {
	turn  sync.Mutex
	offer atomic.Pointer[pb.Handover]
}

// HandOver asks a member to add some earlier versions to its history, in any pull that it
// makes before exchange returns. A peer may ignore the offer, so the caller must verify
// afterwards.
func (r *Replicator) HandOver(recipient api.MemberID, earlier []*physical.Item, exchange func() error) error {
	offer := &pb.Handover{Heir: uint64(recipient)}
	for _, item := range earlier {
		offer.Versions = append(offer.Versions, &pb.EarlierVersion{Path: []byte(item.Path), Ended: int64(item.Ended), Object: item.Object.Encode(nil)})
	}
	r.handover.turn.Lock()
	defer r.handover.turn.Unlock()
	r.handover.offer.Store(offer)
	defer r.handover.offer.Store(nil)
	return exchange()
}

// inherit accepts a handover that is addressed to this member. A read-only sender may not add
// to another member's history.
func (p *pull) inherit(ctx context.Context, offer *pb.Handover) error {
	writes := func(m api.Member) bool { return m.ID == p.from && !m.ReadOnly }
	if offer == nil || api.MemberID(offer.GetHeir()) != p.Self() || p.OnDemand() || !slices.ContainsFunc(p.Members(), writes) {
		return nil
	}
	objects, known := make([]api.Object, len(offer.GetVersions())), p.Knowledge()
	var refs []api.Ref
	for i, version := range offer.GetVersions() {
		var d api.Decoder
		objects[i] = d.Object(version.GetObject())
		object, err := &objects[i], d.Err
		for name := range strings.SplitSeq(string(version.GetPath()), "/") {
			err = errors.Join(err, api.CheckName(name))
		}
		if errors.Join(err, object.Validate()) != nil || object.Kind != api.KindFile || len(object.Names) > 0 || len(object.Contents) != 1 || !known.Has(object.Contents[0].Stamp) {
			return fmt.Errorf("%w handover: it has something other than an earlier version of a shared file", api.ErrInvalid)
		}
		refs = append(refs, object.Contents[0].Refs()...)
	}
	// What does not fit stays with the sender.
	err := p.gather(ctx, refs)
	for i := 0; i < len(objects) && err == nil; i++ {
		err = p.replica.Inventory().Inherit(string(offer.GetVersions()[i].GetPath()), api.Time(offer.GetVersions()[i].GetEnded()), objects[i])
	}
	return err
}
