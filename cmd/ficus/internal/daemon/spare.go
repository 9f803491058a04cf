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

// backup keeps copies of what a rebuilt replica needs before it meets a peer: where it is mounted,
// which member it is, and whether it has peers. They are among the node's own settings, which lie
// elsewhere in the database. Nothing fails for want of one.
type backup struct {
	store  *physical.Store
	volume api.VolumeID
	log    *slog.Logger
}

func (b backup) key(name string) string { return name + "/" + b.volume.String() }

func (b backup) get(name string) []byte {
	value, _ := b.store.Setting(b.key(name)) // what cannot be read is no copy
	return value
}

func (b backup) set(name string, value []byte) {
	if bytes.Equal(b.get(name), value) {
		return
	}
	if err := b.store.QueueSetting(b.key(name), value); err != nil {
		b.log.Warn("cannot keep a spare copy of a setting", "volume", b.volume, "setting", name, "error", err)
	}
}

func (b backup) saveMount(setting *control.MountSetting) {
	if value, err := proto.Marshal(setting); err == nil {
		b.set(mountSetting, value)
	}
}

func (b backup) savePeers(replica *physical.Replica) {
	switch {
	case hasPeers(replica):
		b.set(peersSetting, []byte{1})
	case !replica.Glance().Mending:
		b.set(peersSetting, nil)
	}
}

func hasPeers(replica *physical.Replica) bool {
	return slices.ContainsFunc(replica.Members(), func(m api.Member) bool { return m.ID != replica.Self() && !m.Retired })
}

// LostPeersMessage says that a rebuild took the record of every other member.
const LostPeersMessage = "it was rebuilt, and has lost the records of its peers; `ficus sync` on one of them brings back what it lacks"

func (v *Volume) hasLostPeers() bool {
	return v.replica.Standing().Mending && len(v.replica.Members()) <= 1 && v.backup.get(peersSetting) != nil
}

func (b backup) erase() {
	b.set(peersSetting, nil)
	b.set(mountSetting, nil)
	b.set(selfSetting, nil)
}

// restoreBackup gives a rebuilt replica what it has lost, and then brings the copies up to date.
func (d *daemon) restoreBackup(vol *Volume) error {
	vol.backup = backup{d.store, vol.replica.Volume(), d.Logger}
	rebuilt, mount := vol.replica.Standing().Mending, &control.MountSetting{}
	if rebuilt && vol.dir() == "" && proto.Unmarshal(vol.backup.get(mountSetting), mount) == nil {
		if err := vol.save(mount); err != nil {
			return err
		}
	}
	vol.backup.saveMount(vol.setting.Load())
	vol.backup.savePeers(vol.replica)
	if _, err := volume.Credentials(vol.replica); err == nil {
		vol.backup.set(selfSetting, binary.BigEndian.AppendUint64(nil, uint64(vol.replica.Self())))
		return nil
	}
	if self := vol.backup.get(selfSetting); rebuilt && len(self) == 8 {
		if err := vol.replica.SetSelf(api.MemberID(binary.BigEndian.Uint64(self))); err != nil {
			return err
		}
	}
	return volume.RecertifyFounder(vol.replica, d.identity, d.Name)
}
