// Package members handles the commands that change a volume's membership: invite, join,
// retire and leave. Those that end a membership refuse unless package proof allows it.
package members

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/handlers/grafts"
	"ficus/cmd/ficus/internal/daemon/handlers/replication"
	"ficus/cmd/ficus/internal/daemon/nodeconfig"
	"ficus/cmd/ficus/internal/daemon/proof"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/physical"
	"ficus/reconcile/mesh"
	"ficus/reconcile/safety"
	"ficus/volume"
)

// Mesh is the part of mesh.Mesh that membership commands use.
type Mesh interface {
	proof.Mesh
	Addresses() []string
	Join(context.Context, volume.Token) (mesh.Admission, error)
	Leave(ctx context.Context, id api.VolumeID, excluded ...api.MemberID) error
	Retired(api.VolumeID) bool
	MetCopy(api.VolumeID) bool
}

// JoinHandler answers `ficus invite` and `join`.
type JoinHandler struct {
	Volumes  *volumes.Set
	Mesh     Mesh
	Settings *nodeconfig.Settings
	Syncer   replication.SyncHandler
	Grafter  grafts.GraftHandler
}

func (h JoinHandler) Invite(_ context.Context, request *control.InviteRequest) (*control.InviteReply, error) {
	at, err := h.Volumes.Locate(request.GetTarget())
	if err != nil {
		return nil, err
	}
	options := volume.InviteOptions{ReadOnly: request.GetReadOnly(), Lifetime: time.Duration(request.GetLifetime()), Addresses: request.GetAddresses()}
	if len(options.Addresses) == 0 {
		options.Addresses = h.Mesh.Addresses()
	}
	token, err := volume.Invite(at.Replica, h.Volumes.Identity, options)
	return &control.InviteReply{Token: token}, err
}

func (h JoinHandler) Join(request *control.JoinRequest, stream control.Control_JoinServer) error {
	token, err := volume.ParseToken(request.GetToken())
	if err != nil {
		return err
	}
	setting := &control.MountSetting{Dir: request.GetDir(), Mounted: true, AllowOther: request.GetAllowOther()}
	report := rpc.NewReporter(stream.Send)
	old := h.Volumes.All().ByID(token.Volume)
	if old != nil && !request.GetForce() {
		if err := h.checkRejoin(stream.Context(), old); err != nil {
			return err
		}
	}
	var vol *volumes.Volume
	var inviter api.MemberID
	err = h.Volumes.Arrange(func(set volumes.Locked) (err error) {
		vol, inviter, err = h.redeem(stream.Context(), set, token, setting, request.GetOnDemand())
		return err
	})
	if err != nil {
		return err
	}
	synced, err := h.Syncer.SyncVolume(stream.Context(), vol, inviter, report)
	if err == nil {
		err = replication.ExchangeError(synced.GetExchanges())
	}
	// This node has its member record only now. Until the inviter sees the profile in it,
	// it takes this node for a full replica.
	if err == nil && (vol.Replica.OnDemand() || h.Settings.Customized()) {
		if err = h.Settings.PublishProfile(vol); err == nil {
			_, err = h.Mesh.Sync(stream.Context(), token.Volume, inviter, nil)
		}
	}
	if err == nil && old != nil {
		err = h.rejoinGrafts(stream.Context(), vol, report)
	}
	if err != nil {
		return fmt.Errorf("joined, but the first exchange did not finish: %w; it goes on by itself, and `ficus sync` waits for it", err)
	}
	return stream.Send(&control.Step{Synced: synced})
}

// redeem uses a token, after checking all that could fail and so waste it. It also returns the inviter.
func (h JoinHandler) redeem(ctx context.Context, set volumes.Locked, token volume.Token, setting *control.MountSetting, onDemand bool) (*volumes.Volume, api.MemberID, error) {
	dir, vol := string(setting.GetDir()), set.All().ByID(token.Volume)
	if vol != nil && vol.MountDir() != dir && vol.MountDir() != "" { // a rebuild may have lost it
		return nil, 0, fmt.Errorf("this node has that volume already, at %q; to rejoin, give that folder", vol.MountDir())
	}
	if vol != nil && onDemand && !vol.Replica.OnDemand() {
		return nil, 0, errors.New("this node is a full replica of that volume, and others may rely on it; `ficus leave` first, then join on demand")
	}
	created := false
	if vol == nil || vol.Mounted() == nil {
		if err := set.CheckMountDir(vol, dir, setting.GetAllowOther()); err != nil {
			return nil, 0, err
		}
		_, err := os.Stat(dir)
		if created = err != nil; created {
			if err := os.MkdirAll(dir, 0o777); err != nil {
				return nil, 0, err
			}
		}
	}
	admission, err := h.Mesh.Join(ctx, token)
	switch {
	case err != nil && created:
		return nil, 0, errors.Join(err, os.Remove(dir))
	case err != nil:
		return nil, 0, err
	case vol == nil:
		vol, err = set.Add(admission.Volume, admission.Member, setting, func(replica *physical.Replica) error {
			if onDemand {
				return errors.Join(replica.BecomeOnDemand(), admission.Save(replica))
			}
			return admission.Save(replica)
		})
	default:
		err = set.Rejoin(vol, admission, setting)
	}
	return vol, admission.Inviter.ID, err
}

// checkRejoin refuses a new membership if ending the replica's current one would do harm.
func (h JoinHandler) checkRejoin(ctx context.Context, vol *volumes.Volume) error {
	self, recorded := volume.Lookup(vol.Replica, vol.Replica.Self())
	cloned := mayBeCloned(h.Volumes.Home, h.Mesh, vol)
	if !recorded || !cloned && len(vol.Strict.Statuses()) == 0 {
		return nil
	}
	q, err := proof.AskAfterSync(ctx, h.Mesh, vol, nil)
	if err != nil || h.Mesh.Retired(vol.Replica.Volume()) {
		return err
	}
	// A copy of this home would be retired too, so its vote does not count.
	q.Candidates = slices.DeleteFunc(q.Candidates, func(id api.MemberID) bool { return id == self.ID })
	verdict, err := q.Assess(ctx, safety.Loss{Action: safety.Rejoin})
	if err != nil {
		return err
	}
	why := proof.Explanation{Verdict: verdict, At: volumes.Location{Volume: vol}, Who: "this membership"}
	lines := why.Losses()
	if cloned {
		lines = append(lines, "this home was copied, or is a copy, and every copy of it would be retired")
	}
	if err := why.Refusal(lines); err != nil {
		return fmt.Errorf("%w; this node is still a member, and the token is unused (--force rejoins all the same)", err)
	}
	return nil
}

// mayBeCloned reports whether another copy of this home may be the same member of a volume.
func mayBeCloned(home string, m Mesh, vol *volumes.Volume) bool {
	copied, err := nodeconfig.HomeWasCopied(home, vol.Replica)
	return copied || err != nil || m.MetCopy(vol.Replica.Volume())
}

// rejoinGrafts rejoins the stored grafts that retired this node along with their parent volume,
// so that their unsent work is sent too.
func (h JoinHandler) rejoinGrafts(ctx context.Context, vol *volumes.Volume, report *rpc.Reporter) error {
	scope, err := h.Volumes.All().WithGrafts([]volumes.Location{{Volume: vol}})
	for _, at := range scope {
		if at.Volume == vol || at.IsUnsharedGraft() {
			continue
		}
		// Only a peer's refusal tells of a retirement. Other failures do not matter here.
		if _, _ = h.Mesh.Sync(ctx, at.Replica.Volume(), 0, report.Progress); !h.Mesh.Retired(at.Replica.Volume()) {
			continue
		}
		if _, err := h.Grafter.PinGraft(ctx, &control.Target{Path: []byte(at.Dir())}, report); err != nil {
			report.Warn(fmt.Sprintf("%v; %s", err, replication.RejoinAdvice(at)))
		}
	}
	return err
}
