package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/transport"
	"ficus/cmd/ficus/internal/control"
	"ficus/volume"
	"ficus/volume/policy"
)

// nodeSetting holds the parts of a control.NodeSettings that the store has no use for.
const nodeSetting = "daemon/node"

func (d *daemon) loadNode() error {
	settings := &control.NodeSettings{}
	value, err := d.store.Setting(nodeSetting)
	if err == nil {
		err = proto.Unmarshal(value, settings)
	}
	d.node.Store(settings)
	d.mesh.SetRate(settings.GetRate())
	d.mesh.Advertise(settings.GetAddress())
	return err
}

// CheckNode says what is wrong with a change of settings, if anything.
func CheckNode(change *control.NodeSettings) (err error) {
	if change.Class != nil {
		err = policy.CheckWord("class", change.GetClass())
	}
	if change.GetSite() != "" {
		err = errors.Join(err, policy.CheckWord("site", change.GetSite()))
	}
	if change.GetAddress() != "" {
		err = errors.Join(err, volume.ValidAddresses([]string{change.GetAddress()}))
	}
	if rate := change.GetRate(); rate != 0 && rate < transport.MinRate {
		err = errors.Join(err, fmt.Errorf("%w rate: the least is %d KiB a second, and 0 lifts the limit", api.ErrInvalid, transport.MinRate>>10))
	}
	return err
}

func (d *daemon) SetNode(ctx context.Context, change *control.NodeSettings) (*control.NodeSettings, error) {
	if err := CheckNode(change); err != nil {
		return nil, err
	}
	d.settingsMu.Lock()
	defer d.settingsMu.Unlock()
	now := proto.CloneOf(d.node.Load())
	proto.Merge(now, &control.NodeSettings{Class: change.Class, Site: change.Site, Address: change.Address, Rate: change.Rate})
	if !proto.Equal(now, d.node.Load()) {
		value, err := proto.Marshal(now)
		if err == nil {
			err = d.store.SetSetting(nodeSetting, value)
		}
		if err := errors.Join(err, d.loadNode()); err != nil {
			return nil, err
		}
	}
	now.Class = new(cmp.Or(now.GetClass(), policy.DefaultClass))
	quota, err := d.setQuota(ctx, change.Quota)
	now.Quota = &quota
	for _, vol := range d.All() {
		err = errors.Join(err, d.publishProfile(vol))
		if change.Quota != nil {
			err = errors.Join(err, vol.replicator.Reconsider(ctx))
		}
	}
	return now, errors.Join(err, d.setRetention(change, now))
}

// setRetention applies a change, and notes in now what holds.
func (d *daemon) setRetention(change, now *control.NodeSettings) error {
	was, err := d.store.Retention()
	retention := was
	if change.HistoryAge != nil {
		retention.Age = time.Duration(change.GetHistoryAge())
	}
	if change.HistoryPercent != nil {
		retention.Percent = int(change.GetHistoryPercent())
	}
	if err == nil && retention != was {
		err = d.store.SetRetention(retention)
	}
	now.HistoryAge, now.HistoryPercent = new(int64(retention.Age)), new(int32(retention.Percent))
	return err
}

// quotaShare is what each on-demand volume has of the quota.
func (d *daemon) quotaShare() (int64, error) {
	quota, err := d.store.Quota()
	var sharers int64
	for _, replica := range d.store.Replicas() {
		if replica.OnDemand() {
			sharers++
		}
	}
	return quota / max(1, sharers), err
}

// publishProfile brings this node's record in a volume in line with its settings.
func (d *daemon) publishProfile(vol *Volume) error {
	limited, err := d.store.HasQuota()
	if limited = limited && vol.replica.OnDemand(); err != nil {
		return err
	}
	var quota int64
	if limited {
		if quota, err = d.quotaShare(); err != nil {
			return err
		}
	}
	return vol.replica.SetProfile(func(p *api.Profile) {
		p.Class, p.Site, p.Quota, p.Limited = d.node.Load().GetClass(), d.node.Load().GetSite(), quota, limited
	})
}
