package transport

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/api/transport/peerpb"
)

// Remote is the replica at the other end of a link. It is an api.Peer.
type Remote struct {
	Link     *Link
	Route    Route
	Patience time.Duration // LongTimeout or ShortTimeout
	// Seal makes Pull include what is written to files that are still open.
	Seal bool
	// Rush makes Push include the content that policies would leave for later.
	Rush bool
	// Relay lets the replica answer a Fetch with blobs that it gets from other members.
	Relay Relay
}

// unary makes a call that has one reply.
func unary[Request, Reply any](ctx context.Context, link *Link, timeout time.Duration,
	method func(context.Context, *Request, ...grpc.CallOption) (*Reply, error), request *Request,
) (reply *Reply, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	err = watchdog{timeout, &link.calling.socket.received, cancel}.wait(func() error {
		reply, err = method(ctx, request)
		return err
	})
	return reply, fromStatus(ctx, err)
}

// streamed makes a call, and passes each reply to receive.
func streamed[Message, Request, Reply any](ctx context.Context, r Remote,
	method func(context.Context, *Request, ...grpc.CallOption) (grpc.ServerStreamingClient[Reply], error), request *Request,
	receive func(*Message) error,
) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	guard := watchdog{r.Patience, &r.Link.calling.socket.received, cancel}
	var stream grpc.ClientStream
	err := guard.wait(func() (err error) {
		stream, err = method(ctx, request)
		return err
	})
	for err == nil {
		message := new(Message)
		if err = guard.wait(func() error { return stream.RecvMsg(message) }); errors.Is(err, io.EOF) {
			return nil
		} else if err == nil {
			if err := receive(message); err != nil {
				return err
			}
		}
	}
	return fromStatus(ctx, err)
}

// Hello exchanges greetings, and so also shows whether the link is alive.
func (l *Link) Hello(ctx context.Context, greeting Greeting) (Greeting, error) {
	reply, err := unary(ctx, l, ShortTimeout, l.client.Hello, greeting.encode())
	return decodeGreeting(reply), err
}

// Redeem presents a token, and returns the chain that admits this node.
func (l *Link) Redeem(ctx context.Context, request JoinRequest) ([][]byte, error) {
	reply, err := unary(ctx, l, unadmittedTime, l.client.Redeem, request.encode())
	return reply.GetChain(), err
}

// Pull implements api.Peer.
func (r Remote) Pull(ctx context.Context, request *pb.PullRequest, receive func(*pb.PullReply) error) error {
	call := &peerpb.PullCall{Route: r.Route.encode(), Request: request, Seal: r.Seal}
	return streamed(ctx, r, r.Link.client.Pull, call, func(p *parcel) error {
		return p.open(func(data []byte) error {
			if err := r.Link.incoming.wait(ctx, len(p.body)); err != nil {
				return err
			}
			reply := &pb.PullReply{}
			if err := checkParts(data, reply); err != nil {
				return err
			}
			if proto.Unmarshal(data, reply) != nil {
				return malformed("snapshot")
			}
			return receive(reply)
		})
	})
}

// Fetch implements api.Peer.
func (r Remote) Fetch(ctx context.Context, blobs []api.BlobID, receive func(api.BlobID, []byte) error) error {
	if len(blobs) > api.MaxFetch {
		return errTooManyBlobs
	}
	paced := func(take func(api.BlobID, []byte) error) func(api.BlobID, []byte) error {
		return func(id api.BlobID, data []byte) error {
			if err := r.Link.incoming.wait(ctx, len(data)); err != nil {
				return err
			}
			return take(id, data)
		}
	}
	bases, batches := api.BasesOf(ctx), unbatcher{asked: blobs, receive: paced(receive)}
	call := &peerpb.FetchCall{Route: r.Route.encode(), Blobs: encodeBlobIDs(blobs), Relay: r.Relay.encode(), Bases: encodeBases(blobs, bases.Of)}
	var again []api.BlobID // blobs whose bases turned out to be damaged here
	if call.Bases != nil {
		batches.delta = paced(func(id api.BlobID, delta []byte) error {
			joined, err := dictionary(bases, id)
			if err != nil {
				again = append(again, id)
				return nil //nolint:nilerr // it is asked for again
			}
			data, err := applyDelta(joined, delta)
			if err != nil {
				return err
			}
			return receive(id, data)
		})
	}
	err := streamed(ctx, r, r.Link.client.Fetch, call, func(p *parcel) error { return p.open(batches.read) })
	if err == nil && len(again) > 0 {
		return r.Fetch(api.WithBases(ctx, api.Bases{}), again, receive)
	}
	return err
}

// Notify tells the replica that this node has new updates.
func (r Remote) Notify(ctx context.Context, notice Notice) error {
	call := &peerpb.Notice{Route: r.Route.encode(), Moved: notice.Moved.Diff(nil), Knowledge: notice.Knowledge[:], Content: notice.Content}
	_, err := unary(ctx, r.Link, r.Patience, r.Link.client.Notify, call)
	return err
}

// Push has the replica pull from this node, and returns when it has finished.
func (r Remote) Push(ctx context.Context, progress func(api.Progress)) (api.Outcome, error) {
	var outcome *peerpb.Outcome
	err := streamed(ctx, r, r.Link.client.Push, &peerpb.PushCall{Route: r.Route.encode(), Rush: r.Rush}, func(step *peerpb.PushStep) error {
		progress(decodeProgress(step.GetProgress()))
		outcome = step.GetOutcome()
		return nil
	})
	if err == nil && outcome == nil {
		err = malformed("end of an exchange")
	}
	return decodeOutcome(outcome), err
}

// Leave has the replica retire this member.
func (r Remote) Leave(ctx context.Context) error {
	_, err := unary(ctx, r.Link, r.Patience, r.Link.client.Leave, r.Route.encode())
	return err
}
