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

// runGrafts keeps graft points current until stop is called.
func (d *daemon) runGrafts(ctx context.Context) (stop func()) {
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

// addToGrafts makes a share one of the volumes that grafts can show.
func (v *Volume) addToGrafts(grafts *graft.Node) {
	var files api.Files
	if v.strict != nil {
		files = v.strict
	}
	v.volume = grafts.Add(v.replica, graft.Hooks{
		Files: files,
		Wake:  v.background.wake,
		Shown: func() {
			if mount := v.mounted(); mount != nil {
				mount.Shown()
			}
		},
		Use: func(ids []api.ObjectID) map[api.ObjectID]api.Use {
			if mount := v.mounted(); mount != nil {
				return mount.Use(ids)
			}
			return nil
		},
	})
}

// IsUnsharedGraft reports whether the volume is only a graft's, and has no other member. It
// then has nothing to do until it is used.
func (v *Volume) IsUnsharedGraft() bool {
	members := v.replica.Members()
	return v.dir() == "" && len(members) == 1 && members[0].ID == v.replica.Self()
}

func (d *daemon) Graft(_ context.Context, request *control.GraftRequest) (*control.GraftReply, error) {
	d.arrangeMu.Lock()
	defer d.arrangeMu.Unlock()
	mount, err := locateMount(d.All(), request.GetTarget())
	if err != nil {
		return nil, err
	}
	trace := mount.volume.Trace(mount.path)
	if trace.Rest == "" {
		return nil, mount.WrapError(api.ErrExists)
	}
	parent, err := d.locate(request.GetTarget())
	if err != nil {
		return nil, err
	}
	if _, err := parent.volume.Vacancy(parent.path); err != nil {
		return nil, parent.WrapError(err)
	}
	child, fresh, err := d.volumeToGraft(request)
	if err != nil {
		return nil, err
	}
	defer parent.RefreshMounts()
	if err := trace.Graft(child.volume, request.GetPrivate()); err != nil {
		// After a failed fsync the point may stand, and must not lead nowhere.
		if _, _, gone := parent.Find(); fresh && gone != nil {
			err = errors.Join(err, d.drop(child))
		}
		return nil, parent.WrapError(err)
	}
	return &control.GraftReply{Volume: child.replica.Volume().String()}, nil
}

func (d *daemon) volumeToGraft(request *control.GraftRequest) (vol *Volume, fresh bool, err error) {
	switch {
	case request.GetVolume() != "":
		vol, err = d.volumeToMount("", request.GetVolume())
	case request.GetChild() != nil:
		var at location
		if at, err = d.locate(request.GetChild()); err == nil && at.path != "" {
			err = fmt.Errorf("%q is only a part of the volume at %q; give that folder", at, at.dir())
		}
		vol = at.Volume
	default:
		vol, err = d.Create(&control.MountSetting{})
		fresh = true
	}
	return vol, fresh, err
}

func (d *daemon) Grafts(target *control.Target, stream control.Control_GraftsServer) error {
	d.grafts.Settle()
	vols := d.All()
	scope, err := Roots(vols)
	if !target.GetImplied() {
		var at location
		at, err = locateMount(vols, target)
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
			if err := stream.Send(orphanOf(at.Volume)); err != nil {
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

// orphanOf describes a volume whose graft point is gone, or lies in one that is not stored here.
func orphanOf(vol *Volume) *control.GraftPoint {
	message := &control.GraftPoint{Volume: vol.replica.Volume().String(), Local: true}
	for _, member := range vol.replica.Members() {
		if !member.Retired {
			message.Replicas = append(message.Replicas, &control.GraftReplica{Name: []byte(member.Name), Addresses: toBytes(member.Addresses)})
		}
	}
	return message
}

// pinGraft makes a replica of the volume that is grafted at a path, unless there is
// one, and returns when it is level. It does nothing if the path is no graft point.
func (d *daemon) pinGraft(ctx context.Context, target *control.Target, report *reporter) (wasGraft bool, err error) {
	mount, err := locateMount(d.All(), target)
	if err != nil {
		return false, err
	}
	trace := mount.volume.Trace(mount.path)
	if trace.Above == nil || trace.Rest != "" {
		return false, nil
	}
	vol, err := d.joinGraft(ctx, trace)
	if err != nil {
		return true, fmt.Errorf("cannot get a replica of %q: %w", mount, err)
	}
	vol.grafted.Store(&graftSite{mount.Volume, trace.Top})
	synced, err := d.sync(ctx, vol, 0, report)
	if err == nil {
		err = ExchangeError(synced.GetExchanges())
	}
	if err != nil {
		return true, fmt.Errorf("%q has a replica here, but is not level: %w; it goes on by itself, and `ficus sync` waits for it", mount, err)
	}
	return true, nil
}

// joinGraft makes this node a member of a grafted volume, if it is none or was retired.
func (d *daemon) joinGraft(ctx context.Context, trace *graft.Crossing) (*Volume, error) {
	d.arrangeMu.Lock()
	defer d.arrangeMu.Unlock()
	vol := volumeByID(d.All(), trace.Volume)
	if vol != nil && !d.mesh.Retired(trace.Volume) {
		return vol, nil
	}
	token, err := trace.Enlist(ctx)
	if err != nil {
		return nil, err
	}
	var admission volume.Admission
	if admission, err = d.mesh.Join(ctx, token); err != nil {
		return nil, err
	}
	if vol != nil {
		return vol, d.rejoin(vol, admission, &control.MountSetting{})
	}
	return d.add(admission.Volume, admission.Member, &control.MountSetting{}, func(replica *physical.Replica) error { return admission.Save(replica) })
}
