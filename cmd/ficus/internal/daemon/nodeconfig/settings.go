// Package nodeconfig stores and applies the settings that belong to the whole node: its
// class and site, rate limit, quota, history retention, and whether it is online.
package nodeconfig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/transport"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/reconcile/mesh"
	"ficus/volume"
	"ficus/volume/policy"
)

const (
	// nodeSetting holds the parts of a control.NodeSettings that the store does not keep itself.
	nodeSetting    = "daemon/node"
	offlineSetting = "daemon/offline"
)

// Settings holds a running node's settings.
type Settings struct {
	Volumes *volumes.Set
	Mesh    *mesh.Mesh

	node       atomic.Pointer[control.NodeSettings]
	settingsMu sync.Mutex // held during Change
	onlineMu   sync.Mutex // held during SetOnline, which waits for peers' calls to end
}

// Load reads the stored settings, and applies them to the mesh.
func (s *Settings) Load() error {
	settings := &control.NodeSettings{}
	value, err := s.Volumes.Store.Setting(nodeSetting)
	if err == nil {
		err = proto.Unmarshal(value, settings)
	}
	s.node.Store(settings)
	s.Mesh.SetRate(settings.GetRate())
	s.Mesh.Advertise(settings.GetAddress())
	return err
}

// Customized reports whether the user has set anything that peers should learn.
func (s *Settings) Customized() bool { return proto.Size(s.node.Load()) > 0 }

// RestoreOnline puts the node online, unless the user had taken it offline.
func (s *Settings) RestoreOnline() error {
	offline, err := s.Volumes.Store.Setting(offlineSetting)
	if err == nil {
		s.Mesh.SetOnline(offline == nil)
	}
	return err
}

// SetOnline stops or resumes traffic with peers, and remembers the choice.
func (s *Settings) SetOnline(online bool) error {
	s.onlineMu.Lock()
	defer s.onlineMu.Unlock()
	if s.Mesh.Online() == online {
		return nil
	}
	var offline []byte
	if !online {
		offline = []byte{1}
	}
	s.Mesh.SetOnline(online) // first, so that dialling overlaps the disk's work
	err := s.Volumes.Store.SetSetting(offlineSetting, offline)
	if err != nil {
		s.Mesh.SetOnline(!online)
	}
	return err
}

// Check says what is wrong with a change of settings, if anything.
func Check(change *control.NodeSettings) (err error) {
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

// Change applies the fields that are set, and returns all the settings.
func (s *Settings) Change(ctx context.Context, change *control.NodeSettings) (*control.NodeSettings, error) {
	if err := Check(change); err != nil {
		return nil, err
	}
	s.settingsMu.Lock()
	defer s.settingsMu.Unlock()
	now := proto.CloneOf(s.node.Load())
	proto.Merge(now, &control.NodeSettings{Class: change.Class, Site: change.Site, Address: change.Address, Rate: change.Rate})
	if !proto.Equal(now, s.node.Load()) {
		value, err := proto.Marshal(now)
		if err == nil {
			err = s.Volumes.Store.SetSetting(nodeSetting, value)
		}
		if err := errors.Join(err, s.Load()); err != nil {
			return nil, err
		}
	}
	now.Class = new(cmp.Or(now.GetClass(), policy.DefaultClass))
	quota, err := s.setQuota(ctx, change.Quota)
	now.Quota = &quota
	for _, vol := range s.Volumes.All() {
		err = errors.Join(err, s.PublishProfile(vol))
		if change.Quota != nil {
			err = errors.Join(err, vol.Replicator.RetryRefused(ctx))
		}
	}
	return now, errors.Join(err, s.setRetention(change, now))
}

// setQuota applies a quota, if one is given, and returns the current one.
func (s *Settings) setQuota(ctx context.Context, quota *int64) (int64, error) {
	if quota == nil {
		return s.Volumes.Store.Quota()
	}
	err := s.Volumes.Store.SetQuota(*quota)
	for _, vol := range s.Volumes.All() {
		err = errors.Join(err, vol.Tasks.Trim(ctx))
	}
	return *quota, err
}

// setRetention applies a change, and records the result in now.
func (s *Settings) setRetention(change, now *control.NodeSettings) error {
	was, err := s.Volumes.Store.Retention()
	retention := was
	if change.HistoryAge != nil {
		retention.Age = time.Duration(change.GetHistoryAge())
	}
	if change.HistoryPercent != nil {
		retention.Percent = int(change.GetHistoryPercent())
	}
	if err == nil && retention != was {
		err = s.Volumes.Store.SetRetention(retention)
	}
	now.HistoryAge, now.HistoryPercent = new(int64(retention.Age)), new(int32(retention.Percent))
	return err
}

// QuotaShare is each on-demand volume's part of the quota.
func (s *Settings) QuotaShare() (int64, error) {
	quota, err := s.Volumes.Store.Quota()
	var sharers int64
	for _, replica := range s.Volumes.Store.Replicas() {
		if replica.OnDemand() {
			sharers++
		}
	}
	return quota / max(1, sharers), err
}

// PublishProfile writes the settings to this node's member record in a volume.
func (s *Settings) PublishProfile(vol *volumes.Volume) error {
	limited, err := s.Volumes.Store.HasQuota()
	if limited = limited && vol.Replica.OnDemand(); err != nil {
		return err
	}
	var quota int64
	if limited {
		if quota, err = s.QuotaShare(); err != nil {
			return err
		}
	}
	return vol.Replica.SetProfile(func(p *api.Profile) {
		p.Class, p.Site, p.Quota, p.Limited = s.node.Load().GetClass(), s.node.Load().GetSite(), quota, limited
	})
}
