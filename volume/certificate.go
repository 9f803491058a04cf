package volume

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"ficus/api"
	"ficus/api/identity"
)

const admissionDomain identity.Domain = "ficus admission 1"

// certificate is one member's signed statement that another is a member. The founder signs its
// own, with no issuer. The encoded form is the member's Admission.
type certificate struct {
	issuer api.MemberID
	member api.Member
}

// certificateHead is the fixed part; the name and the signature follow it.
type certificateHead struct {
	Issuer, Member api.MemberID
	Key            api.NodeKey
	ReadOnly       bool
}

// Found creates a new volume's id and its first member, the founder.
func Found(id *identity.Identity, name string, rand io.Reader) (api.VolumeID, api.Member) {
	founder := api.Member{ID: newMemberID(rand), Key: id.Key(), Name: name}
	volume := volumeOf(founder)
	founder.Admission = certify(id, volume, 0, founder)
	return volume, founder
}

// volumeOf ties a volume's id to its founder, so that the id alone anchors a chain.
func volumeOf(founder api.Member) api.VolumeID {
	sum := sha256.Sum256(binary.BigEndian.AppendUint64(append([]byte("ficus volume 1"), founder.Key[:]...), uint64(founder.ID)))
	return api.VolumeID(sum[:16])
}

func newMemberID(rand io.Reader) api.MemberID {
	var bytes [8]byte
	if _, err := io.ReadFull(rand, bytes[:]); err != nil {
		panic(fmt.Sprintf("no randomness for a member id: %v", err))
	}
	return max(1, api.MemberID(binary.BigEndian.Uint64(bytes[:])))
}

func certify(signer *identity.Identity, volume api.VolumeID, issuer api.MemberID, member api.Member) []byte {
	// Append fails only for a type of no fixed size.
	body, _ := binary.Append(nil, binary.BigEndian, certificateHead{issuer, member.ID, member.Key, member.ReadOnly})
	body = append(body, member.Name...)
	return append(body, signer.Sign(admissionDomain, slices.Concat(volume[:], body))...)
}

func parseCertificate(data []byte) (certificate, error) {
	var head certificateHead
	size, err := binary.Decode(data, binary.BigEndian, &head)
	if err != nil || len(data) < size+identity.SignatureSize || head.Member == 0 {
		return certificate{}, fmt.Errorf("%w admission: it is cut short or names no member", api.ErrInvalid)
	}
	name := string(data[size : len(data)-identity.SignatureSize])
	member := api.Member{ID: head.Member, Key: head.Key, Name: name, ReadOnly: head.ReadOnly, Admission: data}
	return certificate{head.Issuer, member}, ValidName(name)
}

func (c certificate) signedBy(key api.NodeKey, volume api.VolumeID) bool {
	data := c.member.Admission
	split := len(data) - identity.SignatureSize
	return identity.Verify(key, admissionDomain, slices.Concat(volume[:], data[:split]), data[split:])
}
