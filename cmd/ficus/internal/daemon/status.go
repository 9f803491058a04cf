package daemon

import (
	"context"
	"errors"
	"os"
	"slices"

	"ficus/cmd/ficus/internal/control"
	"ficus/physical"
	"ficus/volume"
	"ficus/volume/policy"
)

func (d *daemon) Status(_ context.Context, target *control.Target) (*control.StatusReply, error) {
	scope, err := d.ScopeWithGrafts(target)
	if err != nil {
		return nil, err
	}
	reply := &control.StatusReply{Node: d.Name, Online: d.mesh.Online(), Addresses: d.mesh.Addresses(), Pid: int64(os.Getpid())}
	for _, at := range scope {
		described, err := d.describe(at.Volume)
		if err != nil {
			described.Problem = []byte(err.Error())
		}
		reply.Volumes = append(reply.Volumes, described)
	}
	return reply, nil
}

// describe returns what it could find out, even with an error.
func (d *daemon) describe(vol *Volume) (*control.Volume, error) {
	id, standing := vol.replica.Volume(), vol.replica.Standing()
	self, _ := volume.Lookup(vol.replica, vol.replica.Self())
	conflicts, conflictsErr := vol.replica.CountConflicts()
	unsent, unsentErr := vol.replicator.Unsent()
	space, spaceErr := vol.replica.Space()
	described := &control.Volume{
		Id: id.String(), Mount: []byte(vol.DisplayDir()), Mounted: vol.visible(), ReadOnly: self.ReadOnly, Retired: d.mesh.Retired(id),
		Conflicts: int64(conflicts), Tombstones: standing.Tombstones, Unsent: unsent, Missing: int64(len(standing.Missing)),
		Held: toBytes(standing.Held), Objects: standing.Objects, Stored: vol.replica.Size(), Free: space.Free,
	}
	if mountErr := vol.mountErr.Load(); !described.GetMounted() && vol.setting.Load().GetMounted() {
		described.Problem = []byte("it was unmounted from outside")
		if mountErr != nil {
			described.Problem = []byte((*mountErr).Error())
		}
	}
	pins, pinsErr := vol.replica.Pins()
	quota, quotaErr := d.store.Quota()
	described.OnDemand, described.Pins, described.Cached, described.Quota = vol.replica.OnDemand(), toBytes(pins), vol.replica.Cached(), quota
	for _, status := range (location{Volume: vol}).strictFolders() {
		described.Strict = append(described.Strict, location{Volume: vol}.strictFolderOf(status))
	}
	reach, reachErr := physical.ReachOf(vol.replica)
	described.HistorySince, described.HistoryCutAt, described.HistoryCutThrough = int64(reach.Since), int64(reach.CutAt), int64(reach.CutThrough)
	lastEvent, _ := vol.replica.LastEvent()
	described.LastEvent = uint64(lastEvent)
	described.Locals, described.NoRoom, described.Damaged = standing.Locals, toBytes(standing.NoRoom), int64(len(standing.Damaged))
	lags := vol.replicator.Lags()
	for _, peer := range d.mesh.Peers(id) {
		lag, addresses := lags[peer.Member.ID], peer.Member.Addresses
		if peer.Address != "" && !slices.Contains(addresses, peer.Address) {
			addresses = append([]string{peer.Address}, addresses...)
		}
		p := &control.Peer{
			Id: peer.Member.ID.String(), Name: []byte(peer.Member.Name), Connected: peer.Connected, ReadOnly: peer.Member.ReadOnly,
			Addresses: toBytes(addresses), LastError: []byte(peer.LastError), Lag: lag.Updates, Missing: int64(lag.Missing), Awaited: lag.Awaited,
			OnDemand: lag.OnDemand,
		}
		p.LastAnswer = lastAnswer(peer, lag)
		p.Class, p.Site = policy.ClassOf(&peer.Member), peer.Member.Site
		if got := peer.Receiving; got.Objects+got.Bytes > 0 {
			p.Receiving = &control.Progress{Objects: got.Objects, TotalObjects: got.TotalObjects, Bytes: got.Bytes, TotalBytes: got.TotalBytes}
		}
		if !peer.LastContact.IsZero() {
			p.LastContact = peer.LastContact.UnixNano()
		}
		described.Peers = append(described.Peers, p)
	}
	return described, errors.Join(conflictsErr, unsentErr, spaceErr, pinsErr, quotaErr, reachErr, describePolicies(vol, described))
}
