package transport

import (
	"context"
	"crypto/rand"
	"log/slog"
	"testing"
	"time"

	"ficus/api"
	"ficus/api/identity"
	"ficus/api/pb"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// fake is a Handler that lets everyone in, and answers as the test says.
type fake struct {
	Host
	*Node
	refuse error
	cancel context.Context // if set, ends every call that is served
	pull   func(ctx context.Context, send func(*pb.PullReply) error) error
	blob   func(api.BlobID) []byte
}

func (f *fake) Hello(link *Link, greeting Greeting) (Greeting, error) {
	link.Hold()
	return greeting, nil
}

func (f *fake) Redeem(*Link, JoinRequest) ([][]byte, error) { return nil, api.ErrDenied }

func (f *fake) Serve(ctx context.Context, _ *Link, _ Route, call func(context.Context, Host) error) error {
	if f.refuse != nil {
		return Refuse(f.refuse)
	}
	if f.cancel != nil {
		ctx = f.cancel
	}
	return call(ctx, f)
}

func (f *fake) Pull(ctx context.Context, _ *pb.PullRequest, send func(*pb.PullReply) error) error {
	return f.pull(ctx, send)
}

func (f *fake) Fetch(_ context.Context, blobs []api.BlobID, send func(api.BlobID, []byte) error) error {
	for _, blob := range blobs {
		if data := f.blob(blob); data != nil {
			if err := send(blob, data); err != nil {
				return err
			}
		}
	}
	return nil
}

func start(t testing.TB, f *fake) *fake { return startAs(t, f, must(identity.Generate(rand.Reader))) }

func startAs(t testing.TB, f *fake, id *identity.Identity) *fake {
	f.Node = must(Listen(id, "127.0.0.1:0", f, slog.New(slog.DiscardHandler)))
	f.SetOnline(true)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func (f *fake) dial(t testing.TB, to *fake, via ...string) (*Link, error) {
	if via == nil {
		via = []string{to.Address().String()}
	}
	return f.Dial(t.Context(), to.identity.Key(), via, func(string, error) {})
}

// remote links a new node to f, as a member.
func (f *fake) remote(t testing.TB, via ...string) Remote {
	link := must(start(t, &fake{}).dial(t, f, via...))
	link.Hold()
	must(link.Hello(t.Context(), Greeting{}))
	return Remote{Link: link, Patience: LongTimeout}
}

func pullAll(t testing.TB, r Remote) error {
	return r.Pull(t.Context(), &pb.PullRequest{}, func(*pb.PullReply) error { return nil })
}

func await[T any](t *testing.T, what string, event <-chan T) {
	t.Helper()
	select {
	case <-event:
	case <-time.After(8 * time.Second):
		t.Fatalf("still waiting for %s", what)
	}
}

func noise(size int) []byte {
	data := make([]byte, size)
	must(rand.Read(data))
	return data
}

func blobIDs(count int) []api.BlobID {
	blobs := make([]api.BlobID, count)
	for i := range blobs {
		blobs[i] = api.BlobID{Hash: api.Hash{byte(i), byte(i >> 8)}, Level: api.Level(i % 3)}
	}
	return blobs
}
