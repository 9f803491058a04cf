// Package grafts handles the commands that create and list graft points, and makes replicas
// of grafted volumes.
package grafts

import (
	"context"
	"errors"
	"fmt"
	"path"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/handlers/replication"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/graft"
	"ficus/physical"
	"ficus/reconcile/mesh"
)

// GraftHandler answers `ficus graft`.
type GraftHandler struct {
	Volumes *volumes.Set
	Mesh    *mesh.Mesh
	Syncer  replication.SyncHandler
}

func (h GraftHandler) Graft(_ context.Context, request *control.GraftRequest) (reply *control.GraftReply, err error) {
	err = h.Volumes.Arrange(func(set volumes.Locked) error {
		reply, err = addGraft(set, request)
		return err
	})
	return reply, err
}

func addGraft(set volumes.Locked, request *control.GraftRequest) (*control.GraftReply, error) {
	mount, err := set.All().LocateMount(request.GetTarget())
	if err != nil {
		return nil, err
	}
	trace := mount.Graft.Trace(mount.Path)
	if trace.Rest == "" {
		return nil, mount.WrapError(api.ErrExists)
	}
	parent, err := set.Locate(request.GetTarget())
	if err != nil {
		return nil, err
	}
	if _, err := parent.Graft.CheckVacant(parent.Path); err != nil {
		return nil, parent.WrapError(err)
	}
	child, fresh, err := volumeToGraft(set, request)
	if err != nil {
		return nil, err
	}
	defer parent.RefreshMounts()
	if err := trace.Graft(child.Graft, request.GetPrivate()); err != nil {
		// After a failed fsync the graft point may exist, and then its volume must too.
		if _, _, gone := parent.Find(); fresh && gone != nil {
			err = errors.Join(err, set.Drop(child))
		}
		return nil, parent.WrapError(err)
	}
	return &control.GraftReply{Volume: child.Replica.Volume().String()}, nil
}

func volumeToGraft(set volumes.Locked, request *control.GraftRequest) (vol *volumes.Volume, fresh bool, err error) {
	switch {
	case request.GetVolume() != "":
		vol, err = set.All().ToMount("", request.GetVolume())
	case request.GetChild() != nil:
		var at volumes.Location
		if at, err = set.Locate(request.GetChild()); err == nil {
			err = at.CheckRoot()
		}
		vol = at.Volume
	default:
		vol, err = set.Create(&control.MountSetting{})
		fresh = true
	}
	return vol, fresh, err
}

func (h GraftHandler) Grafts(target *control.Target, stream control.Control_GraftsServer) error {
	h.Volumes.Grafts.Propagate()
	vols := h.Volumes.All()
	scope, err := vols.Roots()
	if !target.GetImplied() {
		var at volumes.Location
		at, err = vols.LocateMount(target)
		scope = []volumes.Location{at}
	}
	if err != nil {
		return err
	}
	listed := map[api.VolumeID]bool{}
	for _, at := range scope {
		if at.Site != nil || at.Dir() == "" {
			continue
		}
		points, err := at.Graft.Points()
		if err != nil {
			return err
		}
		for i := range points {
			if listed[points[i].Volume] = true; at.Covers(points[i].Path) {
				if err := stream.Send(h.pointOf(at.Dir(), &points[i])); err != nil {
					return err
				}
			}
		}
	}
	for _, at := range scope {
		if was, err := at.Graft.WasGrafted(); err != nil {
			return err
		} else if was && target.GetImplied() && !listed[at.Replica.Volume()] {
			if err := stream.Send(orphanOf(at.Volume)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (h GraftHandler) pointOf(mount string, p *graft.Point) *control.GraftPoint {
	message := &control.GraftPoint{
		Path: []byte(path.Join(mount, p.Path)), Volume: p.Volume.String(), Private: p.Private, Local: h.Volumes.Grafts.Local(p.Volume) != nil,
		Cycle: p.Loops, InUse: p.Attached, Host: []byte(p.Host), Calls: p.Calls.Calls, FailedCalls: p.Calls.Errors, CallTime: int64(p.Calls.Time),
	}
	for _, site := range p.Sites {
		message.Replicas = append(message.Replicas, &control.GraftReplica{Name: []byte(site.Name), Addresses: rpc.ToBytes(site.Addresses)})
	}
	return message
}

// orphanOf describes a volume whose graft point is gone, or lies in one that is not stored here.
func orphanOf(vol *volumes.Volume) *control.GraftPoint {
	message := &control.GraftPoint{Volume: vol.Replica.Volume().String(), Local: true}
	for _, member := range vol.Replica.Members() {
		if !member.Retired {
			message.Replicas = append(message.Replicas, &control.GraftReplica{Name: []byte(member.Name), Addresses: rpc.ToBytes(member.Addresses)})
		}
	}
	return message
}

// PinGraft makes a replica of the volume that is grafted at a path, unless there is one, and
// returns when it is in sync. It does nothing if the path is not a graft point.
func (h GraftHandler) PinGraft(ctx context.Context, target *control.Target, report *rpc.Reporter) (wasGraft bool, err error) {
	mount, err := h.Volumes.All().LocateMount(target)
	if err != nil {
		return false, err
	}
	trace := mount.Graft.Trace(mount.Path)
	if trace.Above == nil || trace.Rest != "" {
		return false, nil
	}
	var vol *volumes.Volume
	err = h.Volumes.Arrange(func(set volumes.Locked) (err error) {
		vol, err = h.joinGraft(ctx, set, trace)
		return err
	})
	if err != nil {
		return true, fmt.Errorf("cannot get a replica of %q: %w", mount, err)
	}
	vol.FoundAt(mount.SiteOf(trace.Top))
	synced, err := h.Syncer.SyncVolume(ctx, vol, 0, report)
	if err == nil {
		err = replication.ExchangeError(synced.GetExchanges())
	}
	if err != nil {
		return true, fmt.Errorf("%q has a replica here, but is not in sync: %w; it goes on by itself, and `ficus sync` waits for it", mount, err)
	}
	return true, nil
}

// joinGraft makes this node a member of a grafted volume, unless it is an active one.
func (h GraftHandler) joinGraft(ctx context.Context, set volumes.Locked, trace *graft.Crossing) (*volumes.Volume, error) {
	vol := set.All().ByID(trace.Volume)
	if vol != nil && !h.Mesh.Retired(trace.Volume) {
		return vol, nil
	}
	token, err := trace.RequestToken(ctx)
	if err != nil {
		return nil, err
	}
	admission, err := h.Mesh.Join(ctx, token)
	if err != nil {
		return nil, err
	}
	if vol != nil {
		return vol, set.Rejoin(vol, admission, &control.MountSetting{})
	}
	return set.Add(admission.Volume, admission.Member, &control.MountSetting{}, func(replica *physical.Replica) error { return admission.Save(replica) })
}
