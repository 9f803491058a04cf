package transport

import (
	"context"
	"fmt"

	"ficus/api"
	"ficus/api/transport/peerpb"
)

// StrictHost is a Host that takes part in strict folders.
type StrictHost interface {
	Arbitrate(ctx context.Context, call *peerpb.StrictCall) error
}

func (s *service) Strict(ctx context.Context, call *peerpb.StrictCall) (*peerpb.Done, error) {
	return &peerpb.Done{}, s.serve(ctx, call.GetRoute(), func(ctx context.Context, host Host) error {
		if strict, is := host.(StrictHost); is {
			return strict.Arbitrate(ctx, call)
		}
		return fmt.Errorf("%w: the peer has no strict folders", api.ErrDenied)
	})
}

// Strict makes a call about a strict folder. It sets the call's route.
func (r Remote) Strict(ctx context.Context, call *peerpb.StrictCall) error {
	call.Route = r.Route.encode()
	_, err := unary(ctx, r.Link, r.Patience, r.Link.client.Strict, call)
	return err
}
