package control

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"ficus/api"
)

// FailureOf describes an error, or nil, for the other side.
func FailureOf(err error) *Failure {
	if err == nil {
		return nil
	}
	kind, _ := errors.AsType[api.Error](err)
	return &Failure{Kind: string(kind), Text: []byte(err.Error())}
}

func (f *Failure) Error() string { return string(f.GetText()) }

// Is lets errors.Is find the kind that the daemon's error had.
func (f *Failure) Is(target error) bool { return f.GetKind() != "" && target == api.Error(f.GetKind()) }

// Explain turns a gRPC status back into the daemon's error.
func Explain(err error) error {
	failed, isStatus := status.FromError(err)
	if err == nil || !isStatus {
		return err
	}
	for _, detail := range failed.Details() {
		if failure, ok := detail.(*Failure); ok {
			return failure
		}
	}
	switch failed.Code() {
	case codes.Unavailable:
		return errors.New("the daemon stopped before it answered; see daemon.log and crash.log in its home")
	case codes.Unimplemented:
		return errors.New("the running daemon is of another release; run `ficus stop` and try again")
	case codes.Canceled:
		return context.Canceled
	default:
		return errors.New(failed.Message())
	}
}

func toStatus(err error) error {
	if err == nil {
		return nil
	}
	detailed, detailErr := status.New(codes.Unknown, "failed").WithDetails(FailureOf(err))
	if detailErr != nil {
		return detailErr
	}
	return detailed.Err()
}

// recoverPanic keeps a command's panic from taking the mounts down with it.
func recoverPanic(handle func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the daemon hit a bug: %v", cause)
		}
		err = toStatus(err)
	}()
	return handle()
}

// NewServer serves commands with the given handlers.
func NewServer(handlers ControlServer) *grpc.Server {
	server := grpc.NewServer(grpc.WaitForHandlers(true),
		grpc.UnaryInterceptor(func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (reply any, err error) {
			err = recoverPanic(func() (err error) {
				reply, err = next(ctx, request)
				return err
			})
			return reply, err
		}),
		grpc.StreamInterceptor(func(service any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, next grpc.StreamHandler) error {
			return recoverPanic(func() error { return next(service, stream) })
		}))
	RegisterControlServer(server, handlers)
	return server
}
