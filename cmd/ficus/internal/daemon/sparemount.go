package daemon

import (
	"bytes"
	"log/slog"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/physical"
)

// spareMount is a copy of a volume's mount setting among the node's own settings. Those lie
// elsewhere in the database, so one bad sector does not leave the volume's folder empty.
type spareMount struct {
	store  *physical.Store
	volume api.VolumeID
	log    *slog.Logger
}

func (m spareMount) key() string { return mountSetting + "/" + m.volume.String() }

// load gives an empty setting if there is no sound copy.
func (m spareMount) load() *control.MountSetting {
	setting := &control.MountSetting{}
	if value, err := m.store.Setting(m.key()); err != nil || proto.Unmarshal(value, setting) != nil {
		return &control.MountSetting{}
	}
	return setting
}

// keep stores a copy, or with nil removes it. Nothing fails for want of one.
func (m spareMount) keep(setting *control.MountSetting) {
	value, err := proto.Marshal(setting)
	if old, _ := m.store.Setting(m.key()); err == nil && !bytes.Equal(old, value) {
		err = m.store.QueueSetting(m.key(), value)
	}
	if err != nil {
		m.log.Warn("cannot keep a copy of where a volume is mounted", "volume", m.volume, "error", err)
	}
}
