package volume

import (
	"ficus/api"
	"ficus/api/identity"
)

const founderSetting = "volume/founder"

// RecertifyFounder lets a founder whose own record was lost to damage prove its membership,
// and so get that record back from a peer. It does nothing for any other member.
func RecertifyFounder(reg api.Registry, id *identity.Identity, name string) error {
	self := api.Member{ID: reg.Self(), Key: id.Key(), Name: name}
	if _, recorded := Lookup(reg, self.ID); recorded || volumeOf(self) != reg.Volume() {
		return nil
	}
	return reg.SetSetting(founderSetting, certify(id, reg.Volume(), 0, self))
}
