package volume

import (
	"encoding/json"
	"fmt"

	"ficus/api"
)

const admissionSetting = "volume/admission"

// Admission is what a node gets for redeeming a token. It is used in place of the member
// records until the first pull has brought them.
type Admission struct {
	Volume   api.VolumeID
	Member   api.MemberID
	ReadOnly bool
	Inviter  api.Member
	chain    Chain
}

type savedAdmission struct {
	Chain     Chain
	Addresses []string // the inviter's
}

// Accept checks the chain that an inviter gave to the holder of key.
func Accept(token Token, key api.NodeKey, chain Chain) (Admission, error) {
	admission, self, err := readAdmission(token.Volume, savedAdmission{chain, token.Addresses})
	if err != nil {
		return Admission{}, err
	}
	if self.Key != key || admission.Inviter.Key != token.Inviter {
		return Admission{}, fmt.Errorf("%w admission: it names other nodes than this one and the inviter", api.ErrInvalid)
	}
	return admission, nil
}

func readAdmission(volume api.VolumeID, saved savedAdmission) (Admission, api.Member, error) {
	chain, err := saved.Chain.parse()
	if err != nil {
		return Admission{}, api.Member{}, err
	}
	if len(chain) < 2 {
		return Admission{}, api.Member{}, fmt.Errorf("%w admission: it names no inviter", api.ErrInvalid)
	}
	self, err := verifyChain(volume, chain, func(api.MemberID) (api.Member, bool) { return api.Member{}, false })
	inviter := chain[len(chain)-2].member
	inviter.Addresses = saved.Addresses
	return Admission{volume, self.ID, self.ReadOnly, inviter, saved.Chain}, self, err
}

// Save stores the credentials, and how to reach the inviter, in reg's settings.
func (a Admission) Save(reg api.Registry) error {
	data, err := json.Marshal(savedAdmission{a.chain, a.Inviter.Addresses})
	if err != nil {
		return err
	}
	return reg.SetSetting(admissionSetting, data)
}

// Inviter returns the member that admitted this one, as it was then. A founder
// has none, and gets the zero Member.
func Inviter(reg api.Registry) (api.Member, error) {
	admission, _, err := loadAdmission(reg)
	return admission.Inviter, err
}

// loadAdmission ignores an admission that belongs to another incarnation.
func loadAdmission(reg api.Registry) (Admission, bool, error) {
	var saved savedAdmission
	if err := loadSetting(reg, admissionSetting, &saved); err != nil || saved.Chain == nil {
		return Admission{}, false, err
	}
	admission, _, err := readAdmission(reg.Volume(), saved)
	if err != nil || admission.Member != reg.Self() {
		return Admission{}, false, err
	}
	return admission, true, nil
}

func loadSetting[T any](reg api.Registry, key string, into *T) error {
	data, err := reg.Setting(key)
	if err != nil || data == nil {
		return err
	}
	if err := json.Unmarshal(data, into); err != nil {
		return fmt.Errorf("setting %s: %w: %w", key, api.ErrDamaged, err)
	}
	return nil
}
