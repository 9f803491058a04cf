package policies

import (
	"bytes"
	"cmp"
	"context"
	"path"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/proof"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/graft"
	"ficus/reconcile/safety"
	"ficus/volume"
)

// Where lists the nodes that store all that is at or below a path, in grafts too.
func (h PolicyHandler) Where(ctx context.Context, target *control.Target) (*control.Holders, error) {
	at, stat, err := h.Volumes.Find(target)
	if err != nil {
		return nil, err
	}
	scope, err := h.Volumes.All().WithGrafts([]volumes.Location{at})
	if err != nil {
		return nil, err
	}
	mount, whole := at.FromMount(at.Path)
	reply := &control.Holders{Mount: []byte(mount), Path: []byte(whole)}
	var holders []api.Member
	for i, in := range scope {
		top := api.Root
		if i == 0 {
			top = stat.ID
		}
		census, err := safety.Count(ctx, proof.AskConnected(h.Mesh, in.Volume).Volume, top, nil)
		if err != nil {
			return nil, in.WrapError(err)
		}
		var here []api.Member
		for _, id := range census.Holders {
			member, _ := volume.Lookup(in.Replica, id)
			here = append(here, member)
		}
		if i == 0 {
			holders = here
		} else {
			reply.Grafts = append(reply.Grafts, &control.GraftHolders{Path: []byte(in.Dir()), Nodes: in.MemberNames(census.Holders), Stored: true})
		}
		holders = slices.DeleteFunc(holders, func(m api.Member) bool {
			return !slices.ContainsFunc(here, func(h api.Member) bool { return h.Key == m.Key })
		})
		reply.LastAnswers = append(reply.LastAnswers, lastAnswers(h.Mesh, in.Volume, census)...)
	}
	remote, err := remoteGrafts(h.Volumes.Grafts, at)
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
	reply.Pinned = at.Replica.Inventory().Pinned(stat.ID)
	return reply, err
}

// remoteGrafts lists the graft points below a location whose volumes are not stored here.
func remoteGrafts(grafts *graft.Node, at volumes.Location) ([]graft.Point, error) {
	points, err := at.Graft.Points()
	return slices.DeleteFunc(points, func(p graft.Point) bool { return !at.Covers(p.Path) || grafts.Local(p.Volume) != nil }), err
}

// listedHolders trusts a graft point's list of replicas, because only a member may ask for proof.
func listedHolders(at volumes.Location, p graft.Point) *control.GraftHolders {
	listed := &control.GraftHolders{Path: []byte(path.Join(at.Dir(), p.Path))}
	for _, site := range p.Sites {
		listed.Nodes = append(listed.Nodes, []byte(site.Name))
	}
	return listed
}

// lastAnswers says how old the reports are that a census used for peers that did not answer.
func lastAnswers(m proof.Mesh, vol *volumes.Volume, census *safety.Census) (answers []*control.LastAnswer) {
	lags := vol.Replicator.Lags()
	for _, peer := range m.Peers(vol.Replica.Volume()) {
		if when := proof.LastAnswer(peer, lags[peer.Member.ID]); when != 0 && !slices.Contains(census.Answered, peer.Member.ID) {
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
