package transport

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"runtime/debug"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/experimental"
	"google.golang.org/grpc/tap"
	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/api/transport/peerpb"
)

// heartbeat is how often a pull made for the caller reports its progress.
const heartbeat = 200 * time.Millisecond

// service answers the calls on one link.
type service struct {
	peerpb.UnimplementedPeerServer
	link    *Link
	handler Handler
	log     *slog.Logger
}

// cancelKey finds, in a call's context, the function that ends it.
type cancelKey struct{}

func newServer(link *Link, handler Handler, log *slog.Logger) *grpc.Server {
	s := &service{link: link, handler: handler, log: log}
	server := grpc.NewServer(
		grpc.ForceServerCodecV2(newCodec()), grpc.WaitForHandlers(true), grpc.ConnectionTimeout(handshakeTimeout),
		grpc.MaxRecvMsgSize(api.MaxMessage), grpc.MaxSendMsgSize(api.MaxMessage),
		grpc.MaxConcurrentStreams(maxStreams), grpc.MaxHeaderListSize(maxHeaders),
		grpc.StaticStreamWindowSize(requestWindow), grpc.StaticConnWindowSize(connWindow),
		grpc.ReadBufferSize(0), grpc.WriteBufferSize(writeBuffer), experimental.BufferPool(buffers),
		// A blocked send watches only the context that is set here, before the handler runs.
		grpc.InTapHandle(func(ctx context.Context, _ *tap.Info) (context.Context, error) {
			ctx, cancel := context.WithCancelCause(ctx)
			return context.WithValue(ctx, cancelKey{}, cancel), nil
		}))
	peerpb.RegisterPeerServer(server, s)
	peerpb.RegisterGuestServer(server, guestService{service: s})
	return server
}

// answer runs a handler, and puts its error or its panic on the wire.
func (s *service) answer(handle func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			s.log.Error("a peer's call panicked", "panic", cause, "stack", string(debug.Stack()))
			err = toStatus(errors.New("the peer hit an internal error; see its log"))
		}
	}()
	return toStatus(handle())
}

// serve answers a call that only a member may make.
func (s *service) serve(ctx context.Context, route *peerpb.Route, call func(context.Context, Host) error) error {
	cancel := ctx.Value(cancelKey{}).(context.CancelCauseFunc)
	return s.answer(func() error {
		return s.handler.Serve(ctx, s.link, decodeRoute(route), func(ctx context.Context, host Host) error {
			defer context.AfterFunc(ctx, func() { cancel(context.Cause(ctx)) })()
			err := call(ctx, host)
			if err != nil && ctx.Err() != nil {
				return context.Cause(ctx)
			}
			return err
		})
	})
}

// wait closes the link if the caller stops reading, because nothing else frees what is queued for it.
func (s *service) wait(send func() error) error {
	return watchdog{LongTimeout, &s.link.serving.socket.sent, func(error) { s.link.Close() }}.wait(send)
}

func (s *service) sendParcel(stream grpc.ServerStream, body *[]byte) error {
	return s.link.compressor.send(body, func(p *parcel) error {
		if err := s.link.outgoing.wait(stream.Context(), len(p.body)); err != nil {
			return err
		}
		return s.wait(func() error { return stream.SendMsg(p) })
	})
}

func (s *service) Hello(_ context.Context, greeting *peerpb.Greeting) (*peerpb.Greeting, error) {
	var reply Greeting
	err := s.answer(func() (err error) {
		reply, err = s.handler.Hello(s.link, decodeGreeting(greeting))
		return err
	})
	return reply.encode(), err
}

func (s *service) Redeem(_ context.Context, request *peerpb.Application) (*peerpb.Credentials, error) {
	reply := &peerpb.Credentials{}
	return reply, s.answer(func() (err error) {
		reply.Chain, err = s.handler.Redeem(s.link, decodeJoinRequest(request))
		return err
	})
}

func (s *service) Pull(call *peerpb.PullCall, stream peerpb.Peer_PullServer) error {
	return s.serve(stream.Context(), call.GetRoute(), func(ctx context.Context, host Host) error {
		if call.GetRequest() == nil {
			return malformed("request")
		}
		if call.GetSeal() {
			if err := host.Seal(); err != nil {
				return err
			}
		}
		return host.Pull(ctx, call.GetRequest(), func(reply *pb.PullReply) (err error) {
			body := buffers.Get(proto.Size(reply))
			if *body, err = (proto.MarshalOptions{UseCachedSize: true}).MarshalAppend((*body)[:0], reply); err != nil {
				return err
			}
			return s.sendParcel(stream, body)
		})
	})
}

func (s *service) Fetch(call *peerpb.FetchCall, stream peerpb.Peer_FetchServer) error {
	return s.serve(stream.Context(), call.GetRoute(), func(ctx context.Context, host Host) error {
		blobs, err := decodeBlobIDs(call.GetBlobs())
		if err != nil {
			return err
		}
		batches := newBatcher(blobs, func(batch *[]byte) error { return s.sendParcel(stream, batch) })
		batches.limit = s.link.outgoing.batchSize()
		if batches.bases.Of, err = decodeBases(blobs, call.GetBases()); err != nil {
			return err
		}
		batches.bases.Read = func(id api.BlobID) ([]byte, error) { return readBlob(ctx, host, id) }
		if err := fetchFrom(ctx, host, blobs, call.GetRelay(), batches.add); err != nil {
			return err
		}
		return batches.flush()
	})
}

func readBlob(ctx context.Context, host Host, id api.BlobID) (blob []byte, err error) {
	err = host.Fetch(ctx, []api.BlobID{id}, func(_ api.BlobID, data []byte) error {
		blob = bytes.Clone(data)
		return nil
	})
	if err == nil && blob == nil {
		err = api.ErrAbsent
	}
	return blob, err
}

func (s *service) Notify(ctx context.Context, call *peerpb.Notice) (*peerpb.Done, error) {
	return &peerpb.Done{}, s.serve(ctx, call.GetRoute(), func(_ context.Context, host Host) error {
		notice, err := decodeNotice(call)
		if err == nil {
			host.Notify(notice)
		}
		return err
	})
}

func (s *service) Push(call *peerpb.PushCall, stream peerpb.Peer_PushServer) error {
	return s.serve(stream.Context(), call.GetRoute(), func(ctx context.Context, host Host) error {
		var latest atomic.Pointer[peerpb.Progress]
		report := func(outcome *peerpb.Outcome) error {
			return s.wait(func() error { return stream.Send(&peerpb.PushStep{Progress: latest.Load(), Outcome: outcome}) })
		}
		var outcome api.Outcome
		err := withHeartbeat(func() error { return report(nil) }, func() (err error) {
			outcome, err = host.PullBack(ctx, call.GetRush(), func(p api.Progress) { latest.Store(encodeProgress(p)) })
			return err
		})
		if err != nil {
			return err
		}
		return report(encodeOutcome(outcome))
	})
}

// withHeartbeat calls beat at intervals for as long as work runs.
func withHeartbeat(beat, work func() error) error {
	finished, silent := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(silent)
		for {
			select {
			case <-finished:
				return
			case <-time.After(heartbeat):
				if beat() != nil {
					return
				}
			}
		}
	}()
	defer func() {
		close(finished)
		<-silent
	}()
	return work()
}

func (s *service) Leave(ctx context.Context, route *peerpb.Route) (*peerpb.Done, error) {
	return &peerpb.Done{}, s.serve(ctx, route, func(_ context.Context, host Host) error { return host.RetireCaller() })
}
