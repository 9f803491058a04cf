package ui

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"ficus/cmd/ficus/internal/control"
)

const maxRequest = 1 << 20

type gateway struct {
	routes  *http.ServeMux
	connect func() (*control.Client, error)
}

// call is what the page can ask for.
type call[Request, Reply proto.Message] func(context.Context, control.ControlClient, Request) (Reply, error)

// add serves one call, with its messages in protobuf's JSON: there, names are base64.
func add[T any, Request control.Message[T], Reply proto.Message](g gateway, name string, call call[Request, Reply]) {
	answer := func(w http.ResponseWriter, r *http.Request) ([]byte, error) {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRequest))
		request := Request(new(T))
		if err = errors.Join(err, protojson.Unmarshal(body, request)); err != nil {
			return nil, fmt.Errorf("the request is malformed: %w", err)
		}
		client, err := g.connect()
		if err != nil {
			return nil, err
		}
		defer func() { _ = client.Close() }() // the reply has been read
		reply, err := call(r.Context(), client, request)
		if err != nil {
			return nil, control.Explain(err)
		}
		return protojson.MarshalOptions{EmitDefaultValues: true}.Marshal(reply)
	}
	g.routes.HandleFunc("POST /call/"+name, func(w http.ResponseWriter, r *http.Request) {
		reply, err := answer(w, r)
		if err != nil {
			http.Error(w, err.Error(), http.StatusUnprocessableEntity)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(reply) // the page has gone
	})
}

func unary[Request, Reply proto.Message](method func(control.ControlClient, context.Context, Request, ...grpc.CallOption) (Reply, error)) call[Request, Reply] {
	return func(ctx context.Context, client control.ControlClient, request Request) (Reply, error) {
		return method(client, ctx, request)
	}
}

// streamed merges a stream's messages into one reply.
func streamed[Request proto.Message, T any, Reply control.Message[T]](
	method func(control.ControlClient, context.Context, Request, ...grpc.CallOption) (grpc.ServerStreamingClient[T], error),
) call[Request, Reply] {
	return func(ctx context.Context, client control.ControlClient, request Request) (Reply, error) {
		return control.Merged[T, Reply](method(client, ctx, request))
	}
}

func resolve(ctx context.Context, client control.ControlClient, request *control.ResolveRequest) (*control.Empty, error) {
	stream, err := client.Resolve(ctx)
	if err != nil {
		return nil, err
	}
	_ = stream.Send(request) // CloseAndRecv returns any failure
	return stream.CloseAndRecv()
}

func addCalls(routes *http.ServeMux, connect func() (*control.Client, error)) {
	g := gateway{routes, connect}
	add(g, "status", unary(control.ControlClient.Status))
	add(g, "risks", unary(control.ControlClient.CheckPolicy))
	add(g, "collect", unary(control.ControlClient.Collect))
	add(g, "sync", streamed(control.ControlClient.Sync))
	add(g, "conflicts", streamed(control.ControlClient.Conflicts))
	add(g, "side", streamed(control.ControlClient.ListSide))
	add(g, "log", streamed(control.ControlClient.Log))
	add(g, "history", streamed(control.ControlClient.History))
	add(g, "restore", streamed(control.ControlClient.Restore))
	add(g, "resolve", resolve)
	add(g, "compare", compare)
}
