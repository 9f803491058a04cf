package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/volume"
)

// Where goes by a full replica's last report. Any other member is asked, if it is
// connected: its reports do not say what it stores.
func (d *daemon) Where(ctx context.Context, target *control.Target) (*control.Holders, error) {
	at, stat, err := d.find(target)
	if err != nil {
		return nil, err
	}
	holding, err := at.replica.Holding(stat.ID)
	if err != nil {
		return nil, err
	}
	id := at.replica.Volume()
	peers := d.mesh.Peers(id)
	holds := make([]bool, len(peers))
	var asking sync.WaitGroup
	for i, peer := range peers {
		if holds[i] = at.replicator.Reported(peer.Member.ID, holding.Versions); holding.Local {
			holds[i] = false
		} else if !holds[i] && peer.Connected {
			asking.Go(func() {
				// One that does not answer is not known to store it.
				_ = d.mesh.With(ctx, id, peer.Member.ID, func(ctx context.Context, peer api.Peer) (err error) {
					holds[i], err = reconcile.Stores(ctx, peer, holding.Versions)
					return err
				})
			})
		}
	}
	asking.Wait()
	var names []string
	if self, _ := volume.Lookup(at.replica, at.replica.Self()); holding.Stored {
		names = append(names, self.Name)
	}
	for i, peer := range peers {
		if holds[i] {
			names = append(names, peer.Member.Name)
		}
	}
	slices.Sort(names)
	mount, whole := at.fromMount(at.path)
	return &control.Holders{Mount: []byte(mount), Path: []byte(whole), Nodes: toBytes(names), Pinned: holding.Kept && at.replica.OnDemand()}, nil
}

// catFrom prints what one member shows at a location, or a version that is known
// here, from that member's store alone.
func (d *daemon) catFrom(at location, request *control.CatRequest, stream control.Control_CatServer) error {
	node, err := volume.Find(at.replica, string(request.GetFrom()))
	if err != nil {
		return fmt.Errorf("%w; `ficus peers` lists the members", err)
	}
	var version api.Version
	local := node.ID == at.replica.Self()
	if local || request.GetVersion() != "" {
		if version, err = at.version(request.GetVersion()); err != nil {
			return err
		}
	}
	send := func(fetch physical.Fetch) error {
		return at.send(version, request, stream, func(data api.Ref) *physical.Content { return at.replica.ContentFrom(data, fetch) })
	}
	var cut error
	if local {
		err = send(nil)
	} else {
		err = d.mesh.With(stream.Context(), at.replica.Volume(), node.ID, func(ctx context.Context, peer api.Peer) (err error) {
			if version.Kind == 0 {
				version, err = reconcile.Shown(ctx, peer, at.path)
			}
			if err != nil {
				return err
			} else if version.Kind == 0 {
				return fmt.Errorf("it shows no file at %q", at)
			}
			if err = send(peer.Fetch); errors.Is(err, api.ErrAbsent) {
				cut = peer.Fetch(ctx, nil, func(api.BlobID, []byte) error { return nil })
			}
			return err
		})
	}
	switch {
	case cut != nil:
		return fmt.Errorf("%q: %w", node.Name, cut)
	case errors.Is(err, api.ErrAbsent):
		return fmt.Errorf("%q does not store %q; `ficus where` says who does", node.Name, at)
	case err != nil:
		return fmt.Errorf("%q: %w", node.Name, err)
	}
	return nil
}
