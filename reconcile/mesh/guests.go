package mesh

import (
	"context"
	"slices"

	"ficus/api"
	"ficus/api/transport"
)

// Inn implements transport.GuestHandler.
func (g handler) Inn() transport.GuestServer { return g.mesh.opts.Inn }

// Link returns a link to a node that need not be a member of any volume here. One
// that is open already is shared.
func (m *Mesh) Link(ctx context.Context, key api.NodeKey, addresses []string) (*transport.Link, error) {
	for _, link := range slices.Backward(m.node.Links()) {
		if link.Key() == key && link.InUse() {
			return link, nil
		}
	}
	return m.node.Dial(ctx, key, addresses, func(string, error) {})
}

// AddAsleep is Add for a replica that has no other member. It costs no goroutine
// and no timer until a node calls about it.
func (m *Mesh) AddAsleep(replica Replica) { m.add(replica, true) }

// wake starts the work that AddAsleep put off.
func (s *volumeState) wake() {
	s.mu.Lock()
	asleep := s.asleep
	s.asleep = false
	s.mu.Unlock()
	if asleep {
		s.start()
	}
}
