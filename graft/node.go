// Package graft joins volumes into one name space. A Namespace shows each graft point as the
// root of another volume. If that is not stored here, this node visits it: it uses the files
// on a node that has them, as a guest. The Node also serves other nodes' guests, and keeps
// current the records that both sides need. docs/volumes.md gives the rules.
package graft

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/api/identity"
	"ficus/api/transport"
	"ficus/graft/remote"
	"ficus/physical"
	"ficus/volume"
)

// DefaultIdle is how long a graft stays attached after its last use.
const DefaultIdle = 2 * time.Minute

// Network is how a node finds others, and is found.
type Network interface {
	Link(ctx context.Context, key api.NodeKey, addresses []string) (*transport.Link, error)
	Addresses() []string
}

// Options configure a Node. With none, it shows only the volumes stored here.
type Options struct {
	Identity *identity.Identity
	Network  Network
	Idle     time.Duration
	Log      *slog.Logger
}

// Node knows the volumes that are stored here, and which grafts are in use.
type Node struct {
	options    Options
	host       *remote.Host
	volumes    sync.Map // api.VolumeID to *Volume
	propagator propagator

	// mu guards the attachments. Nothing is called under it.
	mu       sync.Mutex
	attached map[*attachment]struct{}
}

// NewNode starts nothing: see Run.
func NewNode(options Options) *Node {
	options.Idle, options.Log = cmp.Or(options.Idle, DefaultIdle), cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	n := &Node{options: options, attached: map[*attachment]struct{}{}, propagator: propagator{wake: make(chan struct{}, 1)}}
	n.host = remote.NewHost(authorizer{n}, options.Log)
	return n
}

// GuestServer serves the guests of this node's volumes.
func (n *Node) GuestServer() transport.GuestServer { return n.host }

// Hooks tie a volume to the layers above. Any may be nil.
type Hooks struct {
	// Files is used in place of the replica's own api.Files.
	Files api.Files
	// Wake is called whenever a graft, a guest or another member begins to use the volume.
	Wake func()
	// Shown and Use are those of the mount of the volume's Namespace.
	Shown func()
	Use   func([]api.ObjectID) map[api.ObjectID]api.Use
}

// Volume is a replica on this node, which any number of mounts and guests use at once.
type Volume struct {
	node       *Node
	replica    *physical.Replica
	hooks      Hooks
	namespace  func() *Namespace
	views      views
	queued     atomic.Bool
	propagated propagated
}

// Add registers a replica. Call NotifyChanged whenever that changes.
func (n *Node) Add(replica *physical.Replica, hooks Hooks) *Volume {
	v := &Volume{node: n, replica: replica, hooks: hooks}
	v.namespace = sync.OnceValue(func() *Namespace { return newNamespace(v) })
	v.views.over = make(chan struct{})
	n.volumes.Store(v.ID(), v)
	v.markChanged()
	return v
}

// Remove undoes Add. Quiesce the volume first.
func (n *Node) Remove(v *Volume) {
	n.propagator.working.Lock()
	defer n.propagator.working.Unlock()
	n.volumes.CompareAndDelete(v.ID(), v)
}

// Local returns the replica of a volume, or nil. One that has yet to finish its
// first exchange does not count: it would show an empty volume.
func (n *Node) Local(id api.VolumeID) *Volume {
	if stored, found := n.volumes.Load(id); found {
		v := stored.(*Volume)
		if _, recorded := volume.Lookup(v.replica, v.replica.Self()); recorded {
			return v
		}
	}
	return nil
}

// ID names the volume.
func (v *Volume) ID() api.VolumeID { return v.replica.Volume() }

// Replica returns what Add was given.
func (v *Volume) Replica() *physical.Replica { return v.replica }

// Namespace shows the volume with all that is grafted in it, for one mount at a time.
func (v *Volume) Namespace() *Namespace { return v.namespace() }

func (v *Volume) wake() {
	if v.hooks.Wake != nil {
		v.hooks.Wake()
	}
}

// grafts lists where the volume is attached.
func (v *Volume) grafts() (grafts []*graft) {
	v.node.mu.Lock()
	defer v.node.mu.Unlock()
	for a := range v.node.attached {
		if a.host == nil && a.graft.volume == v.ID() {
			grafts = append(grafts, a.graft)
		}
	}
	return grafts
}

// Shown returns once every mount that has the volume in it shows what has changed.
func (v *Volume) Shown() {
	tops := map[*Volume]bool{v: true}
	for _, g := range v.grafts() {
		tops[g.ns.volume] = true
	}
	for top := range tops {
		if top.hooks.Shown != nil {
			top.hooks.Shown()
		}
	}
}

// Use says which of some files are locked or mapped, in any mount.
func (v *Volume) Use(ids []api.ObjectID) map[api.ObjectID]api.Use {
	uses := map[api.ObjectID]api.Use{}
	for _, g := range append(v.grafts(), &v.Namespace().root) {
		if g.ns.volume.hooks.Use == nil {
			continue
		}
		shown := make([]api.ObjectID, len(ids))
		for i, id := range ids {
			shown[i] = g.outer(id)
		}
		for id, use := range g.ns.volume.hooks.Use(shown) {
			id = inner(id)
			uses[id] = api.Use{Locks: append(uses[id].Locks, use.Locks...), Mapped: uses[id].Mapped || use.Mapped}
		}
	}
	return uses
}
