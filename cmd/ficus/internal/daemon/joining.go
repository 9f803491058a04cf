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
func (d *daemon) add(id api.VolumeID, self api.MemberID, setting *control.MountSetting, setup func(*physical.Replica) error) (*Volume, error) {
	replica, err := d.store.Create(id, self, func(replica *physical.Replica) error {
		return errors.Join(setup(replica), saveMount(replica, setting))
	})
	if err != nil {
		return nil, err
	}
	vol, err := d.start(replica)
	if err != nil {
		return nil, errors.Join(err, d.store.Drop(replica))
	}
	if !setting.GetMounted() {
		return vol, nil
	}
	if err := d.attach(vol, vol.dir(), setting.GetAllowOther()); err != nil {
		return nil, errors.Join(err, d.drop(vol))
	}
	return vol, nil
}

func (d *daemon) Init(request *control.InitRequest, stream control.Control_InitServer) error {
	from := string(request.GetFrom())
	if from != "" {
		if err := d.checkOutside(from); err != nil {
			return err
		}
	}
	vol, err := d.found(&control.MountSetting{Dir: request.GetDir(), Mounted: true, AllowOther: request.GetAllowOther()})
	if err != nil || from == "" {
		return err
	}
	return d.importTree(stream.Context(), from, location{Volume: vol}, true, stream.Send)
}

func (d *daemon) found(setting *control.MountSetting) (*Volume, error) {
	d.arrangeMu.Lock()
	defer d.arrangeMu.Unlock()
	if err := d.CheckMountDir(nil, string(setting.GetDir()), setting.GetAllowOther()); err != nil {
		return nil, err
	}
	return d.Create(setting)
}

func (d *daemon) Create(setting *control.MountSetting) (*Volume, error) {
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
	report := newReporter(stream.Send)
	old := volumeByID(d.All(), token.Volume)
	if old != nil && !request.GetForce() {
		if err := d.CheckRejoin(stream.Context(), old); err != nil {
			return err
		}
	}
	vol, inviter, err := d.redeem(stream.Context(), token, setting, request.GetOnDemand())
	if err != nil {
		return err
	}
	synced, err := d.sync(stream.Context(), vol, inviter, report)
	if err == nil {
		err = ExchangeError(synced.GetExchanges())
	}
	// Only now has it a record. Until the inviter hears more, it passes for a full replica.
	if err == nil && (vol.replica.OnDemand() || proto.Size(d.node.Load()) > 0) {
		if err = d.publishProfile(vol); err == nil {
			_, err = d.mesh.Sync(stream.Context(), token.Volume, inviter, nil)
		}
	}
	if err == nil && old != nil {
		err = d.rejoinGrafts(stream.Context(), vol, report)
	}
	if err != nil {
		return fmt.Errorf("joined, but the first exchange did not finish: %w; it goes on by itself, and `ficus sync` waits for it", err)
	}
	return stream.Send(&control.Step{Synced: synced})
}

// redeem redeems a token, after checking all that could waste it. It returns the inviter.
func (d *daemon) redeem(ctx context.Context, token volume.Token, setting *control.MountSetting, onDemand bool) (*Volume, api.MemberID, error) {
	d.arrangeMu.Lock()
	defer d.arrangeMu.Unlock()
	dir, vols := string(setting.GetDir()), d.All()
	var vol *Volume
	if i := slices.IndexFunc(vols, func(vol *Volume) bool { return vol.replica.Volume() == token.Volume }); i >= 0 {
		if vol = vols[i]; vol.dir() != dir && vol.dir() != "" { // a rebuild may have lost it
			return nil, 0, fmt.Errorf("this node has that volume already, at %q; to rejoin, give that folder", vol.dir())
		}
	}
	if vol != nil && onDemand && !vol.replica.OnDemand() {
		return nil, 0, errors.New("this node is a full replica of that volume, and others may rely on it; `ficus leave` first, then join on demand")
	}
	created := false
	if vol == nil || vol.mounted() == nil {
		if err := d.CheckMountDir(vol, dir, setting.GetAllowOther()); err != nil {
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
	case vol == nil:
		vol, err = d.add(admission.Volume, admission.Member, setting, func(replica *physical.Replica) error {
			if onDemand {
				return errors.Join(replica.BecomeOnDemand(), admission.Save(replica))
			}
			return admission.Save(replica)
		})
	default:
		err = d.rejoin(vol, admission, setting)
	}
	return vol, admission.Inviter.ID, err
}

// rejoin makes a replica a new member. Its work stays, and is sent as any other.
func (d *daemon) rejoin(vol *Volume, admission mesh.Admission, setting *control.MountSetting) error {
	d.mesh.Remove(admission.Volume)
	err := errors.Join(vol.replica.Seal(), vol.replica.SetSelf(admission.Member), admission.Save(vol.replica))
	d.mesh.Add(vol.replicator)

	if err != nil || vol.mounted() != nil || !setting.GetMounted() {
		return err
	}
	return d.attach(vol, string(setting.GetDir()), setting.GetAllowOther())
}
