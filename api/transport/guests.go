package transport

import (
	"context"
	"errors"
	"fmt"
	"time"

	"ficus/api"
	"ficus/api/transport/peerpb"
)

// GuestRequest names the volume that a guest wants, and carries its credentials.
type GuestRequest = peerpb.Entreaty

// GuestServer answers the calls of guests: nodes that use a volume without being members.
type GuestServer interface {
	// Visit runs a guest's session. It returns when that is over, at the latest when ctx ends.
	Visit(ctx context.Context, link *Link, request *GuestRequest, send func(*peerpb.News) error) error
	Operate(link *Link, call *peerpb.FileCall) (*peerpb.FileReply, error)
	Enlist(link *Link, request *GuestRequest) (token string, err error)
}

// GuestHandler is a Handler that may serve guests. It serves none if Inn returns nil.
type GuestHandler interface {
	Inn() GuestServer
}

type guestService struct {
	peerpb.UnimplementedGuestServer
	*service
}

func (s guestService) host(call func(GuestServer) error) error {
	return s.answer(func() error {
		if handler, takesGuests := s.handler.(GuestHandler); takesGuests && handler.Inn() != nil {
			return call(handler.Inn())
		}
		return fmt.Errorf("%w: the peer takes no guests", api.ErrDenied)
	})
}

func (s guestService) Visit(request *GuestRequest, stream peerpb.Guest_VisitServer) error {
	return s.host(func(server GuestServer) error {
		return server.Visit(stream.Context(), s.link, request, func(news *peerpb.News) error {
			return s.wait(func() error { return stream.Send(news) })
		})
	})
}

func (s guestService) Operate(_ context.Context, call *peerpb.FileCall) (reply *peerpb.FileReply, err error) {
	err = s.host(func(server GuestServer) (err error) {
		reply, err = server.Operate(s.link, call)
		return err
	})
	return reply, err
}

func (s guestService) Enlist(_ context.Context, request *GuestRequest) (*peerpb.Invitation, error) {
	reply := &peerpb.Invitation{}
	err := s.host(func(server GuestServer) (err error) {
		reply.Token, err = server.Enlist(s.link, request)
		return err
	})
	return reply, err
}

// IsAnswer reports whether err is what the other side's Handler or GuestServer returned, as
// opposed to a failure to reach it.
func IsAnswer(err error) bool {
	_, answered := errors.AsType[*remoteError](err)
	return answered
}

// Visit opens a guest session and passes on the host's notifications. It returns the reason
// why the session ended.
func (l *Link) Visit(ctx context.Context, request *GuestRequest, receive func(*peerpb.News) error) error {
	stream, err := l.guest.Visit(ctx, request)
	for err == nil {
		var news *peerpb.News
		if news, err = stream.Recv(); err == nil {
			if err := receive(news); err != nil {
				return err
			}
		}
	}
	return fromStatus(ctx, err)
}

// Operate makes one file operation in a guest session.
func (l *Link) Operate(ctx context.Context, timeout time.Duration, call *peerpb.FileCall) (*peerpb.FileReply, error) {
	return unary(ctx, l, timeout, l.guest.Operate, call)
}

// Enlist asks for a token to the volume.
func (l *Link) Enlist(ctx context.Context, request *GuestRequest) (string, error) {
	reply, err := unary(ctx, l, unadmittedTime, l.guest.Enlist, request)
	return reply.GetToken(), err
}
