package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/physical"
	"ficus/reconcile/mesh"
	"ficus/volume"
)

// add makes a replica and mounts it if the setting says so, or else leaves nothing of it.
func (d *daemon) add(id api.VolumeID, self api.MemberID, setting *control.MountSetting, setup func(*physical.Replica) error) (*share, error) {
	replica, err := d.store.Create(id, self, func(replica *physical.Replica) error {
		return errors.Join(setup(replica), saveMount(replica, setting))
	})
	if err != nil {
		return nil, err
	}
	s, err := d.adopt(replica)
	if err != nil {
		return nil, errors.Join(err, d.store.Drop(replica))
	}
	if !setting.GetMounted() {
		return s, nil
	}
	if err := d.attach(s, s.dir(), setting.GetAllowOther()); err != nil {
		return nil, errors.Join(err, d.drop(s))
	}
	return s, nil
}

func (d *daemon) Init(request *control.InitRequest, stream control.Control_InitServer) error {
	from := string(request.GetFrom())
	if from != "" {
		if err := d.checkOutside(from); err != nil {
			return err
		}
	}
	s, err := d.found(&control.MountSetting{Dir: request.GetDir(), Mounted: true, AllowOther: request.GetAllowOther()})
	if err != nil || from == "" {
		return err
	}
	return d.importTree(stream.Context(), from, location{share: s}, true, stream.Send)
}

func (d *daemon) found(setting *control.MountSetting) (*share, error) {
	d.arranging.Lock()
	defer d.arranging.Unlock()
	if err := d.checkPlace(nil, string(setting.GetDir()), setting.GetAllowOther()); err != nil {
		return nil, err
	}
	return d.foundVolume(setting)
}

func (d *daemon) foundVolume(setting *control.MountSetting) (*share, error) {
	id, founder := volume.Found(d.identity, d.Name, rand.Reader)
	return d.add(id, founder.ID, setting, func(replica *physical.Replica) error {
		if err := replica.PutMember(founder); err != nil {
			return err
		}
		now := api.TimeOf(time.Now())
		_, err := replica.SetAttr(api.Root, api.AttrChange{Atime: &now, Mtime: &now})
		return err
	})
}

func (d *daemon) Invite(_ context.Context, request *control.InviteRequest) (*control.InviteReply, error) {
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return nil, err
	}
	options := volume.InviteOptions{ReadOnly: request.GetReadOnly(), Lifetime: time.Duration(request.GetLifetime()), Addresses: request.GetAddresses()}
	if len(options.Addresses) == 0 {
		options.Addresses = d.mesh.Addresses()
	}
	token, err := volume.Invite(at.replica, d.identity, options)
	return &control.InviteReply{Token: token}, err
}

func (d *daemon) Join(request *control.JoinRequest, stream control.Control_JoinServer) error {
	token, err := volume.ParseToken(request.GetToken())
	if err != nil {
		return err
	}
	setting := &control.MountSetting{Dir: request.GetDir(), Mounted: true, AllowOther: request.GetAllowOther()}
	s, inviter, err := d.enter(stream.Context(), token, setting, request.GetOnDemand())
	if err != nil {
		return err
	}
	synced, err := d.sync(stream.Context(), s, inviter, newReporter(stream.Send))
	if err == nil {
		err = verdict(synced.GetExchanges())
	}
	// Only now has it a record. Until the inviter hears more, it passes for a full replica.
	if err == nil && (s.replica.OnDemand() || proto.Size(d.node.Load()) > 0) {
		if err = d.publishProfile(s); err == nil {
			_, err = d.mesh.Sync(stream.Context(), token.Volume, inviter, nil)
		}
	}
	if err != nil {
		return fmt.Errorf("joined, but the first exchange did not finish: %w; it goes on by itself, and `ficus sync` waits for it", err)
	}
	return stream.Send(&control.Step{Synced: synced})
}

// enter redeems a token, after checking all that could waste it. It returns the inviter.
func (d *daemon) enter(ctx context.Context, token volume.Token, setting *control.MountSetting, onDemand bool) (*share, api.MemberID, error) {
	d.arranging.Lock()
	defer d.arranging.Unlock()
	dir, shares := string(setting.GetDir()), d.allShares()
	var s *share
	if i := slices.IndexFunc(shares, func(s *share) bool { return s.replica.Volume() == token.Volume }); i >= 0 {
		if s = shares[i]; s.dir() != dir && s.dir() != "" { // a rebuild may have lost it
			return nil, 0, fmt.Errorf("this node has that volume already, at %q; to rejoin, give that folder", s.dir())
		}
	}
	if s != nil && onDemand && !s.replica.OnDemand() {
		return nil, 0, errors.New("this node is a full replica of that volume, and others may rely on it; `ficus leave` first, then join on demand")
	}
	created := false
	if s == nil || s.mounted() == nil {
		if err := d.checkPlace(s, dir, setting.GetAllowOther()); err != nil {
			return nil, 0, err
		}
		_, err := os.Stat(dir)
		if created = err != nil; created {
			if err := os.MkdirAll(dir, 0o777); err != nil {
				return nil, 0, err
			}
		}
	}
	admission, err := d.mesh.Join(ctx, token)
	switch {
	case err != nil && created:
		return nil, 0, errors.Join(err, os.Remove(dir))
	case err != nil:
		return nil, 0, err
	case s == nil:
		s, err = d.add(admission.Volume, admission.Member, setting, func(replica *physical.Replica) error {
			if onDemand {
				return errors.Join(replica.BecomeOnDemand(), admission.Save(replica))
			}
			return admission.Save(replica)
		})
	default:
		err = d.rejoin(s, admission, setting)
	}
	return s, admission.Inviter.ID, err
}

// rejoin makes a replica a new member. Its work stays, and is sent as any other.
func (d *daemon) rejoin(s *share, admission mesh.Admission, setting *control.MountSetting) error {
	d.mesh.Remove(admission.Volume)
	err := errors.Join(s.replica.Seal(), s.replica.SetSelf(admission.Member), admission.Save(s.replica))
	d.mesh.Add(s.replicator)
	if err != nil || s.mounted() != nil || !setting.GetMounted() {
		return err
	}
	return d.attach(s, string(setting.GetDir()), setting.GetAllowOther())
}

// member is one volume's member.
type member struct {
	*share
	api.Member
}

// findMember looks for a node in each of the volumes that a command means.
func findMember(scope []location, node string) ([]member, error) {
	var found []member
	err := fmt.Errorf("no volume has a node %q", node)
	for _, at := range scope {
		m, findErr := volume.Find(at.replica, node)
		switch {
		case findErr == nil:
			found = append(found, member{at.share, m})
		case !errors.Is(findErr, api.ErrNotFound):
			return nil, findErr
		case len(scope) == 1:
			err = findErr
		}
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("%w; `ficus peers` lists the members", err)
	}
	return found, nil
}

func (d *daemon) Retire(_ context.Context, request *control.RetireRequest) (*control.Empty, error) {
	scope, err := d.scope(request.GetTarget())
	if err != nil {
		return nil, err
	}
	defer d.grafts.Settle()
	found, err := findMember(scope, string(request.GetNode()))
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(found, func(m member) bool { return m.ID == m.replica.Self() }) {
		return nil, fmt.Errorf("%q is this node; `ficus leave DIR` takes it out of a volume", request.GetNode())
	}
	for _, m := range found {
		// Content that only it had is lost now, and no longer worth waiting for.
		if err := errors.Join(volume.Retire(m.replica, m.ID), m.replica.Publish()); err != nil {
			return nil, err
		}
		m.shown()
	}
	return &control.Empty{}, nil
}

func (d *daemon) Leave(request *control.LeaveRequest, stream control.Control_LeaveServer) error {
	d.arranging.Lock()
	defer d.arranging.Unlock()
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return err
	}
	if at.path != "" {
		return fmt.Errorf("%q is only a part of the volume at %q; give that folder", at, at.dir())
	}
	if locals := at.replica.Standing().Locals; locals > 0 && !request.GetForce() && !request.GetDropLocal() {
		return fmt.Errorf("%d files and folders in %q are local by policy, and on no other node; copy out what you need, and give --drop-local", locals, at)
	}
	// Unmounted first, so that nothing is written after the last exchange.
	if err := at.detach(); err != nil {
		return err
	}
	lift, err := at.volume.Bar()
	if err != nil {
		d.remount(at.share)
		return at.explain(err)
	}
	report := newReporter(stream.Send)
	if err := d.handOver(stream.Context(), at.share, report); err != nil && !request.GetForce() {
		lift()
		d.remount(at.share)
		return fmt.Errorf("%w; nothing was dropped (--force drops this replica all the same)", err)
	} else if err != nil {
		report.warn(err.Error())
	}
	return d.drop(at.share)
}

// handOver sees that other members have all of this one's work, and retires it.
func (d *daemon) handOver(ctx context.Context, s *share, report *reporter) error {
	id := s.replica.Volume()
	retired := d.mesh.Retired(id)
	if len(d.mesh.Peers(id)) == 0 {
		return mesh.ErrOnlyCopy
	}
	if !retired {
		synced, err := d.sync(ctx, s, 0, report)
		if err == nil {
			err = verdict(synced.GetExchanges())
		}
		if err != nil && !errors.Is(err, api.ErrRetired) {
			return err
		}
		retired = err != nil
	}
	if err := d.checkSuccessor(s); err != nil {
		return err
	}
	switch unsent, err := s.replicator.Unsent(); {
	case err != nil:
		return err
	case unsent > 0 && retired:
		return fmt.Errorf("this node was retired, and %d changes may be on no other; `ficus join` with a new token sends them", unsent)
	case unsent > 0:
		return fmt.Errorf("%d changes are on no other node yet", unsent)
	case retired:
		return nil
	}
	return d.mesh.Leave(ctx, id, s.replicator.OnDemandMembers()...)
}
