package reconcile

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/physical"
	"ficus/reconcile/internal/rules"
	"ficus/vv"
)

// errAskAgain says that the base vector or checkpoint of a request is no longer valid.
var errAskAgain = errors.New("the peer does not share the state that the request relied on")

// stageNote records how much of a snapshot is staged, so that an interrupted pull can resume.
type stageNote struct {
	// The objects up to last are staged, at least as they were at checkpoint.
	checkpoint vv.Vector
	last       api.ObjectID
	total      bool
	sender     rules.Sender
}

func (n *stageNote) encode() ([]byte, error) {
	return proto.Marshal(&pb.StageNote{
		Checkpoint: &pb.Checkpoint{Knowledge: n.checkpoint.Diff(nil), Last: api.EncodeStamp(n.last), Total: n.total},
		Knowledge:  n.sender.Knowledge.Diff(nil), Collected: n.sender.Collected.Diff(nil),
	})
}

func decodeNote(value []byte) (stageNote, error) {
	var m pb.StageNote
	d := api.Decoder{Err: proto.Unmarshal(value, &m)}
	return stageNote{
		checkpoint: d.Vector(nil, m.GetCheckpoint().GetKnowledge()), last: d.ID(m.GetCheckpoint().GetLast()), total: m.GetCheckpoint().GetTotal(),
		sender: rules.Sender{Knowledge: d.Vector(nil, m.GetKnowledge()), Collected: d.Vector(nil, m.GetCollected())},
	}, d.Err
}

func (n *stageNote) merge() physical.Merge {
	return physical.Merge{Knowledge: n.sender.Knowledge, Collected: n.sender.Collected, Total: n.total, Rule: n.sender.Merge}
}

// receiver stages one snapshot.
type receiver struct {
	stage  *physical.Stage
	status physical.Status // when the request was made
	meter  *meter

	note     stageNote
	reports  rules.Reports
	handover *pb.Handover
	previous api.ObjectID
	begun    bool
	ended    bool
}

// receive stages a whole snapshot from a peer, resuming one that was interrupted.
func (r *Replicator) receive(ctx context.Context, from api.MemberID, peer api.Peer, meter *meter) (*receiver, error) {
	stage, err := r.replica.Stage(from)
	if err != nil {
		return nil, err
	}
	for attempt := 0; ; attempt++ {
		in := &receiver{stage: stage, status: r.replica.Status(), meter: meter}
		if in.note, err = decodeNote(stage.Note()); err != nil {
			in.note = stageNote{}
		}
		var base vv.Vector
		if attempt == 0 {
			base = r.baseVectors.guess(from, in.status.Knowledge)
		}
		err = peer.Pull(ctx, in.request(base, r.lastReports()), in.take)
		switch {
		case errors.Is(err, errAskAgain) && attempt < 2:
			continue
		case errors.Is(err, api.ErrInvalid) || errors.Is(err, api.ErrTooBig):
			return nil, errors.Join(err, stage.Clear())
		case err == nil && !in.ended:
			err = fmt.Errorf("%w: its snapshot stopped short", api.ErrUnreachable)
		}
		if err != nil {
			return nil, errors.Join(err, in.keep())
		}
		r.baseVectors.heardFrom(from, in.note.sender.Knowledge)
		return in, nil
	}
}

// keep stores what has arrived, so that the next pull can resume from it.
func (in *receiver) keep() error {
	if in.previous.IsZero() {
		return nil
	}
	return in.stage.Keep()
}

func (in *receiver) request(base vv.Vector, reports rules.Reports) *pb.PullRequest {
	known, collected := in.status.Knowledge, in.status.Collected.Digest()
	request := &pb.PullRequest{Knowledge: known.Diff(base), Collected: collected[:], Total: in.status.NeedsResync}
	if base != nil {
		digest := base.Digest()
		request.Base = digest[:]
	}
	for _, member := range slices.Sorted(maps.Keys(reports)) {
		request.Reports = append(request.Reports, &pb.ReportSerial{Member: uint64(member), Serial: uint64(reports[member].Serial)})
	}
	if !in.note.last.IsZero() {
		request.Resume = &pb.Checkpoint{Knowledge: in.note.checkpoint.Diff(known), Last: api.EncodeStamp(in.note.last), Total: in.note.total}
	}
	return request
}

func (in *receiver) take(reply *pb.PullReply) error {
	switch {
	case reply.GetUnknownBase():
		return errAskAgain
	case !in.begun && proto.Size(reply) == 0:
		return nil // the peer is busy merging
	case in.ended || in.begun == (reply.GetHeader() != nil):
		return fmt.Errorf("%w snapshot: its messages are out of order", api.ErrInvalid)
	case !in.begun:
		if err := in.begin(reply.GetHeader()); err != nil {
			return err
		}
	}
	objects, err := in.decode(reply.GetObjects())
	if err != nil {
		return err
	}
	// The old checkpoint stays until the stream has passed it.
	if in.ended = reply.GetEnd() != nil; in.ended || in.previous.Compare(in.note.last) >= 0 {
		in.note.checkpoint = in.note.sender.Knowledge
		if in.previous.Compare(in.note.last) > 0 {
			in.note.last = in.previous
		}
	}
	note, err := in.note.encode()
	if err != nil {
		return err
	}
	in.meter.add(api.Progress{Objects: int64(len(objects))})
	return in.stage.Add(objects, proto.Size(reply), note)
}

func (in *receiver) begin(header *pb.SnapshotHeader) (err error) {
	var d api.Decoder
	sender := rules.Sender{Knowledge: d.Vector(in.status.Knowledge, header.GetKnowledge()), Collected: in.status.Collected}
	if !header.GetSameCollected() {
		sender.Collected = d.Vector(sender.Knowledge, header.GetCollected())
	}
	switch {
	case d.Err != nil:
		return d.Err
	case !sender.Knowledge.Covers(sender.Collected) || !header.GetTotal() && !in.status.Knowledge.Covers(sender.Collected):
		return fmt.Errorf("%w snapshot: its collected vector is out of bounds", api.ErrInvalid)
	case header.GetResumed() && (in.note.last.IsZero() || header.GetTotal() != in.note.total):
		return fmt.Errorf("%w snapshot: it resumes another than was cut", api.ErrInvalid)
	case header.GetResumed() && !sender.Knowledge.Covers(in.note.sender.Knowledge):
		// The peer was restored since it added to the stage.
		return errors.Join(in.stage.Clear(), errAskAgain)
	}
	if in.reports, err = decodeReports(header.GetReports(), sender.Knowledge); err != nil {
		return err
	}
	if !header.GetResumed() {
		in.note, err = stageNote{}, in.stage.Clear()
	}
	in.note.sender, in.note.total, in.handover, in.begun = sender, header.GetTotal(), header.GetHandover(), true
	in.meter.add(api.Progress{TotalObjects: int64(min(header.GetObjects(), 1<<40))})
	return err
}

func (in *receiver) decode(messages [][]byte) ([]api.Object, error) {
	objects := make([]api.Object, len(messages))
	for i, message := range messages {
		var d api.Decoder
		objects[i] = d.Object(message)
		object := &objects[i]
		if err := errors.Join(d.Err, object.Validate()); err != nil {
			return nil, err
		}
		if actual := object.WithoutPlaceholders(); object.IsEmpty() || object.ID.Compare(in.previous) <= 0 || !actual.CoveredBy(in.note.sender.Knowledge) {
			return nil, fmt.Errorf("%w record for object %s: it is empty, out of order or beyond its snapshot", api.ErrInvalid, object.ID)
		}
		in.previous = object.ID
	}
	return objects, nil
}
