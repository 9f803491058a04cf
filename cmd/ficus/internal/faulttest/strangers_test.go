package faulttest

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"ficus/api"
	"ficus/api/identity"
	"ficus/api/pb"
	"ficus/api/transport"
	"ficus/cmd/ficus/internal/rig"
	"ficus/volume"
	"ficus/vv"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// fakePeer speaks the protocol with a key of its own, and sends what a test chooses.
type fakePeer struct {
	transport.Host // only Pull and Fetch are asked of it
	t              *testing.T
	id             *identity.Identity
	node           *transport.Node
	target         *rig.Node
	targetKey      api.NodeKey
	greeting       atomic.Pointer[transport.Greeting]
	route          transport.Route
	reply          atomic.Pointer[pb.PullReply]
}

func newFakePeer(t *testing.T, target *rig.Node) *fakePeer {
	v := &fakePeer{t: t, target: target, id: must(identity.Load(filepath.Join(t.TempDir(), "key")))}
	v.targetKey = must(volume.ParseToken(target.Must("invite", target.Dir))).Inviter
	v.node = must(transport.Listen(v.id, rig.FreeAddress(t), v, slog.New(slog.DiscardHandler)))
	v.node.SetOnline(true)
	t.Cleanup(func() { rig.Check(t, v.node.Close()) })
	return v
}

func (v *fakePeer) Hello(*transport.Link, transport.Greeting) (transport.Greeting, error) {
	if greeting := v.greeting.Load(); greeting != nil {
		return *greeting, nil
	}
	return transport.Greeting{}, api.ErrDenied
}

func (v *fakePeer) Redeem(*transport.Link, transport.Application) ([][]byte, error) {
	return nil, api.ErrDenied
}

func (v *fakePeer) Serve(ctx context.Context, _ *transport.Link, _ transport.Route, call func(context.Context, transport.Host) error) error {
	return call(ctx, v)
}

func (v *fakePeer) Notify(transport.Notice) {}

func (v *fakePeer) PullBack(context.Context, bool, func(api.Progress)) (api.Outcome, error) {
	return api.Outcome{}, nil
}

func (v *fakePeer) Fetch(context.Context, []api.BlobID, func(api.BlobID, []byte) error) error {
	return nil
}

// Pull sends the chosen reply, or else an empty one.
func (v *fakePeer) Pull(_ context.Context, _ *pb.PullRequest, send func(*pb.PullReply) error) error {
	if reply := v.reply.Load(); reply != nil {
		return send(reply)
	}
	return send(snapshot())
}

func (v *fakePeer) dial() *transport.Link {
	link := must(v.node.Dial(v.t.Context(), v.targetKey, []string{v.target.Listen}, func(string, error) {}))
	v.t.Cleanup(link.Hold())
	v.t.Cleanup(link.Close)
	return link
}

func (v *fakePeer) redeem(text string) error {
	token := must(volume.ParseToken(text))
	chain, err := v.dial().Redeem(v.t.Context(), transport.Application{Volume: token.Volume, Secret: token.Secret, Name: "visitor"})
	if err == nil {
		admission := must(volume.Accept(token, v.id.Key(), chain))
		v.route = transport.Route{Volume: token.Volume, Caller: admission.Member, Callee: admission.Inviter.ID}
		v.greeting.Store(&transport.Greeting{Volume: token.Volume, Chain: chain})
	}
	return err
}

// obtain asks for all records, for some by their ids, and for a chunk by its hash.
func (v *fakePeer) obtain(route transport.Route, recall []byte, chunk []byte) (got string, err error) {
	remote := transport.Remote{Link: v.dial(), Route: route, Patience: transport.Patient}
	for _, request := range []*pb.PullRequest{{Total: true}, {Recall: recall}} {
		err = errors.Join(err, remote.Pull(v.t.Context(), request, func(reply *pb.PullReply) error {
			got += string(slices.Concat(reply.GetObjects()...))
			return nil
		}))
	}
	return got, errors.Join(err, remote.Fetch(v.t.Context(), []api.BlobID{{Hash: sha256.Sum256(chunk)}}, func(_ api.BlobID, data []byte) error {
		got += string(data)
		return nil
	}))
}

func TestStrangersGetNothing(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	old, words := "an earlier secret", []byte(strings.Repeat("the secret words ", 100))
	a.Write("secret-name", old)
	a.Sh("sync secret-name; cp secret-name secret-copy; rm secret-copy")
	a.Write("secret-name", string(words))
	other := filepath.Join(a.Root, "other")
	a.Must("init", other)
	t.Cleanup(func() { a.Run("unmount", other) })

	member, token := newFakePeer(t, a), a.Must("invite", a.Dir)
	rig.Check(t, member.redeem(token))
	var ids []byte
	remote := transport.Remote{Link: member.dial(), Route: member.route, Patience: transport.Patient}
	rig.Check(t, remote.Pull(t.Context(), &pb.PullRequest{}, func(reply *pb.PullReply) error {
		for _, object := range reply.GetObjects() {
			for _, content := range new(api.Decoder).Object(object).Contents {
				ids = content.Stamp.Append(ids)
			}
		}
		return nil
	}))
	if got, err := member.obtain(member.route, ids, words); err != nil || !strings.Contains(got, "secret-name") || !strings.Contains(got, "secret words") {
		t.Fatalf("a member got %.100q: %v", got, err)
	}

	stranger, neighbour := newFakePeer(t, a), newFakePeer(t, a)
	if err := stranger.redeem(token); !errors.Is(err, api.ErrDenied) || !strings.Contains(err.Error(), "already used") {
		t.Errorf("a used token: %v", err)
	}
	rig.Check(t, neighbour.redeem(a.Must("invite", other)))
	if got, err := neighbour.obtain(neighbour.route, ids, words); err != nil || strings.Contains(got, "secret") || strings.Contains(got, "contents") {
		t.Errorf("through another volume: got %q, %v", got, err)
	}
	crossed := member.route
	crossed.Caller = neighbour.route.Caller
	refused := func(who string, v *fakePeer, route transport.Route, want error) {
		if got, err := v.obtain(route, ids, words); got != "" || !errors.Is(err, want) {
			t.Errorf("%s got %.100q: %v", who, got, err)
		}
	}
	refused("a stranger", stranger, member.route, api.ErrDenied)
	refused("a neighbour", neighbour, crossed, api.ErrDenied)
	refused("a neighbour posing as a member", neighbour, member.route, api.ErrDenied)
	a.Must("retire", member.route.Caller.String(), a.Dir, "--yes")
	refused("a retired member", member, member.route, api.ErrRetired)
}

const forger vv.Writer = 1 << 20

// snapshot is a partial one, in which the forger's stamps are news.
func snapshot(objects ...[]byte) *pb.PullReply {
	header := &pb.SnapshotHeader{SameCollected: true}
	if len(objects) > 0 {
		header.Knowledge = vv.Vector{{Writer: forger, Counter: 1 << 20}}.Diff(nil)
	}
	return &pb.PullReply{Header: header, Objects: objects, End: &pb.SnapshotEnd{}}
}

// folder makes the visitor's nth folder.
func (v *fakePeer) folder(n int, at api.Place, attrs ...api.Attr) []byte {
	origin := api.Origin{Stamp: vv.Stamp{Writer: forger, Counter: vv.Counter(n)}, Author: v.route.Caller}
	object := api.Object{ID: api.ObjectID(origin.Stamp), Kind: api.KindDir, Names: []api.Name{{Place: at}}, Attrs: append([]api.Attr{{Key: api.AttrMode, Number: 0o755}}, attrs...)}
	object = object.WithOrigins(func(o *api.Origin) { *o = origin })
	return object.Encode(nil)
}

// offer has the target pull a snapshot, and returns its verdict.
func (v *fakePeer) offer(reply *pb.PullReply) error {
	v.reply.Store(reply)
	defer v.reply.Store(nil)
	link := v.dial()
	defer link.Close()
	_, err := transport.Remote{Link: link, Route: v.route, Patience: transport.Patient}.Push(v.t.Context(), func(api.Progress) {})
	return err
}

func peakMemory(n *rig.Node) (bytes int64) {
	_, rest, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", n.PID())))), "VmHWM:")
	must(fmt.Sscan(rest, &bytes))
	return bytes << 10
}

func TestOversizedAndForbiddenSnapshotsAreRefused(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	v, reader := newFakePeer(t, a), newFakePeer(t, a)
	rig.Check(t, v.redeem(a.Must("invite", a.Dir)))
	rig.Check(t, reader.redeem(a.Must("invite", a.Dir, "--read-only")))
	top := api.Place{Parent: api.Root, Name: "made"}
	writers := func(n int) (stamps []vv.Stamp) {
		for i := range n {
			stamps = append(stamps, vv.Stamp{Writer: forger + vv.Writer(i), Counter: 1})
		}
		return stamps
	}
	deep := snapshot(v.folder(1, top))
	for n := 2; n <= 2*api.MaxDepth+1; n++ {
		deep.Objects = append(deep.Objects, v.folder(n, api.Place{Parent: api.ObjectID{Writer: forger, Counter: vv.Counter(n - 1)}, Name: "d"}))
	}
	vector, reports := snapshot(), snapshot()
	vector.Header.Knowledge = vv.EncodeStamps(writers(vv.MaxWriters + 1))
	reports.Header.Knowledge = vv.EncodeStamps(writers(1 << 15))
	reports.Header.Reports = slices.Repeat([]*pb.Report{{Knowledge: vv.EncodeStamps([]vv.Stamp{{Writer: forger}})}}, api.MaxMembers)
	xattr := func(size int) api.Attr {
		return api.Attr{Key: api.XattrPrefix + "user.x", Bytes: strings.Repeat("x", size)}
	}

	before := peakMemory(a)
	for says, reply := range map[string]*pb.PullReply{
		"name is too long":         snapshot(v.folder(1, api.Place{Parent: api.Root, Name: strings.Repeat("n", api.MaxName+1)})),
		"nested more than":         deep,
		"attribute is past":        snapshot(v.folder(1, top, xattr(api.MaxXattrValue+1))),
		"more than 262144 writers": vector,
		"4096 reports on":          reports,
		"more than 262144 parts":   snapshot(slices.Repeat([][]byte{{}}, 1<<20)...),
		"too many versions":        snapshot(slices.Repeat([]byte{4<<3 | 2, 0}, 3<<20)),
	} {
		if err := v.offer(reply); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("want %q, got %.300v", says, err)
		}
	}
	// Once decoded, the reports alone would need 2 GiB.
	expectAbout(t, "the growth of the daemon's memory", peakMemory(a)-before, 0, 400*mib)
	if err := reader.offer(snapshot(reader.folder(1, top))); !errors.Is(err, api.ErrDenied) {
		t.Errorf("a read-only member's write: %v", err)
	}
	rig.Equal(t, "the files", a.Sh("ls"), "")
	rig.Check(t, v.offer(snapshot(v.folder(1, top, xattr(api.MaxXattrValue)))))
	rig.Equal(t, "the files after a sound snapshot", a.Sh("ls"), "made")
	expectClean(a)
}

func TestIdleConnectionsKeepNoMemberOut(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	for range 600 {
		conn := must(net.Dial("tcp", a.Listen))
		t.Cleanup(func() { _ = conn.Close() })
	}
	b := rig.NewNode(t, "b")
	b.Start()
	b.Join(a)
	if open := len(must(os.ReadDir(fmt.Sprintf("/proc/%d/fd", a.PID())))); open > 200 {
		t.Errorf("the daemon holds %d descriptors", open)
	}
}
