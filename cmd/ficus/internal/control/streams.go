package control

import (
	"errors"
	"io"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
)

// Each gives handle every message of a stream.
func Each[T any](stream grpc.ServerStreamingClient[T], err error) func(handle func(*T) error) error {
	return func(handle func(*T) error) error {
		for err == nil {
			var message *T
			if message, err = stream.Recv(); errors.Is(err, io.EOF) {
				return nil
			} else if err == nil {
				err = handle(message)
			}
		}
		return err
	}
}

// Message is a pointer to a T that is a protobuf message.
type Message[T any] interface {
	*T
	proto.Message
}

// Merged reads a whole stream, and merges its messages into one.
func Merged[T any, Reply Message[T]](stream grpc.ServerStreamingClient[T], err error) (Reply, error) {
	all := Reply(new(T))
	return all, Each(stream, err)(func(part *T) error {
		proto.Merge(all, Reply(part))
		return nil
	})
}

// ListedRestores is how many of the paths that a restore changes are named.
const ListedRestores = 20
