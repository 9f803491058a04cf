// Package volumetest has an api.Registry in memory, for tests of what is built on one.
package volumetest

import (
	"cmp"
	"slices"
	"sync"

	"ficus/api"
)

// Registry keeps members and settings in memory. It is safe for concurrent use.
type Registry struct {
	volume api.VolumeID
	self   api.MemberID

	mu       sync.Mutex
	members  []api.Member
	settings map[string][]byte
}

// New returns a registry that has no members yet.
func New(volume api.VolumeID, self api.MemberID) *Registry {
	return &Registry{volume: volume, self: self, settings: map[string][]byte{}}
}

// Volume implements api.Registry.
func (r *Registry) Volume() api.VolumeID { return r.volume }

// Self implements api.Registry.
func (r *Registry) Self() api.MemberID { return r.self }

// Members implements api.Registry.
func (r *Registry) Members() []api.Member {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.members
}

// PutMember implements api.Registry.
func (r *Registry) PutMember(member api.Member) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.members = slices.Clone(r.members)
	i, found := slices.BinarySearchFunc(r.members, member, func(a, b api.Member) int { return cmp.Compare(a.ID, b.ID) })
	if found {
		member.Retired = member.Retired || r.members[i].Retired
		r.members[i] = member
	} else {
		r.members = slices.Insert(r.members, i, member)
	}
	return nil
}

// Setting implements api.Registry.
func (r *Registry) Setting(key string) ([]byte, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.settings[key], nil
}

// SetSetting implements api.Registry.
func (r *Registry) SetSetting(key string, value []byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.settings[key] = value
	return nil
}
