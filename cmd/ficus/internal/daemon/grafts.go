package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"time"

	"ficus/api"
	"ficus/api/transport"
	"ficus/cmd/ficus/internal/control"
	"ficus/graft"
	"ficus/physical"
	"ficus/volume"
)

const graftIdleVariable = "FICUS_GRAFT_IDLE"

func graftIdle() (time.Duration, error) {
	text := os.Getenv(graftIdleVariable)
	if text == "" {
		return graft.DefaultIdle, nil
	}
	idle, err := time.ParseDuration(text)
	if err != nil || idle <= 0 {
		return 0, fmt.Errorf("%s is %q, and must be a time such as 2m", graftIdleVariable, text)
	}
	return idle, nil
}

// network is the mesh, which is made after the grafts whose guests it lets in.
type network struct{ daemon *daemon }

func (n network) Addresses() []string { return n.daemon.mesh.Addresses() }

func (n network) Link(ctx context.Context, key api.NodeKey, addresses []string) (*transport.Link, error) {
	return n.daemon.mesh.Link(ctx, key, addresses)
}

// keepGrafts keeps graft points current until stop is called.
func (d *daemon) keepGrafts(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		d.grafts.Run(ctx)
	}()
	return func() {
		cancel()
		<-done
	}
}

// offer makes a share one of the volumes that grafts can show.
func (s *share) offer(grafts *graft.Node) {
	var files api.Files
	if s.strict != nil {
		files = s.strict
	}
	s.volume = grafts.Add(s.replica, graft.Hooks{
		Files: files,
		Wake:  s.background.wake,
		Shown: func() {
			if mount := s.mounted(); mount != nil {
				mount.Shown()
			}
		},
		Use: func(ids []api.ObjectID) map[api.ObjectID]api.Use {
			if mount := s.mounted(); mount != nil {
				return mount.Use(ids)
			}
			return nil
		},
	})
}

// solitary reports whether the volume is only a graft's, and has no other member. It
// then has nothing to do until it is used.
func (s *share) solitary() bool {
	members := s.replica.Members()
	return s.dir() == "" && len(members) == 1 && members[0].ID == s.replica.Self()
}

func (d *daemon) Graft(_ context.Context, request *control.GraftRequest) (*control.GraftReply, error) {
	d.arranging.Lock()
	defer d.arranging.Unlock()
	mount, err := locateMount(d.allShares(), request.GetTarget())
	if err != nil {
		return nil, err
	}
	crossing := mount.volume.Trace(mount.path)
	if crossing.Rest == "" {
		return nil, mount.explain(api.ErrExists)
	}
	parent, err := d.locate(request.GetTarget())
	if err != nil {
		return nil, err
	}
	if _, err := parent.volume.Vacancy(parent.path); err != nil {
		return nil, parent.explain(err)
	}
	child, fresh, err := d.shareToGraft(request)
	if err != nil {
		return nil, err
	}
	defer parent.shown()
	if err := crossing.Graft(child.volume, request.GetPrivate()); err != nil {
		// After a failed fsync the point may stand, and must not lead nowhere.
		if _, _, gone := parent.walk(); fresh && gone != nil {
			err = errors.Join(err, d.drop(child))
		}
		return nil, parent.explain(err)
	}
	return &control.GraftReply{Volume: child.replica.Volume().String()}, nil
}

func (d *daemon) shareToGraft(request *control.GraftRequest) (s *share, fresh bool, err error) {
	switch {
	case request.GetVolume() != "":
		s, err = d.shareToMount("", request.GetVolume())
	case request.GetChild() != nil:
		var at location
		if at, err = d.locate(request.GetChild()); err == nil && at.path != "" {
			err = fmt.Errorf("%q is only a part of the volume at %q; give that folder", at, at.dir())
		}
		s = at.share
	default:
		s, err = d.foundVolume(&control.MountSetting{})
		fresh = true
	}
	return s, fresh, err
}

func (d *daemon) Grafts(target *control.Target, stream control.Control_GraftsServer) error {
	d.grafts.Settle()
	shares := d.allShares()
	scope, err := everywhere(shares)
	if !target.GetImplied() {
		var at location
		at, err = locateMount(shares, target)
		scope = []location{at}
	}
	if err != nil {
		return err
	}
	listed := map[api.VolumeID]bool{}
	for _, at := range scope {
		if at.site != nil || at.dir() == "" {
			continue
		}
		points, err := at.volume.Points()
		if err != nil {
			return err
		}
		for i := range points {
			if listed[points[i].Volume] = true; at.covers(points[i].Path) {
				if err := stream.Send(d.pointOf(at.dir(), &points[i])); err != nil {
					return err
				}
			}
		}
	}
	for _, at := range scope {
		if was, err := at.volume.WasGrafted(); err != nil {
			return err
		} else if was && target.GetImplied() && !listed[at.replica.Volume()] {
			if err := stream.Send(strayOf(at.share)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *daemon) pointOf(mount string, p *graft.Point) *control.GraftPoint {
	message := &control.GraftPoint{
		Path: []byte(path.Join(mount, p.Path)), Volume: p.Volume.String(), Private: p.Private, Local: d.grafts.Local(p.Volume) != nil,
		Cycle: p.Loops, InUse: p.Attached, Host: []byte(p.Host), Calls: p.Calls.Calls, FailedCalls: p.Calls.Errors, CallTime: int64(p.Calls.Time),
	}
	for _, site := range p.Sites {
		message.Replicas = append(message.Replicas, &control.GraftReplica{Name: []byte(site.Name), Addresses: toBytes(site.Addresses)})
	}
	return message
}

// strayOf describes a volume whose graft point is gone, or lies in one that is not stored here.
func strayOf(s *share) *control.GraftPoint {
	message := &control.GraftPoint{Volume: s.replica.Volume().String(), Local: true}
	for _, member := range s.replica.Members() {
		if !member.Retired {
			message.Replicas = append(message.Replicas, &control.GraftReplica{Name: []byte(member.Name), Addresses: toBytes(member.Addresses)})
		}
	}
	return message
}

// pinGraft makes a replica of the volume that is grafted at a path, unless there is
// one, and returns when it is level. It does nothing if the path is no graft point.
func (d *daemon) pinGraft(ctx context.Context, target *control.Target, report *reporter) (wasGraft bool, err error) {
	mount, err := locateMount(d.allShares(), target)
	if err != nil {
		return false, err
	}
	crossing := mount.volume.Trace(mount.path)
	if crossing.Above == nil || crossing.Rest != "" {
		return false, nil
	}
	s, err := d.enlist(ctx, crossing)
	if err != nil {
		return true, fmt.Errorf("cannot get a replica of %q: %w", mount, err)
	}
	s.grafted.Store(&graftSite{mount.share, crossing.Top})
	synced, err := d.sync(ctx, s, 0, report)
	if err == nil {
		err = verdict(synced.GetExchanges())
	}
	if err != nil {
		return true, fmt.Errorf("%q has a replica here, but is not level: %w; it goes on by itself, and `ficus sync` waits for it", mount, err)
	}
	return true, nil
}

// enlist makes this node a member of a grafted volume, if it is none or was retired.
func (d *daemon) enlist(ctx context.Context, crossing *graft.Crossing) (*share, error) {
	d.arranging.Lock()
	defer d.arranging.Unlock()
	s := shareOf(d.allShares(), crossing.Volume)
	if s != nil && !d.mesh.Retired(crossing.Volume) {
		return s, nil
	}
	token, err := crossing.Enlist(ctx)
	if err != nil {
		return nil, err
	}
	var admission volume.Admission
	if admission, err = d.mesh.Join(ctx, token); err != nil {
		return nil, err
	}
	if s != nil {
		return s, d.rejoin(s, admission, &control.MountSetting{})
	}
	return d.add(admission.Volume, admission.Member, &control.MountSetting{}, func(replica *physical.Replica) error { return admission.Save(replica) })
}
