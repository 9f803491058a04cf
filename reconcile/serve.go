package reconcile

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"ficus/api"
	"ficus/api/pb"
	"ficus/physical"
	"ficus/reconcile/internal/rules"
	"ficus/vv"
)

// keptObjects is how many objects a partial snapshot caches, to avoid reading them twice.
const keptObjects = 16 << 10

// scanFrom is the number of changed objects from which a full scan may beat lookups.
const scanFrom = 1024

// Pull implements api.Peer: it sends a snapshot of what the requester lacks.
func (r *Replicator) Pull(ctx context.Context, request *pb.PullRequest, send func(*pb.PullReply) error) error {
	if request.GetVerify() != nil {
		return r.sendVerified(ctx, request.GetVerify(), send)
	}
	if len(request.GetRecall()) > 0 {
		return r.sendRecalled(request.GetRecall(), send)
	}
	if len(request.GetShown()) > 0 {
		return r.sendShown(string(request.GetShown()), send)
	}
	// A failure to send shows again with the snapshot.
	stop := r.heartbeat(func() { _ = send(&pb.PullReply{}) })
	r.replica.AwaitMerge()
	stop()
	if len(request.GetBase()) > 0 {
		r.baseVectors.offer(r.Knowledge())
	}
	base, found := r.baseVectors.find(request.GetBase())
	if !found {
		return send(&pb.PullReply{UnknownBase: true})
	}
	var d api.Decoder
	s := sender{ctx: ctx, send: send, limit: r.options.MessageBytes, known: d.Vector(base, request.GetKnowledge())}
	resume := request.GetResume()
	s.resumed, s.last = d.Vector(s.known, resume.GetKnowledge()), d.ID(resume.GetLast())
	if d.Err != nil {
		return d.Err
	}
	if r.replica.Status().NeedsResync {
		return r.serveDuringResync(request, s.known, send)
	}
	reports, err := r.report()
	if err != nil {
		return err
	}
	if s.snapshot, err = r.replica.Snapshot(); err != nil {
		return err
	}
	defer s.snapshot.Close()
	r.baseVectors.offer(s.snapshot.Knowledge)

	header := s.header(request, reports)
	header.Handover = r.handover.offer.Load()
	if !header.GetResumed() {
		s.resumed, s.last = nil, api.ObjectID{}
	}
	s.reply = &pb.PullReply{Header: header}
	if header.GetTotal() {
		header.Objects = uint64(s.snapshot.Objects)
		err = s.snapshot.Each(s.sendUnstaged)
	} else {
		err = s.sendChanged()
	}
	if err != nil {
		return err
	}
	s.reply.End = &pb.SnapshotEnd{}
	return send(s.reply)
}

// sender streams one snapshot.
type sender struct {
	ctx      context.Context
	send     func(*pb.PullReply) error
	limit    int
	snapshot *physical.Snapshot
	known    vv.Vector
	// The requester has staged the objects up to last, as they were at resumed.
	resumed vv.Vector
	last    api.ObjectID

	reply *pb.PullReply
	// encoded holds the reply's objects.
	encoded []byte
}

func (s *sender) header(request *pb.PullRequest, reports rules.Reports) *pb.SnapshotHeader {
	knowledge, collected := s.snapshot.Knowledge, s.snapshot.Collected
	has := map[api.MemberID]rules.Serial{}
	for _, report := range request.GetReports() {
		has[api.MemberID(report.GetMember())] = rules.Serial(report.GetSerial())
	}
	digest, resume := collected.Digest(), request.GetResume()
	header := &pb.SnapshotHeader{
		Knowledge:     knowledge.Diff(s.known),
		SameCollected: string(digest[:]) == string(request.GetCollected()),
		// Send everything if the requester may still have what was collected here, or has
		// nothing at all.
		Total:   request.GetTotal() || !s.known.Covers(collected) || len(knowledge.Meet(s.known)) == 0,
		Reports: encodeReports(reports, knowledge, func(member api.MemberID, serial rules.Serial) bool { return serial > has[member] }),
	}
	if !header.GetSameCollected() {
		header.Collected = collected.Diff(knowledge)
	}
	// Staged objects stay valid unless they were changed or collected since. A change shows in
	// the stamps, but not once it is collected, so then the pull starts over.
	header.Resumed = resume != nil && resume.GetTotal() == header.GetTotal() && knowledge.Covers(s.resumed) && s.resumed.Covers(collected)
	return header
}

func (s *sender) staged(object *api.Object) bool {
	actual := object.WithoutPlaceholders()
	return object.ID.Compare(s.last) <= 0 && actual.CoveredBy(s.resumed)
}

func (s *sender) sendUnstaged(object *api.Object) error {
	if s.staged(object) {
		return s.ctx.Err()
	}
	return s.add(object)
}

// sendChanged sends the changed objects and the folders above them. The requester may have
// collected such a folder, and then needs this copy for its placeholders.
func (s *sender) sendChanged() error {
	ids, err := s.changed()
	if err != nil {
		return err
	}
	if int64(len(ids)) > max(scanFrom, s.snapshot.Objects/2) {
		return s.sendByScan(ids)
	}
	kept, folders := map[api.ObjectID]api.Object{}, map[api.ObjectID]bool{}
	for i := 0; i < len(ids) && err == nil; i++ {
		var object api.Object
		object, err = s.snapshot.Object(ids[i])
		if len(kept) < keptObjects {
			kept[ids[i]] = object
		}
		if object.IsEmpty() && !folders[ids[i]] && err == nil {
			err = errMissing(ids[i])
		}
		for _, folder := range object.Folders() {
			if folder.Writer >= api.FirstWriter && !folders[folder] {
				folders[folder], ids = true, append(ids, folder)
			}
		}
	}
	if err != nil {
		return err
	}
	slices.SortFunc(ids, api.ObjectID.Compare)
	ids = slices.Compact(ids)
	s.reply.Header.Objects = uint64(len(ids))
	for _, id := range ids {
		object, found := kept[id]
		if !found {
			if object, err = s.snapshot.Object(id); err != nil {
				return err
			}
		}
		if !object.IsEmpty() {
			if err := s.add(&object); err != nil {
				return err
			}
		}
	}
	return nil
}

// sendByScan is sendChanged for when most objects have changed. It starts at once, and sends
// every folder rather than work out which are needed.
func (s *sender) sendByScan(ids []api.ObjectID) error {
	s.reply.Header.Objects = uint64(len(ids))
	err := s.snapshot.Each(func(object *api.Object) error {
		if len(ids) > 0 && ids[0] == object.ID {
			ids = ids[1:]
		} else if object.Kind != api.KindDir {
			return nil
		}
		return s.add(object)
	})
	if err == nil && len(ids) > 0 {
		return errMissing(ids[0])
	}
	return err
}

func errMissing(id api.ObjectID) error {
	return fmt.Errorf("%w: the record of object %s is missing; run ficus fsck", api.ErrDamaged, id)
}

// changed lists the objects with a version that the requester has neither merged nor staged.
// An object that changed after it was staged is always sent again, even if the requester got
// the change from another peer. Otherwise its staged state would be taken for the current one.
func (s *sender) changed() ([]api.ObjectID, error) {
	ids, err := s.snapshot.ChangedSince(s.known)
	if err != nil || s.last.IsZero() {
		return ids, err
	}
	again, err := s.snapshot.ChangedSince(s.resumed)
	wanted := map[api.ObjectID]bool{}
	for _, id := range ids {
		if id.Compare(s.last) > 0 {
			wanted[id] = true
		}
	}
	for _, id := range again {
		wanted[id] = true
	}
	return slices.SortedFunc(maps.Keys(wanted), api.ObjectID.Compare), err
}

func (s *sender) add(object *api.Object) error {
	start := len(s.encoded)
	s.encoded = object.Encode(s.encoded)
	if s.reply.Objects = append(s.reply.Objects, s.encoded[start:]); len(s.encoded) < s.limit {
		return nil
	}
	full := s.reply
	s.reply, s.encoded = &pb.PullReply{}, make([]byte, 0, s.limit+s.limit/8)
	if err := s.ctx.Err(); err != nil {
		return err
	}
	return s.send(full)
}
