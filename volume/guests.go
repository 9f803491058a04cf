package volume

import (
	"ficus/api"
)

// Verify is Admit for a node that need not store the volume. The function recorded looks up
// the members that it knows, which may be none.
func Verify(volume api.VolumeID, key api.NodeKey, chain Chain, recorded func(api.MemberID) (api.Member, bool)) (api.Member, error) {
	certificates, err := chain.parse()
	if err != nil {
		return api.Member{}, err
	}
	member, err := verifyChain(volume, certificates, recorded)
	if err != nil {
		return api.Member{}, err
	}
	return member, Check(member, key)
}

// ReadAdmission returns the member that an admission names, and who signed it. It
// does not check the signature.
func ReadAdmission(admission []byte) (member api.Member, issuer api.MemberID, err error) {
	c, err := parseCertificate(admission)
	return c.member, c.issuer, err
}
