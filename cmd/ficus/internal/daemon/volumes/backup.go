package volumes

import (
	"bytes"
	"encoding/binary"
	"log/slog"
	"slices"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/identity"
	"ficus/cmd/ficus/internal/control"
	"ficus/physical"
	"ficus/volume"
)

const (
	selfSetting  = "daemon/self"
	peersSetting = "daemon/peers"
)

// backup keeps copies of what a rebuilt replica needs before it meets a peer: where it is mounted,
// which member it is, and whether it has peers. The copies are among the node's settings, which lie
// elsewhere in the database. A missing copy is never an error.
type backup struct {
	store  *physical.Store
	volume api.VolumeID
	log    *slog.Logger
}

func (b backup) key(name string) string { return name + "/" + b.volume.String() }

func (b backup) get(name string) []byte {
	value, _ := b.store.Setting(b.key(name)) // an unreadable copy counts as none
	return value
}

func (b backup) set(name string, value []byte) {
	if bytes.Equal(b.get(name), value) {
		return
	}
	if err := b.store.QueueSetting(b.key(name), value); err != nil {
		b.log.Warn("cannot back up a setting", "volume", b.volume, "setting", name, "error", err)
	}
}

func (b backup) saveMount(setting *control.MountSetting) {
	if value, err := proto.Marshal(setting); err == nil {
		b.set(mountSetting, value)
	}
}

func (b backup) erase() {
	b.set(peersSetting, nil)
	b.set(mountSetting, nil)
	b.set(selfSetting, nil)
}

// BackUpPeers records whether the volume has peers. Call it when its members may have changed.
func (v *Volume) BackUpPeers() {
	if v.HasPeers() {
		v.backup.set(peersSetting, []byte{1})
	} else if !v.Replica.CachedStatus().NeedsResync {
		v.backup.set(peersSetting, nil)
	}
}

// HasPeers reports whether the volume has another active member.
func (v *Volume) HasPeers() bool {
	return slices.ContainsFunc(v.Replica.Members(), func(m api.Member) bool { return m.ID != v.Replica.Self() && !m.Retired })
}

// LostPeersMessage explains HasLostPeers to the user.
const LostPeersMessage = "it was rebuilt, and has lost the records of its peers; `ficus sync` on one of them brings back what it lacks"

// HasLostPeers reports whether a rebuild lost the record of every other member.
func (v *Volume) HasLostPeers() bool {
	return v.Replica.Status().NeedsResync && len(v.Replica.Members()) <= 1 && v.backup.get(peersSetting) != nil
}

// restoreBackup gives a rebuilt replica the settings that it lost, and then updates the copies.
func (v *Volume) restoreBackup(id *identity.Identity, name string) error {
	rebuilt, mount := v.Replica.Status().NeedsResync, &control.MountSetting{}
	if rebuilt && v.MountDir() == "" && proto.Unmarshal(v.backup.get(mountSetting), mount) == nil {
		if err := v.save(mount); err != nil {
			return err
		}
	}
	v.backup.saveMount(v.setting.Load())
	v.BackUpPeers()
	if _, err := volume.Credentials(v.Replica); err == nil {
		v.backup.set(selfSetting, binary.BigEndian.AppendUint64(nil, uint64(v.Replica.Self())))
		return nil
	}
	if self := v.backup.get(selfSetting); rebuilt && len(self) == 8 {
		if err := v.Replica.SetSelf(api.MemberID(binary.BigEndian.Uint64(self))); err != nil {
			return err
		}
	}
	return volume.RecertifyFounder(v.Replica, id, name)
}
