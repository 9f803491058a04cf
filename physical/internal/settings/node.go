package settings

import (
	"encoding/binary"
	"fmt"
	"time"

	"ficus/api"
)

// Node is the settings of a node as a whole.
type Node struct{ Local }

const (
	quotaSetting = "physical/quota"
	defaultQuota = 2 << 30
)

// Quota is how many bytes the node's on-demand replicas may take between them for
// content that they could fetch again.
func (s *Node) Quota() (int64, error) {
	value, err := s.Setting(quotaSetting)
	if len(value) != 8 {
		return defaultQuota, err
	}
	return int64(binary.BigEndian.Uint64(value)), err
}

// HasQuota reports whether a quota was set. Only then does it bound what policies store here.
func (s *Node) HasQuota() (bool, error) {
	value, err := s.Setting(quotaSetting)
	return value != nil, err
}

// SetQuota sets the Quota, which takes effect at each replica's next Trim.
func (s *Node) SetQuota(bytes int64) error {
	if bytes < 0 {
		return fmt.Errorf("%w: a negative quota", api.ErrInvalid)
	}
	return s.SetSetting(quotaSetting, binary.BigEndian.AppendUint64(nil, uint64(bytes)))
}

const retentionSetting = "physical/retention"

// Retention says how much history a node keeps.
type Retention struct {
	Age time.Duration
	// Percent is the part of the disk that history keeps when other programs need the room.
	Percent int
}

// DefaultRetention applies until the user sets another.
var DefaultRetention = Retention{Age: 30 * 24 * time.Hour, Percent: 10}

// Retention returns the node's setting.
func (s *Node) Retention() (Retention, error) {
	value, err := s.Setting(retentionSetting)
	if len(value) != 9 {
		return DefaultRetention, err
	}
	return Retention{Age: time.Duration(binary.BigEndian.Uint64(value)), Percent: int(value[8])}, nil
}

// SaveRetention stores the setting. upkeep.Node.SetRetention also applies it.
func (s *Node) SaveRetention(retention Retention) error {
	return s.SetSetting(retentionSetting, append(binary.BigEndian.AppendUint64(nil, uint64(retention.Age)), byte(retention.Percent)))
}
