// Package status handles the commands that describe the node, its volumes and their peers.
package status

import (
	"context"
	"errors"
	"os"
	"slices"

	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/handlers/policies"
	"ficus/cmd/ficus/internal/daemon/handlers/strictfolders"
	"ficus/cmd/ficus/internal/daemon/proof"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/physical"
	"ficus/reconcile/mesh"
	"ficus/volume"
	"ficus/volume/policy"
)

// StatusHandler answers `ficus status` and `peers`.
type StatusHandler struct {
	Volumes *volumes.Set
	Mesh    *mesh.Mesh
}

func (h StatusHandler) Status(_ context.Context, target *control.Target) (*control.StatusReply, error) {
	scope, err := h.Volumes.ScopeWithGrafts(target)
	if err != nil {
		return nil, err
	}
	reply := &control.StatusReply{Node: h.Volumes.Name, Online: h.Mesh.Online(), Addresses: h.Mesh.Addresses(), Pid: int64(os.Getpid())}
	for _, at := range scope {
		described, err := h.Describe(at.Volume)
		if err != nil {
			described.Problem = []byte(err.Error())
		}
		reply.Volumes = append(reply.Volumes, described)
	}
	return reply, nil
}

// Describe returns a volume's status. With an error, it still returns what it could find out.
func (h StatusHandler) Describe(vol *volumes.Volume) (*control.Volume, error) {
	id, counts := vol.Replica.Volume(), vol.Replica.Status()
	self, _ := volume.Lookup(vol.Replica, vol.Replica.Self())
	conflicts, conflictsErr := vol.Replica.CountConflicts()
	unsent, unsentErr := vol.Replicator.Unsent()
	space, spaceErr := vol.Replica.Space()
	described := &control.Volume{
		Id: id.String(), Mount: []byte(vol.DisplayDir()), Mounted: vol.Visible(), ReadOnly: self.ReadOnly, Retired: h.Mesh.Retired(id),
		Conflicts: int64(conflicts), Tombstones: counts.Tombstones, Unsent: unsent, Missing: int64(len(counts.Missing)),
		Held: rpc.ToBytes(counts.InUse), Objects: counts.Objects, Stored: vol.Replica.Size(), Free: space.Free,
	}
	if mountErr := vol.MountError(); !described.GetMounted() && vol.MountSetting().GetMounted() {
		described.Problem = []byte("it was unmounted from outside")
		if mountErr != nil {
			described.Problem = []byte(mountErr.Error())
		}
	}
	pins, pinsErr := vol.Replica.Pins()
	quota, quotaErr := h.Volumes.Store.Quota()
	described.OnDemand, described.Pins, described.Cached, described.Quota = vol.Replica.OnDemand(), rpc.ToBytes(pins), vol.Replica.Cached(), quota
	described.Strict = strictfolders.Describe(volumes.Location{Volume: vol})
	reach, reachErr := physical.ReachOf(vol.Replica)
	described.HistorySince, described.HistoryCutAt, described.HistoryCutThrough = int64(reach.Since), int64(reach.CutAt), int64(reach.CutThrough)
	lastEvent, _ := vol.Replica.LastEvent()
	described.LastEvent = uint64(lastEvent)
	described.Locals, described.NoRoom, described.Damaged = counts.Locals, rpc.ToBytes(counts.NoRoom), int64(len(counts.Damaged))
	lags := vol.Replicator.Lags()
	for _, peer := range h.Mesh.Peers(id) {
		lag, addresses := lags[peer.Member.ID], peer.Member.Addresses
		if peer.Address != "" && !slices.Contains(addresses, peer.Address) {
			addresses = append([]string{peer.Address}, addresses...)
		}
		p := &control.Peer{
			Id: peer.Member.ID.String(), Name: []byte(peer.Member.Name), Connected: peer.Connected, ReadOnly: peer.Member.ReadOnly,
			Addresses: rpc.ToBytes(addresses), LastError: []byte(peer.LastError), Lag: lag.Updates, Missing: int64(lag.Missing), Awaited: lag.Awaited,
			OnDemand: lag.OnDemand,
		}
		p.LastAnswer = proof.LastAnswer(peer, lag)
		p.Class, p.Site = policy.ClassOf(&peer.Member), peer.Member.Site
		if got := peer.Receiving; got.Objects+got.Bytes > 0 {
			p.Receiving = rpc.ProgressOf(got)
		}
		if !peer.LastContact.IsZero() {
			p.LastContact = peer.LastContact.UnixNano()
		}
		described.Peers = append(described.Peers, p)
	}
	return described, errors.Join(conflictsErr, unsentErr, spaceErr, pinsErr, quotaErr, reachErr, policies.AddStatus(vol, described))
}
