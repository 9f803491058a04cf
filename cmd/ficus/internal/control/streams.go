package control

import (
	"errors"
	"io"

	"google.golang.org/grpc"
)

// Each gives handle every message of a stream.
func Each[Message any](stream grpc.ServerStreamingClient[Message], err error) func(handle func(*Message) error) error {
	return func(handle func(*Message) error) error {
		for err == nil {
			var message *Message
			if message, err = stream.Recv(); errors.Is(err, io.EOF) {
				return nil
			} else if err == nil {
				err = handle(message)
			}
		}
		return err
	}
}
