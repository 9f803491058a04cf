package daemon

import (
	"bytes"
	"encoding/binary"
	"log/slog"
	"slices"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/physical"
	"ficus/volume"
)

const (
	selfSetting  = "daemon/self"
	peersSetting = "daemon/peers"
)

// spare keeps copies of what a rebuilt replica needs before it meets a peer: where it is mounted,
// which member it is, and whether it has peers. They are among the node's own settings, which lie
// elsewhere in the database. Nothing fails for want of one.
type spare struct {
	store  *physical.Store
	volume api.VolumeID
	log    *slog.Logger
}

func (s spare) key(name string) string { return name + "/" + s.volume.String() }

func (s spare) get(name string) []byte {
	value, _ := s.store.Setting(s.key(name)) // what cannot be read is no copy
	return value
}

func (s spare) set(name string, value []byte) {
	if bytes.Equal(s.get(name), value) {
		return
	}
	if err := s.store.QueueSetting(s.key(name), value); err != nil {
		s.log.Warn("cannot keep a spare copy of a setting", "volume", s.volume, "setting", name, "error", err)
	}
}

func (s spare) keepMount(setting *control.MountSetting) {
	if value, err := proto.Marshal(setting); err == nil {
		s.set(mountSetting, value)
	}
}

func (s spare) keepPeers(replica *physical.Replica) {
	switch {
	case hasPeers(replica):
		s.set(peersSetting, []byte{1})
	case !replica.Glance().Mending:
		s.set(peersSetting, nil)
	}
}

func hasPeers(replica *physical.Replica) bool {
	return slices.ContainsFunc(replica.Members(), func(m api.Member) bool { return m.ID != replica.Self() && !m.Retired })
}

// lostPeers says that a rebuild took the record of every other member.
const lostPeers = "it was rebuilt, and has lost the records of its peers; `ficus sync` on one of them brings back what it lacks"

func (s *share) hasLostPeers() bool {
	return s.replica.Standing().Mending && len(s.replica.Members()) <= 1 && s.spare.get(peersSetting) != nil
}

func (s spare) erase() {
	s.set(peersSetting, nil)
	s.set(mountSetting, nil)
	s.set(selfSetting, nil)
}

// matchSpare gives a rebuilt replica what it has lost, and then brings the copies up to date.
func (d *daemon) matchSpare(s *share) error {
	s.spare = spare{d.store, s.replica.Volume(), d.Logger}
	rebuilt, mount := s.replica.Standing().Mending, &control.MountSetting{}
	if rebuilt && s.dir() == "" && proto.Unmarshal(s.spare.get(mountSetting), mount) == nil {
		if err := s.save(mount); err != nil {
			return err
		}
	}
	s.spare.keepMount(s.setting.Load())
	s.spare.keepPeers(s.replica)
	if _, err := volume.Credentials(s.replica); err == nil {
		s.spare.set(selfSetting, binary.BigEndian.AppendUint64(nil, uint64(s.replica.Self())))
		return nil
	}
	if self := s.spare.get(selfSetting); rebuilt && len(self) == 8 {
		if err := s.replica.SetSelf(api.MemberID(binary.BigEndian.Uint64(self))); err != nil {
			return err
		}
	}
	return volume.RecertifyFounder(s.replica, d.identity, d.Name)
}
