package mesh

import (
	"context"
	"log/slog"
	"sync"

	"ficus/api"
	"ficus/api/transport"
	"ficus/reconcile/mesh/internal/beacon"
	"ficus/volume"
)

// wakeup wakes one goroutine. Signals that come while it is busy count as one.
type wakeup chan struct{}

func newWakeup() wakeup { return make(wakeup, 1) }

func (b wakeup) signal() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// volumeState is the mesh's state for one volume.
type volumeState struct {
	mesh         *Mesh
	replica      Replica
	log          *slog.Logger
	id           api.VolumeID
	self         api.MemberID
	chain        volume.Chain
	inviter      api.Member // zero for a founder
	channel      *beacon.Channel
	linksWake    wakeup // members, addresses or links changed
	scheduleWake wakeup // something was learned, so exchanges may help again
	work         sync.WaitGroup

	// Only linkLoop uses these.
	published []string
	saved     map[api.MemberID]contact

	// leaveMu guards leaving, which says that this member has asked to be retired.
	leaveMu sync.Mutex
	leaving bool

	// mu also guards the peers and sessions. The replica is never called under it.
	mu       sync.Mutex
	ctx      context.Context // nil unless open
	cancel   context.CancelCauseFunc
	peers    map[api.MemberID]*peer // this member's own id stands for clones of this node
	sessions []*session             // oldest first
	retired  bool                   // a peer has said so
	started  context.Context        // the ctx under which start last ran
	asleep   bool                   // see AddAsleep
	lacking  bool                   // the last pull left content missing
}

func newVolumeState(m *Mesh, replica Replica) *volumeState {
	s := &volumeState{
		mesh: m, replica: replica, log: m.log.With("volume", replica.Volume().String()),
		id: replica.Volume(), self: replica.Self(), channel: beacon.NewChannel(replica.Volume()),
		linksWake: newWakeup(), scheduleWake: newWakeup(), peers: map[api.MemberID]*peer{},
	}
	var err error
	if s.chain, err = volume.Credentials(replica); err == nil {
		s.inviter, err = volume.Inviter(replica)
	}
	if err != nil {
		s.log.Error("this node cannot prove its membership; join the volume again", "error", err)
	}
	s.refresh()
	s.loadContacts()
	return s
}

// open lets work begin.
func (s *volumeState) open() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	for _, p := range s.peers {
		p.resetBackoff()
	}
}

// start starts the background loops.
func (s *volumeState) start() {
	s.mu.Lock()
	due := !s.asleep && s.ctx != s.started
	if due {
		s.started = s.ctx
	}
	s.mu.Unlock()
	if !due {
		return
	}
	s.spawn(s.linkLoop)
	s.spawn(s.announceLoop)
	s.spawn(s.scheduleLoop)
}

// stop cancels all work, and waits for it.
func (s *volumeState) stop(cause error) {
	s.mu.Lock()
	if s.ctx != nil {
		s.cancel(cause)
		s.ctx = nil
	}
	s.mu.Unlock()
	s.work.Wait()
}

// enter registers work, which lasts until leave is called. The context that it returns also
// ends when the volume stops.
func (s *volumeState) enter(ctx context.Context) (_ context.Context, leave func(), _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx == nil {
		return nil, nil, transport.ErrOffline
	}
	s.work.Add(1)
	ctx, cancel := withCancelFrom(ctx, s.ctx)
	return ctx, func() {
		cancel()
		s.work.Done()
	}, nil
}

// spawn runs task in the background, unless the volume is stopped.
func (s *volumeState) spawn(task func(context.Context)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if ctx := s.ctx; ctx != nil {
		s.work.Go(func() { task(ctx) })
	}
}

// withCancelFrom returns a child of ctx that also ends with other.
func withCancelFrom(ctx, other context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	unhook := context.AfterFunc(other, func() { cancel(context.Cause(other)) })
	return ctx, func() {
		unhook()
		cancel(nil)
	}
}
