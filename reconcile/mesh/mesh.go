// Package mesh schedules reconciliation. It keeps a node linked to the other members of its
// volumes, checks their membership, notifies them of changes, and decides when to pull from
// whom. docs/internals/network.md explains the rules.
package mesh

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/api/identity"
	"ficus/api/transport"
	"ficus/api/transport/peerpb"
	"ficus/reconcile/mesh/internal/lan"
	"ficus/volume"
	"ficus/vv"
)

// Replica is one volume on this node, as the mesh drives it.
type Replica interface {
	api.Registry
	// Peer is the serving side. The mesh checks membership before calling it.
	api.Peer
	// PullFrom does one whole pull, records and content. The mesh runs one at a
	// time for each member; from is what the handshake proved.
	PullFrom(ctx context.Context, from api.Member, peer api.Peer, progress func(api.Progress)) (api.Outcome, error)
	// Rush follows a pull, and fetches the content that policies left for later.
	Rush(ctx context.Context, peer api.Peer, progress func(api.Progress)) (api.Outcome, error)
	// Knowledge covers the updates that are merged. It is called often, and must be cheap.
	Knowledge() vv.Vector
	// Seal seals open files, so that a following pull includes all that was written.
	Seal() error
	// Changed is signalled when knowledge grew, and when missing content arrived.
	// The mesh is its one consumer.
	Changed() <-chan struct{}
	// Restless reports whether the replicas have yet to converge: some member's report is
	// behind what is known here, or content is missing. It must be cheap.
	Restless() bool
	// OnDemand says that the replica does not store all that it knows of.
	OnDemand() bool
}

// Options configure a Mesh.
type Options struct {
	Identity *identity.Identity
	Name     string // under which this node joins volumes
	Listen   string
	Offline  bool
	// Multicast allows datagrams, on the interfaces that Listen covers.
	Multicast bool
	Log       *slog.Logger
	// Inn serves guests. Without it they are refused.
	Inn transport.GuestServer
	// Strict answers members' calls about strict folders.
	Strict func(ctx context.Context, volume api.VolumeID, from api.MemberID, call *peerpb.StrictCall) error
}

// Mesh connects the replicas on this node to their peers.
type Mesh struct {
	opts      Options
	log       *slog.Logger
	node      *transport.Node
	began     time.Time
	serial    atomic.Uint64 // of the last datagram
	stopWatch func()

	switching sync.Mutex // orders the changes of state that start and stop work
	closed    bool

	mu         sync.Mutex
	online     bool
	volumes    map[api.VolumeID]*volumeState
	localAddrs []lan.LocalAddr
	advertised string
	group      *lan.Group // nil unless multicasting
}

// New binds the port at once, even for a mesh that starts offline.
func New(opts Options) (*Mesh, error) {
	if err := volume.ValidName(opts.Name); err != nil {
		return nil, err
	}
	m := &Mesh{opts: opts, log: cmp.Or(opts.Log, slog.New(slog.DiscardHandler)), began: time.Now(), volumes: map[api.VolumeID]*volumeState{}}
	var err error
	if m.node, err = transport.Listen(opts.Identity, opts.Listen, handler{m}, m.log); err != nil {
		return nil, err
	}
	m.watchHost()
	m.SetOnline(!opts.Offline)
	return m, nil
}

// Close ends all work and frees the port. Close the replicas after it.
func (m *Mesh) Close() error {
	m.stopWatch()
	m.switching.Lock()
	defer m.switching.Unlock()
	if m.closed {
		return nil
	}
	m.closed = true
	m.goOffline()
	for _, s := range m.allVolumes() {
		m.remove(s.id)
	}
	return m.node.Close()
}

// SetRate is transport.Node.SetRate.
func (m *Mesh) SetRate(bytes int64) { m.node.SetRate(bytes) }

// Online reports whether peer traffic is allowed.
func (m *Mesh) Online() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.online
}

// SetOnline stops or resumes all peer traffic, both ways. Going offline returns
// once the running exchanges have ended; going online dials at once.
func (m *Mesh) SetOnline(online bool) {
	m.switching.Lock()
	defer m.switching.Unlock()
	switch {
	case m.closed || online == m.Online():
	case online:
		m.goOnline()
	default:
		m.goOffline()
	}
}

// Volumes open before the node accepts calls, and close after it stops, so that no member is
// ever told that it does not belong.
func (m *Mesh) goOnline() {
	volumes := m.allVolumes()
	for _, s := range volumes {
		s.open()
	}
	m.node.SetOnline(true)
	m.markOnline(true)
	for _, s := range volumes {
		s.start()
	}
}

func (m *Mesh) goOffline() {
	m.markOnline(false)
	m.node.SetOnline(false)
	for _, s := range m.allVolumes() {
		s.stop(transport.ErrOffline)
	}
}

func (m *Mesh) markOnline(online bool) {
	m.mu.Lock()
	m.online = online
	m.mu.Unlock()
	m.rejoinMulticast()
}

// Add starts to serve and reconcile a replica, in place of any other of its volume.
func (m *Mesh) Add(replica Replica) { m.add(replica, false) }

func (m *Mesh) add(replica Replica, asleep bool) {
	m.switching.Lock()
	defer m.switching.Unlock()
	m.remove(replica.Volume())
	s := newVolumeState(m, replica)
	s.asleep = asleep
	if m.Online() {
		s.open()
		defer s.start()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.volumes[s.id] = s
}

// Remove undoes Add, and waits until the mesh has stopped using the replica.
func (m *Mesh) Remove(id api.VolumeID) {
	m.switching.Lock()
	defer m.switching.Unlock()
	m.remove(id)
}

func (m *Mesh) remove(id api.VolumeID) {
	m.mu.Lock()
	s := m.volumes[id]
	delete(m.volumes, id)
	m.mu.Unlock()
	if s != nil {
		s.stop(fmt.Errorf("%w: the volume was closed", api.ErrUnreachable))
		s.saveContacts(0)
	}
}

func (m *Mesh) volume(id api.VolumeID) (*volumeState, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if s := m.volumes[id]; s != nil {
		return s, nil
	}
	return nil, fmt.Errorf("volume %s is %w on this node", id, api.ErrClosed)
}

// enter registers work on a volume, which lasts until leave is called.
func (m *Mesh) enter(ctx context.Context, id api.VolumeID) (s *volumeState, _ context.Context, leave func(), err error) {
	if s, err = m.volume(id); err == nil {
		ctx, leave, err = s.enter(ctx)
	}
	return s, ctx, leave, err
}

func (m *Mesh) allVolumes() []*volumeState {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Values(m.volumes))
}
