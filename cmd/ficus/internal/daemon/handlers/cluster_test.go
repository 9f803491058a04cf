package handlers

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"

	"ficus/api"
	"ficus/api/identity"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/nodeconfig"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/graft"
	"ficus/logical/strict"
	"ficus/physical"
	"ficus/reconcile/mesh"
	"ficus/volume"
	"ficus/volume/policy"
)

// mountDir is where every node's volume belongs. Nothing is mounted there.
const mountDir = "/volume"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectRefusal(t *testing.T, err error, reason string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), reason) {
		t.Fatalf("got %v, want a refusal with %q", err, reason)
	}
}

// node has a real store with one volume. It is also its own mesh, which calls the other
// nodes' replicas directly, and only when a command asks.
type node struct {
	*volumes.Volume
	t       *testing.T
	set     *volumes.Set
	cluster map[api.MemberID]*node

	down bool // the other nodes cannot reach it
	// failsVerify makes it sync as usual, and then fail to answer a request for proof.
	failsVerify bool
	// refusesHistory fails a sync with it alone, which is how a peer offers earlier versions.
	refusesHistory bool
	// beforeLeave runs when it has its proof and is about to resign. An error fails the resignation.
	beforeLeave func() error
	metCopy     bool
}

// noTasks leaves out the periodic work, so that only the test drops data.
type noTasks struct{ volumes.Tasks }

func (noTasks) Run(context.Context) {}

func newNode(t *testing.T, name string, cluster map[api.MemberID]*node) *node {
	home := t.TempDir()
	store := must(physical.Open(home, physical.Options{Manual: true, Placer: policy.Place}))
	id := must(identity.Load(filepath.Join(home, nodeconfig.KeyFile)))
	n := &node{t: t, cluster: cluster, beforeLeave: func() error { return nil }}
	n.set = &volumes.Set{
		Home: home, Name: name, Identity: id, Store: store, Mesh: n, Logger: slog.New(slog.DiscardHandler),
		Grafts:        graft.NewNode(graft.Options{Identity: id}),
		StrictNetwork: func(api.VolumeID) strict.Network { return nil },
		NewTasks:      func(*volumes.Volume) volumes.Tasks { return noTasks{} },
	}
	t.Cleanup(func() { check(t, errors.Join(n.set.Close(func() error { return nil }), store.Close())) })
	return n
}

// founder returns the node "a", the only member of a new volume.
func founder(t *testing.T) *node {
	t.Parallel()
	n := newNode(t, "a", map[api.MemberID]*node{})
	check(t, n.set.Arrange(func(set volumes.Locked) (err error) {
		n.Volume, err = set.Create(&control.MountSetting{Dir: []byte(mountDir)})
		return err
	}))
	n.cluster[n.Replica.Self()] = n
	return n
}

func (n *node) addFull(name string) *node {
	return n.add(name, func(*physical.Replica) error { return nil })
}

func (n *node) addOnDemand(name string) *node { return n.add(name, (*physical.Replica).BecomeOnDemand) }

func (n *node) add(name string, setup func(*physical.Replica) error) *node {
	added := newNode(n.t, name, n.cluster)
	key := added.set.Identity.Key()
	token := must(volume.ParseToken(must(volume.Invite(n.Replica, n.set.Identity, volume.InviteOptions{Addresses: n.Addresses()}))))
	chain := must(volume.Redeem(n.Replica, n.set.Identity, volume.Applicant{Secret: token.Secret, Key: key, Name: name}, time.Now(), rand.Reader))
	admission := must(volume.Accept(token, key, chain))
	check(n.t, added.set.Arrange(func(set volumes.Locked) (err error) {
		added.Volume, err = set.Add(admission.Volume, admission.Member, &control.MountSetting{Dir: []byte(mountDir)}, func(replica *physical.Replica) error {
			return errors.Join(setup(replica), admission.Save(replica))
		})
		return err
	}))
	n.cluster[admission.Member] = added
	check(n.t, added.pull(n))
	check(n.t, added.Replica.SetProfile(func(*api.Profile) {}))
	added.sync()
	return added
}

func (n *node) member() api.Member {
	member, _ := volume.Lookup(n.Replica, n.Replica.Self())
	return member
}

func (n *node) pull(from *node) error {
	if err := from.Replicator.Seal(); err != nil {
		return err
	}
	_, err := n.Replicator.PullFrom(n.t.Context(), from.member(), from.Replicator, func(api.Progress) {})
	return err
}

func (n *node) sync() { must(n.Sync(n.t.Context(), n.Replica.Volume(), 0, nil)) }

// contentOf is too long to be stored inside the file's record.
func contentOf(name string) string { return strings.Repeat(name, 32<<10) }

func (n *node) write(name string) {
	content, data := n.Replica.Content(api.Ref{}), contentOf(name)
	defer content.Close()
	must(content.WriteAt([]byte(data), 0))
	spec := api.Spec{Kind: api.KindFile, Mode: 0o644, Owner: api.Mounter, Group: api.Mounter}
	must(n.Replica.Put(api.Place{Parent: api.Root, Name: name}, spec, must(content.Seal(int64(len(data)))), 0, nil))
}

// stores reports whether the node can read a file without its peers.
func (n *node) stores(name string) bool {
	versions, err := n.Replica.Versions(api.Place{Parent: api.Root, Name: name})
	if err != nil {
		return false
	}
	ref := versions[0].Content.Data
	content := n.Replica.ContentFrom(ref, nil)
	defer content.Close()
	data, err := io.ReadAll(io.NewSectionReader(content, 0, ref.Size))
	return err == nil && string(data) == contentOf(name)
}

func (n *node) hasVolume() bool { return len(n.set.Store.Replicas()) > 0 }

// hasRetired reports whether this node's record of another says that it is retired.
func (n *node) hasRetired(other api.MemberID) bool {
	member, _ := volume.Lookup(n.Replica, other)
	return member.Retired
}

func target(name string) *control.Target {
	return &control.Target{Path: []byte(filepath.Join(mountDir, name))}
}

// stream collects the warnings of a command.
type stream struct {
	grpc.ServerStream
	warnings string
}

func (*stream) Context() context.Context { return context.Background() }

func (s *stream) Send(step *control.Step) error {
	s.warnings += string(step.GetWarning())
	return nil
}

// The rest implements volumes.Mesh and members.Mesh.

func (*node) Add(mesh.Replica)            {}
func (*node) AddAsleep(mesh.Replica)      {}
func (*node) Remove(api.VolumeID)         {}
func (*node) Addresses() []string         { return []string{"127.0.0.1:1"} }
func (*node) Retired(api.VolumeID) bool   { return false }
func (n *node) MetCopy(api.VolumeID) bool { return n.metCopy }

func (*node) Fetch(context.Context, api.VolumeID, []api.BlobID, func(api.BlobID, []byte) error) error {
	return api.ErrUnreachable
}

func (*node) Ask(context.Context, api.VolumeID, func(context.Context, api.Peer) bool) error {
	return api.ErrUnreachable
}

func (*node) Join(context.Context, volume.Token) (mesh.Admission, error) {
	return mesh.Admission{}, api.ErrUnreachable
}

func (n *node) Peers(api.VolumeID) (peers []mesh.PeerStatus) {
	for _, member := range n.Replica.Members() {
		if member.ID != n.Replica.Self() && !member.Retired {
			peers = append(peers, mesh.PeerStatus{Member: member, Connected: !n.cluster[member.ID].down})
		}
	}
	return peers
}

func (n *node) Sync(_ context.Context, id api.VolumeID, with api.MemberID, _ func(api.Progress)) (results []mesh.SyncResult, _ error) {
	for _, peer := range n.Peers(id) {
		if with != 0 && with != peer.Member.ID {
			continue
		}
		result := mesh.SyncResult{Member: peer.Member, Err: api.ErrUnreachable}
		if other := n.cluster[peer.Member.ID]; peer.Connected && (with == 0 || !other.refusesHistory) {
			result.Err = errors.Join(other.pull(n), n.pull(other))
		}
		results = append(results, result)
	}
	return results, nil
}

func (n *node) With(ctx context.Context, _ api.VolumeID, member api.MemberID, use func(context.Context, api.Peer) error) error {
	if other := n.cluster[member]; !other.down && !other.failsVerify {
		return use(ctx, other.Replicator)
	}
	return api.ErrUnreachable
}

// Leave has the first peer that may be asked record the retirement.
func (n *node) Leave(_ context.Context, id api.VolumeID, excluded ...api.MemberID) error {
	if err := n.beforeLeave(); err != nil {
		return err
	}
	for _, peer := range n.Peers(id) {
		if peer.Connected && !slices.Contains(excluded, peer.Member.ID) {
			return volume.Retire(n.cluster[peer.Member.ID].Replica, n.Replica.Self())
		}
	}
	return api.ErrUnreachable
}
