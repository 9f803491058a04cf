package transport

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"ficus/api"
	"ficus/api/transport/peerpb"
)

const maxErrorText = 1000

// ErrCut says that a link closed during a call. The other side may still be running.
var ErrCut = fmt.Errorf("%w: the connection was cut", api.ErrUnreachable)

// refusal marks a Handler's error as a rejection of the caller's membership.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

// Refuse marks err as the reason why a caller is not let into a volume.
func Refuse(err error) error { return refusal{err} }

// remoteError is what the other side's Handler returned.
type remoteError struct {
	text    string
	kind    api.Error
	refusal bool
}

func (e *remoteError) Error() string { return e.text }

func (e *remoteError) Unwrap() error {
	if e.kind == "" {
		return nil
	}
	return e.kind
}

// IsRefusal reports whether the callee refused this node's membership, as
// opposed to failing at the work, perhaps with the same kind of error.
func IsRefusal(err error) bool {
	remote, ok := errors.AsType[*remoteError](err)
	return ok && remote.refusal
}

func toStatus(err error) error {
	if err == nil {
		return nil
	}
	kind, _ := errors.AsType[api.Error](err)
	_, refused := errors.AsType[refusal](err)
	code := codes.Unknown
	if refused {
		code = codes.PermissionDenied
	}
	detailed, detailErr := status.New(code, sanitize(err.Error())).WithDetails(&peerpb.Failure{Kind: string(kind), Refusal: refused})
	if detailErr != nil {
		return detailErr
	}
	return detailed.Err()
}

// fromStatus explains the failure of a call that ran under ctx.
func fromStatus(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	failed := status.Convert(err)
	for _, detail := range failed.Details() {
		if failure, ok := detail.(*peerpb.Failure); ok {
			return &remoteError{sanitize(failed.Message()), api.Error(sanitize(failure.GetKind())), failure.GetRefusal()}
		}
	}
	switch code := failed.Code(); {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case code == codes.ResourceExhausted:
		return fmt.Errorf("a message is %w: %s", api.ErrTooBig, sanitize(failed.Message()))
	case code == codes.Unavailable || code == codes.Canceled:
		return ErrCut
	}
	return fmt.Errorf("the call failed: %s", sanitize(failed.Message()))
}

// sanitize makes text safe for a header, and for the other side's terminal and log.
func sanitize(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return unicode.ReplacementChar
		}
		return r
	}, strings.ToValidUTF8(text[:min(len(text), maxErrorText)], "?"))
}

func malformed(what string) error { return fmt.Errorf("%w %s from a peer", api.ErrInvalid, what) }
