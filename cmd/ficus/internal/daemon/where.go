package daemon

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"time"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/graft"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/reconcile/mesh"
	"ficus/reconcile/safety"
	"ficus/volume"
)

// Where lists the nodes that store all that is at or below a path, in grafts too.
func (d *daemon) Where(ctx context.Context, target *control.Target) (*control.Holders, error) {
	at, stat, err := d.find(target)
	if err != nil {
		return nil, err
	}
	scope, err := withGrafts(d.All(), []location{at})
	if err != nil {
		return nil, err
	}
	mount, whole := at.fromMount(at.path)
	reply := &control.Holders{Mount: []byte(mount), Path: []byte(whole)}
	var holders []api.Member
	for i, in := range scope {
		top := api.Root
		if i == 0 {
			top = stat.ID
		}
		census, err := safety.Count(ctx, AskConnected(d.mesh, in.Volume).Volume, top, nil)
		if err != nil {
			return nil, in.WrapError(err)
		}
		var here []api.Member
		for _, id := range census.Holders {
			member, _ := volume.Lookup(in.replica, id)
			here = append(here, member)
		}
		if i == 0 {
			holders = here
		} else {
			reply.Grafts = append(reply.Grafts, &control.GraftHolders{Path: []byte(in.dir()), Nodes: in.names(census.Holders), Stored: true})
		}
		holders = slices.DeleteFunc(holders, func(m api.Member) bool {
			return !slices.ContainsFunc(here, func(h api.Member) bool { return h.Key == m.Key })
		})
		reply.LastAnswers = append(reply.LastAnswers, lastAnswers(d.mesh, in.Volume, census)...)
	}
	remote, err := remoteGrafts(d.grafts, at)
	for _, p := range remote {
		reply.Grafts = append(reply.Grafts, listedHolders(at, p))
		holders = slices.DeleteFunc(holders, func(m api.Member) bool {
			return !slices.ContainsFunc(p.Sites, func(site graft.Site) bool { return site.Key == m.Key })
		})
	}
	for _, member := range holders {
		reply.Nodes = append(reply.Nodes, []byte(member.Name))
	}
	slices.SortFunc(reply.Nodes, bytes.Compare)
	reply.LastAnswers = oldestOfEach(slices.DeleteFunc(reply.LastAnswers, func(a *control.LastAnswer) bool {
		return !slices.ContainsFunc(reply.Nodes, func(node []byte) bool { return bytes.Equal(node, a.GetNode()) })
	}))
	reply.Pinned = at.replica.Inventory().Pinned(stat.ID)
	return reply, err
}

// remoteGrafts lists the graft points below a location whose volumes are not stored here.
func remoteGrafts(grafts *graft.Node, at location) ([]graft.Point, error) {
	points, err := at.volume.Points()
	return slices.DeleteFunc(points, func(p graft.Point) bool { return !at.covers(p.Path) || grafts.Local(p.Volume) != nil }), err
}

// listedHolders goes by a graft point's table, as only a member may ask for proof.
func listedHolders(at location, p graft.Point) *control.GraftHolders {
	listed := &control.GraftHolders{Path: []byte(path.Join(at.dir(), p.Path))}
	for _, site := range p.Sites {
		listed.Nodes = append(listed.Nodes, []byte(site.Name))
	}
	return listed
}

// lastAnswer is when a peer last vouched for what its report says, or zero if it never has.
func lastAnswer(peer mesh.PeerStatus, lag reconcile.Lag) int64 {
	switch {
	case lag.Reported.IsZero():
		return 0
	case peer.LastContact.IsZero() || peer.Connected && peer.LastError != "":
		return min(lag.Reported.UnixNano(), time.Now().UnixNano())
	}
	return min(max(lag.Reported.UnixNano(), peer.LastContact.UnixNano()), time.Now().UnixNano())
}

// lastAnswers dates the reports that a census went by, for want of an answer.
func lastAnswers(m *mesh.Mesh, vol *Volume, census *safety.Census) (answers []*control.LastAnswer) {
	lags := vol.replicator.Lags()
	for _, peer := range m.Peers(vol.replica.Volume()) {
		if when := lastAnswer(peer, lags[peer.Member.ID]); when != 0 && !slices.Contains(census.Answered, peer.Member.ID) {
			answers = append(answers, &control.LastAnswer{Node: []byte(peer.Member.Name), Time: when})
		}
	}
	return answers
}

func oldestOfEach(answers []*control.LastAnswer) []*control.LastAnswer {
	slices.SortFunc(answers, func(a, b *control.LastAnswer) int {
		return cmp.Or(bytes.Compare(a.GetNode(), b.GetNode()), cmp.Compare(a.GetTime(), b.GetTime()))
	})
	return slices.CompactFunc(answers, func(a, b *control.LastAnswer) bool { return bytes.Equal(a.GetNode(), b.GetNode()) })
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
