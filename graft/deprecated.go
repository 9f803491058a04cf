package graft

import (
	"context"

	"ficus/api"
	"ficus/api/transport"
	"ficus/volume"
)

// Deprecated: use GuestServer.
func (n *Node) Inn() transport.GuestServer { return n.GuestServer() }

// Deprecated: use NotifyChanged.
func (n *Node) Stir(id api.VolumeID) { n.NotifyChanged(id) }

// Deprecated: use Propagate.
func (n *Node) Settle() { n.Propagate() }

// Deprecated: use Quiesce.
func (v *Volume) Bar() (resume func(), err error) { return v.Quiesce() }

// Deprecated: use CheckVacant.
func (v *Volume) Vacancy(path string) (api.Place, error) { return v.CheckVacant(path) }

// Deprecated: use RequestToken.
func (c *Crossing) Enlist(ctx context.Context) (volume.Token, error) { return c.RequestToken(ctx) }
