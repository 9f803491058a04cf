package sim

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/vv"
)

var errCut = fmt.Errorf("the link was cut: %w", api.ErrUnreachable)

// traffic counts what one pull moved.
type traffic struct {
	objects, blobs int
	bytes          int // of requests and snapshots
	outcome        api.Outcome
}

// link is an api.Peer with faults. Messages cross it as bytes.
type link struct {
	traffic
	to     api.Peer
	cut    int    // the message, from 1, that does not arrive; 0 for none
	omit   string // which blobs the peer seems to lack: "all", "large" or none
	served func() // told when the peer has made its snapshot
}

func (l *link) pass() error {
	if l.cut == 1 {
		return errCut
	}
	l.cut--
	return nil
}

func cross[M proto.Message](l *link, message, into M) M {
	data := must(proto.Marshal(message))
	l.bytes += len(data)
	check(proto.Unmarshal(data, into))
	return into
}

func (l *link) Pull(ctx context.Context, request *pb.PullRequest, receive func(*pb.PullReply) error) error {
	var replies []*pb.PullReply
	err := l.to.Pull(ctx, cross(l, request, &pb.PullRequest{}), func(reply *pb.PullReply) error {
		replies = append(replies, reply)
		return nil
	})
	if err == nil && l.served != nil && !replies[0].GetUnknownBase() {
		l.served()
	}
	for i := 0; err == nil && i < len(replies); i++ {
		if err = l.pass(); err == nil {
			l.objects += len(replies[i].GetObjects())
			err = receive(cross(l, replies[i], &pb.PullReply{}))
		}
	}
	return err
}

func (l *link) Fetch(ctx context.Context, blobs []api.BlobID, receive func(api.BlobID, []byte) error) error {
	return l.to.Fetch(ctx, blobs, func(id api.BlobID, data []byte) error {
		if l.omit == "all" || l.omit == "large" && id.Level > 0 {
			return nil
		}
		if err := l.pass(); err != nil {
			return err
		}
		l.blobs++
		return receive(id, data)
	})
}

// transfer is a pull that can be suspended while the world goes on.
type transfer struct {
	link
	from      api.MemberID
	offered   *awareness // the sender's, when it made the snapshot
	knowledge vv.Vector
	merging   bool // it is suspended where it may hold the merge lock
	idle      bool // it can bring reports at most, so a change shows at the next step
	err       error
	next      func() (struct{}, bool)
	stop      func()
}

func (t *transfer) abandon() {
	t.cut = 1
	t.stop()
}

// refuses reports whether n knows that either of the two is retired.
func (n *node) refuses(other *node) bool {
	self, _ := n.record(n.Self())
	peer, _ := n.record(other.Self())
	return self.Retired || peer.Retired
}

// pull takes the options cut=N, omit=all|large, and pause=N or step=N to suspend
// it at the Nth sign of progress or step of its merge. It reports any news.
func (n *node) pull(from *node, o options) (news bool) {
	if from == nil || from == n || n.refuses(from) || from.refuses(n) {
		return false
	}
	from.leaveMerge()
	pause, step := o.number("pause"), o.number("step")
	if n.leaveMerge(); n.pulling != nil && (n.pulling.from == from.Self() || pause+step > 0) {
		n.resume()
	}
	t := &transfer{link: link{to: from.replicator, cut: o.number("cut"), omit: o.text("omit")}, from: from.Self()}
	t.served = func() {
		// A node keeps its own report, and passes it on even as another member.
		from.awareness = from.awareness.reporting(from)
		from.durable = from.awareness
		t.offered, t.knowledge = new(from.awareness), from.Status().Knowledge
	}
	replicator, before := n.replicator, n.Status().Knowledge
	t.idle = n.showsAll() && n.awareness.heard.or(from.awareness.heard) == n.awareness.heard && pause+step == 0 && from.writable()
	run := func(suspend func(struct{}) bool) {
		var last api.Progress
		t.outcome, t.err = replicator.PullFrom(context.Background(), api.Member{ID: t.from}, t, func(progress api.Progress) {
			// The steps of a merge add nothing to the counts.
			if t.merging, last = progress == last, progress; t.merging {
				step--
			}
			if pause--; pause == 0 || t.merging && step == 0 {
				pause, step = -1, -1
				suspend(struct{}{})
			}
		})
	}
	if pause+step == 0 {
		pause, step = -1, -1
		run(nil)
		n.conclude(t)
	} else {
		if step == 0 {
			step = -1
		}
		t.next, t.stop = iter.Pull(run)
		n.pulling = t
		n.advance()
	}
	return t.outcome.Reports > 0 || t.outcome.Bytes > 0 || !before.Equal(n.Status().Knowledge)
}

func (n *node) advance() {
	t := n.pulling
	if _, suspended := t.next(); suspended {
		n.absorb(t)
		n.review()
		return
	}
	n.pulling = nil
	n.conclude(t)
}

func (n *node) resume() {
	for n.pulling != nil {
		n.advance()
	}
}

// leaveMerge comes before a step that would wait for a suspended merge.
func (n *node) leaveMerge() {
	if n.pulling != nil && n.pulling.merging {
		n.resume()
	}
}

func (n *node) conclude(t *transfer) {
	if t.err != nil && !errors.Is(t.err, errCut) {
		fail(failed, "%s pulls: %v", n.name, t.err)
	}
	if merged := n.absorb(t); t.err == nil && !merged {
		fail(lostUpdate, "%s pulled, and does not know all that its peer knew", n.name)
	}
	if n.last = t.traffic; n.world.afterPull != nil {
		n.world.afterPull(n)
	}
	if !t.idle || !n.showsAll() || !n.world.judge.stamps.Covers(n.Status().Knowledge) {
		n.review()
	}
	if t.err == nil {
		n.durable = n.awareness
	}
}

// absorb tells the judge of a transfer, if it has been merged.
func (n *node) absorb(t *transfer) bool {
	merged := t.offered != nil && n.Status().Knowledge.Covers(t.knowledge)
	if merged {
		n.awareness = n.awareness.hearing(t.offered)
	}
	return merged
}
