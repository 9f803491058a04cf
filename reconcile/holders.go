package reconcile

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/api/pb"
	"ficus/physical"
	"ficus/reconcile/internal/rules"
	"ficus/vv"
)

// OnDemand reports whether this replica stores only what it needs.
func (r *Replicator) OnDemand() bool { return r.replica.OnDemand() }

// OnDemandMembers lists the other members that report being on demand.
func (r *Replicator) OnDemandMembers() (ids []api.MemberID) {
	for member, report := range r.lastReports().Others(r.Members(), r.Self()) {
		if report.OnDemand {
			ids = append(ids, member.ID)
		}
	}
	return ids
}

// SafeWith returns a test of whether one of the given members is a full replica that stores an
// object, by its latest report. It is nil if none of them is a full replica.
func (r *Replicator) SafeWith(members []api.MemberID) physical.Safe {
	var holders []rules.Report
	for member, report := range r.lastReports().Others(r.Members(), r.Self()) {
		if slices.Contains(members, member.ID) && !report.OnDemand && report.Serial > 0 {
			holders = append(holders, report)
		}
	}
	if holders == nil {
		return nil
	}
	return func(object *api.Object) bool {
		return slices.ContainsFunc(holders, func(report rules.Report) bool { return report.AllowsDrop(object) })
	}
}

// Reported says whether a member keeps all these versions, by its last report.
func (r *Replicator) Reported(member api.MemberID, versions []api.Content) bool {
	report := r.lastReports()[member]
	return !report.OnDemand && !slices.ContainsFunc(versions, func(c api.Content) bool { return !report.Holds(c.Stamp) })
}

// Stores asks a peer whether it has all these versions. It is enough to ask for their root
// blobs, which are stored last.
func Stores(ctx context.Context, peer api.Peer, versions []api.Content) (bool, error) {
	var roots []api.BlobID
	for _, version := range versions {
		for _, ref := range slices.DeleteFunc(version.Refs(), api.Ref.IsHole) {
			roots = append(roots, ref.BlobID)
		}
	}
	// Small batches, because the first missing root decides the answer.
	for some := range slices.Chunk(roots, 64) {
		got := map[api.BlobID]bool{}
		err := peer.Fetch(ctx, some, func(id api.BlobID, _ []byte) error {
			got[id] = true
			return nil
		})
		if err != nil || slices.ContainsFunc(some, func(id api.BlobID) bool { return !got[id] }) {
			return false, err
		}
	}
	return true, nil
}

// lacksCache remembers which of the versions that others miss are not stored here either.
type lacksCache struct{ sought, lacks []vv.Stamp }

// lacks lists the versions that others miss and that are not stored here either. An on-demand
// replica reports as missing only what it wants, so without this no version could ever be
// declared lost. The caller holds r.reporting.
func (r *Replicator) lacks(reports rules.Reports, knowledge vv.Vector) ([]vv.Stamp, error) {
	if sought := reports.MissingElsewhere(r.Members(), r.Self(), knowledge); !slices.Equal(sought, r.lacksCache.sought) {
		lacks, err := r.replica.Unstored(sought)
		if err != nil {
			return nil, err
		}
		r.lacksCache = lacksCache{sought, lacks}
	}
	return r.lacksCache.lacks, nil
}

// sendShown answers a request for the version at a path.
func (r *Replicator) sendShown(path string, send func(*pb.PullReply) error) error {
	reply := &pb.PullReply{End: &pb.SnapshotEnd{}}
	at, stat, err := r.replica.Find(path)
	var versions []api.Version
	if err == nil && stat.Kind != api.KindDir {
		versions, err = r.replica.Versions(at)
	}
	if err != nil && !errors.Is(err, api.ErrNotFound) && !errors.Is(err, api.ErrNotDir) {
		return err
	}
	for _, version := range versions {
		if version.Shown && !version.Deleted && !r.replica.IsLocal(version.Object) {
			object := api.Object{ID: version.Object, Kind: version.Kind, Contents: []api.Content{version.Content}}
			reply.Objects = append(reply.Objects, object.Encode(nil))
		}
	}
	// The version must be durable here before its stamp is seen elsewhere.
	if err := r.replica.Sync(); err != nil {
		return err
	}
	return send(reply)
}

// Shown asks a peer for the version that it shows at a path. Its Kind is zero if
// there is no file.
func Shown(ctx context.Context, peer api.Peer, path string) (version api.Version, err error) {
	err = peer.Pull(ctx, &pb.PullRequest{Shown: []byte("/" + path)}, func(reply *pb.PullReply) error {
		for _, message := range reply.GetObjects() {
			var d api.Decoder
			object := d.Object(message)
			if err := errors.Join(d.Err, object.Validate()); err != nil {
				return err
			}
			if reply.GetHeader() != nil || len(object.Contents) != 1 {
				return fmt.Errorf("%w answer: it is not one version", api.ErrInvalid)
			}
			version = api.Version{Object: object.ID, Kind: object.Kind, Content: object.Contents[0]}
		}
		return nil
	})
	return version, err
}
